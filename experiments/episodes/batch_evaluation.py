"""Many episodes of one controller at once, on the batched engine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from feedergym.controllers.memory import PerEpisode, following
from feedergym.envs.scenarios.world import World
from feedergym.envs.vector import VoltageControlVectorEnv
from feedergym.experiments.episodes.find_controller import Entrant
from feedergym.experiments.episodes.metrics import Metrics, Tally
from feedergym.experiments.episodes.utility_metrics import utility_tally

_CHUNK_STEPS = 200


def evaluate(world: World, make_policy: Callable[[Any], Any], episodes: int, seed: int = 0) -> list[Metrics]:
    """The metrics of the episodes that these consecutive seeds name, in the world's split.

    Args:
        make_policy: From the vector environment to a function of its observations. A user's
            controller from `find_controller` is made for each episode, and sees only that one.
    """
    env = VoltageControlVectorEnv(episodes, world)
    try:
        simulation = env.simulations[0]
        if isinstance(make_policy, Entrant) and make_policy.code is not None:
            policy = PerEpisode(partial(make_policy, env), env)  # type: ignore[arg-type]
        else:
            policy = following(make_policy(env), env)
        observation, _ = env.reset(seed=seed)
        tallies, running = [Tally(world.scenario) for _ in range(episodes)], np.ones(episodes, dtype=bool)
        utility = {e: each for e in range(episodes) if (each := utility_tally(simulation, e))}
        available, delivered = np.zeros((2, episodes, len(world.inverters)))
        for first in range(0, world.scenario.steps, _CHUNK_STEPS):
            length = min(_CHUNK_STEPS, world.scenario.steps - first)
            info = np.empty((episodes, length, len(simulation.info_names)))
            rewards = np.empty((episodes, length))
            counted = np.empty((episodes, length), dtype=bool)
            for step in range(length):
                observation, rewards[:, step], failed, _, _ = env.step(policy(observation))
                info[:, step], counted[:, step] = simulation.summary, running
                running &= ~failed
                available[running] += simulation.fleet.available_kw[running]
                delivered[running] += simulation.fleet.p_kw[running]
                for e in utility:
                    if running[e]:
                        utility[e].note()
            for tally, rows, reward, steps in zip(tallies, info, rewards, counted, strict=True):
                tally.add(rows[steps], reward[steps])
    finally:
        env.close()
    return [
        tally.metrics(1 - given[sun > 0] / sun[sun > 0]) | (utility[e].metrics() if utility else {})
        for e, (tally, given, sun) in enumerate(zip(tallies, delivered, available, strict=True))
    ]


def mean_of(episodes: list[Metrics], metric: str) -> float:
    """A metric's mean over the episodes that have it; NaN if none does."""
    values = [value for episode in episodes if (value := episode.get(metric)) is not None]
    return float(np.mean(values)) if values else float("nan")
