"""A controller's episodes at one penetration, and the counts from which they are judged."""

import random
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np

from feedergym.controllers.memory import PerEpisode, following
from feedergym.envs.arrays import Floats
from feedergym.envs.devices.protection import Protection
from feedergym.envs.errors import PowerFlowError
from feedergym.envs.instruments.loading import Loading
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import FAILURE, EngineName, Simulation
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.spaces import checked_actions
from feedergym.envs.vector import VoltageControlVectorEnv
from feedergym.experiments.episodes.find_controller import ORACLES, Entrant
from feedergym.experiments.hosting.gauges import Gauges
from feedergym.experiments.hosting.without_pv import Baseline, WithoutPV


class ControllerError(Exception):
    """A controller raised, exited or gave an invalid action. The cause is chained to it."""


class Counts:
    """Sums over the judged steps, with a row for each episode.

    Attributes:
        peaks: (episodes, gauges) The highest readings.
        gauge_steps: (episodes, gauges) In how many steps PV put each beyond its limit, or further beyond.
        steps_outside: (episodes,) In how many it did so to any.
        available_kw, curtailed_kw: (episodes, PV systems)
        tripped: (episodes, PV systems) Which were out of service at any time.
        reactive_kvar: The most that all agents together have absorbed or supplied.
        names: Each episode's seed, with its date if it has one.
    """

    def __init__(self, gauges: Gauges, episodes: int) -> None:
        systems = gauges.world.inverters.of_kind("pv").stop
        self.peaks = np.full((episodes, len(gauges.limits)), -np.inf)
        self.gauge_steps = np.zeros(self.peaks.shape, np.int32)
        self.steps_outside = np.zeros(episodes, np.int64)
        self.available_kw, self.curtailed_kw = np.zeros((2, episodes, systems))
        self.tripped = np.zeros((episodes, systems), bool)
        self.names: list[str] = []
        self.reactive_kvar = 0.0
        self._gauges, self._pv = gauges, slice(systems)

    def add(self, rows: slice, simulation: Simulation, without_pv: Floats | None) -> None:
        """Take in a step of these episodes, given the readings without PV where any of those violates."""
        gauges, fleet, devices = self._gauges, simulation.fleet, simulation.devices
        loading = devices[Loading.kind].branches if Loading.kind in devices else simulation.engine.loading()
        readings = gauges.readings(simulation.voltage_pu, loading)
        np.maximum(self.peaks[rows], readings, out=self.peaks[rows])
        outside = readings > gauges.limits
        if outside.any():
            if without_pv is not None:
                outside &= (without_pv <= gauges.limits) | (readings > without_pv + gauges.margins)
            self.gauge_steps[rows] += outside
            self.steps_outside[rows] += outside.any(axis=1)
        self.available_kw[rows] += fleet.available_kw[:, self._pv]
        self.curtailed_kw[rows] += (fleet.available_kw - fleet.p_kw)[:, self._pv]
        self.reactive_kvar = max(self.reactive_kvar, np.abs(fleet.q_kvar.sum(axis=1)).max())
        if Protection.kind in devices:
            self.tripped[rows] |= devices[Protection.kind].service[:, self._pv] < 1


def runs_alone(entrant: Entrant) -> bool:
    """Whether it needs a single environment, as an oracle and a user's central controller do."""
    central = entrant.code is not None and hasattr(entrant.code.target(), "use_control_room")
    return central or entrant.name in ORACLES


def run_episodes(
    gauges: Gauges, entrant: Entrant, base: Baseline, unjudged: int, on_step: Callable[[], object]
) -> Counts:
    """Run the baseline's episodes in the gauges' world, and count all but their first `unjudged` steps.

    Raises:
        PowerFlowError: If any step of any of them has no solution.
        ControllerError: If the controller fails.
    """
    world, counts = gauges.world, Counts(gauges, len(base.seeds))
    violating = (base.peaks - gauges.limits).max(axis=1) > 0
    together = 1 if runs_alone(entrant) else len(base.seeds)
    for first in range(0, len(base.seeds), together):
        rows = slice(first, first + together)
        seeds, everyone = base.seeds[rows], np.ones(together, bool)
        with ExitStack() as stack:
            simulation, act = _started(world, entrant, seeds, base.engine, stack)
            counts.names += [_name(simulation, e) for e in range(together)]
            twin = None
            if violating[rows].any():
                twin = stack.enter_context(closing(WithoutPV(world, seeds, base.engine, violating[rows])))
            for step in range(1, world.scenario.steps + 1):
                simulation.step(act(), everyone)
                if simulation.failed.any():
                    when = f"t = {step * world.scenario.step_s:g} s"
                    raise PowerFlowError(
                        f"{FAILURE} in {_name(simulation, simulation.failed.argmax())}, at {when}"
                    )
                without_pv = np.where(violating[rows, None], twin.step(), -np.inf) if twin else None
                if step > unjudged:
                    counts.add(rows, simulation, without_pv)
                on_step()
    return counts


def _started(
    world: World, entrant: Entrant, seeds: Sequence[int], engine: EngineName, stack: ExitStack
) -> tuple[Simulation, Callable[[], Floats]]:
    """The episodes after their reset, and a function that gives the controller's next actions."""
    alone = runs_alone(entrant)
    env: Any = (
        VoltageControlEnv(world, engine=engine)
        if alone
        else VoltageControlVectorEnv(len(seeds), world, engine=engine)
    )
    stack.callback(env.close)
    random.seed(seeds[0])
    np.random.seed(seeds[0])  # noqa: NPY002
    try:
        env.reset(seed=seeds[0] if alone else list(seeds))
    except PowerFlowError:
        raise PowerFlowError(f"{FAILURE} at the start of an episode, before any control") from None
    simulation = env.simulation if alone else env.simulations[0]

    def made() -> Any:
        policy = entrant(env)
        if callable(close := getattr(policy, "close", None)):
            stack.callback(close)
        return policy

    policy = PerEpisode(made, env) if entrant.code and not alone else following(_guarded(made), env)

    def actions() -> Floats:
        rows = simulation.observer.rows.copy()
        chosen = checked_actions(policy(rows[0] if alone else rows), env.action_space.shape, env.agent_names)
        return chosen[None] if alone else chosen

    return simulation, partial(_guarded, actions)


def _guarded(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except PowerFlowError:  # An oracle's.
        raise
    except (Exception, SystemExit) as error:
        raise ControllerError(f"{type(error).__name__}: {error}") from error


def _name(simulation: Simulation, episode: int | np.integer) -> str:
    date = simulation.conditions.describe(int(episode)).get("date")
    return f"seed {simulation.seeds[episode]}" + (f" ({date})" if date else "")
