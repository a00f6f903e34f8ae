"""The course of an episode, in a size that grows with neither its steps nor its agents."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedergym.envs.reward import AT
from feedergym.envs.simulation import Simulation
from feedergym.experiments.episodes.metrics import Metrics, Tally

MAX_POINTS = 3000
MAX_TRACED_AGENTS = 32

Trajectory = dict[str, NDArray[Any]]
"""Arrays with a row for each solved step or, past `MAX_POINTS` steps, for each run of consecutive steps.

``step``, ``reward`` and each key of ``info``: of a run, voltages and violations are the extremes, step and
time the last, counts the sum and the rest the mean. ``reactive_utilisation`` and ``curtailment`` are
(rows, traced agents), at the run's last step, for the inverters named in ``agents``.
``snapshot_pu`` holds every node's voltage at ``snapshot_time_s``: the last of the sunniest steps after the
episode's first quarter, which is the same moment for every controller.
"""

_REDUCTIONS = {
    "v_min_pu": np.minimum,
    "v_max_pu": np.maximum,
    "violation_pu": np.maximum,
    "time_s": np.maximum,
    "tap_operations": np.add,
    "messages": np.add,
}
_BUFFER_STEPS = 4096


class Recorder:
    """Follows one episode of a simulation. Metrics come from every step and every agent."""

    def __init__(
        self, simulation: Simulation, traced_agents: int = MAX_TRACED_AGENTS, episode: int = 0
    ) -> None:
        scenario, agents = simulation.world.scenario, len(simulation.world.inverters)
        self._simulation, self._episode, self._tally = simulation, episode, Tally(scenario)
        self._stride = -(-scenario.steps // MAX_POINTS)
        self._traced = np.linspace(0, agents - 1, min(agents, traced_agents)).round().astype(int)
        self._columns = *simulation.info_names, "reward"
        self._buffer = np.empty((self._stride * max(_BUFFER_STEPS // self._stride, 1), len(self._columns)))
        self._filled = self._solved = 0
        self._rows = [self._buffer[:0]]
        self._setpoints = np.zeros((-(-scenario.steps // self._stride), len(self._traced), 2), np.float32)
        self._available_kw, self._delivered_kw = np.zeros((2, agents))
        self._snapshot_pu, self._snapshot_step = simulation.voltage_pu[episode].astype(np.float32), 0
        self._first_quarter, self._sunniest_kw = scenario.steps // 4, 0.0

    def note(self) -> None:
        """Take in the step that was just made."""
        simulation, fleet, row = self._simulation, self._simulation.fleet, self._buffer[self._filled]
        e = self._episode
        row[:-1], row[-1] = simulation.summary[e], simulation.reward[e]
        self._filled += 1
        if not simulation.failed[e]:
            self._available_kw += fleet.available_kw[e]
            self._delivered_kw += fleet.p_kw[e]
            self._setpoints[self._solved // self._stride] = fleet.setpoints[e].take(self._traced, axis=0)
            self._solved += 1
            if self._solved > self._first_quarter and row[AT["available_kw"]] >= self._sunniest_kw:
                self._sunniest_kw, self._snapshot_step = row[AT["available_kw"]], self._solved
                self._snapshot_pu[:] = simulation.voltage_pu[e]
        if self._filled == len(self._buffer):
            self._flush()

    def finish(self) -> tuple[Metrics, Trajectory]:
        """The episode's metrics and trajectory."""
        self._flush()
        lit, rows = self._available_kw > 0, np.vstack(self._rows)
        names = self._simulation.world.inverters.names
        trajectory = {
            "step": np.minimum(self._stride * np.arange(1, len(rows) + 1), self._solved),
            **dict(zip(self._columns, rows.T.copy(), strict=True)),
            "agents": np.array([names[agent] for agent in self._traced], dtype=str),
            "reactive_utilisation": self._setpoints[: len(rows), :, 0],
            "curtailment": self._setpoints[: len(rows), :, 1],
            "snapshot_pu": self._snapshot_pu,
            "snapshot_time_s": np.array(self._snapshot_step * self._simulation.world.scenario.step_s),
        }
        return self._tally.metrics(1 - self._delivered_kw[lit] / self._available_kw[lit]), trajectory

    def _flush(self) -> None:
        steps, self._filled = self._buffer[: self._filled], 0
        self._tally.add(steps[:, :-1], steps[:, -1])
        steps = steps[steps[:, AT["reward_failure"]] == 0]
        if len(steps):
            starts = np.arange(0, len(steps), self._stride)
            rows = np.add.reduceat(steps, starts) / np.diff(starts, append=len(steps))[:, None]
            for name, reduction in _REDUCTIONS.items():
                rows[:, AT[name]] = reduction.reduceat(steps[:, AT[name]], starts)
            self._rows.append(rows)
