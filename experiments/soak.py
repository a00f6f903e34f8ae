"""Long runs: flat memory, environments that leave each other alone, and any action without a crash."""

import functools
import gc
import hashlib
import multiprocessing
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import psutil

from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.files import BUILT_IN
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv

MAX_GROWTH_MB = 5.0
"""Resident memory may rise by this much once a run has warmed up, which its first fifth does."""

_EQUIPPED = "suburb+storage+switching"
"""Version 1, with every kind of agent."""
_STEPS_SIDE_BY_SIDE = 40
_NEIGHBOURS = (("suburb", 0), ("suburb+day", 1), ("suburb+loss", 2), (_EQUIPPED, 3), ("suburb", 3))
_BATCH = 4
_ACTIONS_A_STYLE = 10


class Size(NamedTuple):
    """How long each check runs."""

    cycles: int
    steps: int
    actions: int
    scenarios: tuple[str, ...]


_PLAIN = tuple(name for name in BUILT_IN if not name.startswith("metro"))
FULL = Size(200, 1_000_000, 10_000, (*_PLAIN, _EQUIPPED, "ieee123-day+storage+switching"))
QUICK = Size(20, 10_000, 400, ("suburb", _EQUIPPED))


class Verdict(NamedTuple):
    """Whether a check passed, and what it measured."""

    passed: bool
    measured: str


def checks(size: Size) -> dict[str, Callable[[], Verdict]]:
    """Every check, by its title."""
    found: dict[str, Callable[[], Verdict]] = {}
    for name, count, steps in (
        ("suburb", size.cycles, size.steps),
        (_EQUIPPED, size.cycles // 2, size.steps // 10),
    ):
        found[f"{count:,} create-and-close cycles of {name}"] = functools.partial(cycles, count, name)
        found[f"{steps:,} steps of one {name}"] = functools.partial(long_run, steps, name)
    forks = [method for method in ("fork", "spawn") if method in multiprocessing.get_all_start_methods()]
    for way in "threads", *forks, "pickle":
        found[f"side by side: {way}"] = functools.partial(side_by_side, way)
    for name in size.scenarios:
        found[f"{size.actions:,} actions on {name}"] = functools.partial(any_action, name, size.actions)
    return found


def memory_growth(work: Callable[[int], object], repeats: int) -> Verdict:
    """Repeat some work, and judge the resident memory after it against that after its first fifth."""
    resident_mb = []
    for part in range(repeats // 5), range(repeats // 5, repeats):
        for repeat in part:
            work(repeat)
        gc.collect()
        resident_mb.append(psutil.Process().memory_info().rss / 1e6)
    growth_mb = resident_mb[1] - resident_mb[0]
    return Verdict(
        growth_mb <= MAX_GROWTH_MB,
        f"memory {growth_mb:+.1f} MB from {resident_mb[0]:.0f} MB; at most {MAX_GROWTH_MB:+g}",
    )


def cycles(count: int, scenario: str = "suburb") -> Verdict:
    """Make, step and close a single and a vector environment, so many times."""

    def cycle(seed: int) -> None:
        env: Any
        for env in VoltageControlEnv(scenario), VoltageControlVectorEnv(2, scenario):
            env.reset(seed=seed)
            env.step(np.zeros(env.action_space.shape))
            env.close()

    return memory_growth(cycle, count)


def long_run(steps: int, scenario: str = "suburb") -> Verdict:
    """Step one environment on OpenDSS through as many episodes as it takes."""
    env = VoltageControlEnv(scenario)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-0.2, 0.2, (len(env.agent_names), 2)).astype(np.float32)

    def step(_: int) -> None:
        if any(env.step(actions)[2:4]):
            env.reset()

    try:
        return memory_growth(step, steps)
    finally:
        env.close()


def side_by_side(way: str) -> Verdict:
    """Whether unlike environments give the same bits together as alone: in threads, processes or pickled."""
    alone = [_fingerprint(pair) for pair in _NEIGHBOURS]
    bystander = VoltageControlEnv(_NEIGHBOURS[0][0])
    steps = _rollout(bystander, _NEIGHBOURS[0][1])
    started = next(steps)
    if way == "pickle":
        together = [_fingerprint(pair, pickled=True) for pair in _NEIGHBOURS]
    elif way == "threads":
        with ThreadPoolExecutor(len(_NEIGHBOURS)) as threads:
            together = list(threads.map(_fingerprint, _NEIGHBOURS))
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context(way)) as processes:
            together = list(processes.map(_fingerprint, _NEIGHBOURS))
    together.append(hashlib.sha256(started + b"".join(steps)).hexdigest())
    bystander.close()
    same = sum(a == b for a, b in zip([*alone, alone[0]], together, strict=True))
    return Verdict(
        same == len(together), f"{same} of {len(together)} episodes as when run alone, bit for bit"
    )


def any_action(scenario: str, count: int) -> Verdict:
    """Apply random and extreme actions: half in one environment on OpenDSS, half in a batch."""
    rng, outside, diverged = np.random.default_rng(0), 0, 0
    single = VoltageControlEnv(scenario)
    batch = VoltageControlVectorEnv(_BATCH, single.world)
    env: Any
    for env, steps in (single, count // 2), (batch, count // (2 * _BATCH)):
        try:
            outside += env.reset(seed=0)[0] not in env.observation_space
            for step in range(steps):
                observation, reward, terminated, truncated, _ = env.step(_action(rng, env, step))
                outside += observation not in env.observation_space or not np.isfinite(reward).all()
                diverged += int(np.sum(terminated))
                if env is single and (terminated or truncated):
                    outside += env.reset()[0] not in env.observation_space
        finally:
            env.close()
    return Verdict(
        not outside,
        f"{outside} observations or rewards out of range; {diverged} episodes ended by divergence",
    )


def _action(rng: np.random.Generator, env: Any, step: int) -> Floats:
    """In turn: uniform, each agent at its own corner, all at one corner, and far outside the space."""
    shape, style = env.action_space.shape, step // _ACTIONS_A_STYLE % 4
    if style == 0:
        return rng.uniform(-1, 1, shape)
    signs = rng.choice([-1.0, 1.0], (*shape[:-2], 1, 2) if style == 2 else shape)
    return np.broadcast_to(signs, shape) * (10 ** rng.uniform(-300, 300, shape) if style == 3 else 1)


def _fingerprint(pair: tuple[str, int], pickled: bool = False) -> str:
    env = VoltageControlEnv(pair[0])
    try:
        return hashlib.sha256(b"".join(_rollout(env, pair[1], pickled))).hexdigest()
    finally:
        env.close()


def _rollout(env: VoltageControlEnv, seed: int, pickled: bool = False) -> Iterator[bytes]:
    """Each step's observation and reward. If `pickled`, a copy takes over halfway and the original strays."""
    rng, shape = np.random.default_rng(seed), (len(env.agent_names), 2)
    env.reset(seed=seed)
    for step in range(_STEPS_SIDE_BY_SIDE):
        # A copy with live controls continues only within the solver's tolerance, so there the copy strays.
        if pickled and step == _STEPS_SIDE_BY_SIDE // 2:
            copy = pickle.loads(pickle.dumps(env))
            env, other = (env, copy) if env.world.circuit.live_controls else (copy, env)
            other.step(np.ones(shape, dtype=np.float32))
            other.close()
        observation, reward, *_ = env.step(rng.uniform(-0.3, 0.3, shape).astype(np.float32))
        yield observation.tobytes() + reward.hex().encode()
    env.close()
