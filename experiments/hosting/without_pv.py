"""The same episodes without any PV: what violates in them is not PV's doing."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.errors import PowerFlowError
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import EngineName, Simulation
from feedergym.experiments.hosting.gauges import Gauges


class WithoutPV:
    """Steps the loads, regulators and banks of these episodes, while every agent delivers nothing.

    Args:
        episodes: (seeds,) Those to solve. The readings of the others mean nothing.
    """

    def __init__(self, world: World, seeds: Sequence[int], engine: EngineName, episodes: Mask) -> None:
        self._simulation = simulation = Simulation(world, len(seeds), engine)
        self.engine_name = simulation.engine_name
        self._seeds, self._episodes, self._step = seeds, episodes, 0
        for episode, seed in enumerate(seeds):
            simulation.conditions.reset(episode, seed)
        simulation.engine.reset(episodes, simulation.conditions.start_clock_s)
        self.step()  # That of the reset, in which live controls settle.

    def step(self) -> Floats:
        """(seeds, gauges) The next step's readings."""
        simulation, scenario = self._simulation, self._simulation.world.scenario
        time_s, idle = self._step * scenario.step_s, simulation.fleet.p_kw
        load_scale, _ = simulation.conditions.sample(np.full(len(idle), time_s), self._episodes)
        solution = simulation.engine.solve(load_scale, idle, idle, self._episodes)
        if (failed := self._episodes & ~solution.converged).any():
            seed = self._seeds[int(failed.argmax())]
            raise PowerFlowError(
                f"{scenario.name}, seed {seed}: the power flow does not converge at "
                f"t = {time_s:g} s even without PV. Lower demand.scale in a scenario file."
            )
        self._step += 1
        return Gauges.readings(solution.voltage_pu, simulation.engine.loading())

    def close(self) -> None:
        self._simulation.close()


@dataclass(frozen=True)
class Baseline:
    """What some episodes come to without PV.

    Attributes:
        engine: The one that runs this feeder, which is OpenDSS where the batched engine cannot.
        peaks: (seeds, gauges) The highest readings.
        steps_outside: (gauges,) In how many steps of all the episodes each is beyond its limit.
    """

    seeds: Sequence[int]
    engine: EngineName
    peaks: Floats
    steps_outside: Ints


def baseline(gauges: Gauges, seeds: Sequence[int], engine: EngineName = "batched") -> Baseline:
    """Run these episodes without PV.

    Raises:
        PowerFlowError: If one of their steps has no solution.
    """
    peaks = np.full((len(seeds), len(gauges.limits)), -np.inf)
    outside = np.zeros(len(gauges.limits), np.int64)
    with closing(WithoutPV(gauges.world, seeds, engine, np.ones(len(seeds), bool))) as feeder:
        for _ in range(gauges.world.scenario.steps):
            readings = feeder.step()
            np.maximum(peaks, readings, out=peaks)
            outside += (readings > gauges.limits).sum(axis=0)
    return Baseline(seeds, feeder.engine_name, peaks, outside)
