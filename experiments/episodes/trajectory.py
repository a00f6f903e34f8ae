"""The course of an episode, in a size that grows with neither its steps nor its agents."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedergym.envs.arrays import Ints
from feedergym.envs.reward import AT
from feedergym.envs.simulation import Simulation
from feedergym.experiments.episodes.metrics import Metrics, Tally
from feedergym.experiments.episodes.utility_metrics import UtilityTally, utility_tally

MAX_POINTS = 3000
MAX_TRACED_AGENTS = 32

Trajectory = dict[str, NDArray[Any]]
"""Arrays with a row for each solved step or, past `MAX_POINTS` steps, for each run of consecutive steps.

``step``, ``reward`` and each key of ``info``: of a run, voltages, violations and loading are the extremes,
step and time the last, counts the sum and the rest the mean. ``reactive_utilisation`` and ``curtailment`` are
(rows, traced agents), at the run's last step, for the PV systems named in ``agents``.
``snapshot_pu`` holds every node's voltage at ``snapshot_time_s``: the last of the sunniest steps after the
episode's first quarter, which is the same moment for every controller.

Version 1 adds ``start_clock_s``, the time of day at the reset; ``position``, (rows, traced devices), of the
regulators and banks named in ``devices``; the batteries' total ``capacity_kwh`` and net ``charging_kw``;
the ``peak_loading`` of each of the ``branches``; and, if some have only a default rating, the worst
``unenforced_loading`` among those. Positions and charging are at the run's last step.
"""

_REDUCTIONS = {
    "v_min_pu": np.minimum,
    "v_max_pu": np.maximum,
    "violation_pu": np.maximum,
    "time_s": np.maximum,
    "tap_operations": np.add,
    "messages": np.add,
    "max_loading": np.maximum,
    "trips": np.add,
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
        self._utility = utility_tally(simulation, episode)
        self._traced = _spread(simulation.world.inverters.of_kind("pv").stop, traced_agents)
        self._devices = _spread(len(simulation.engine.switchgear), MAX_TRACED_AGENTS)
        self._columns = *simulation.info_names, "reward"
        self._buffer = np.empty((self._stride * max(_BUFFER_STEPS // self._stride, 1), len(self._columns)))
        self._filled = self._solved = 0
        self._rows = [self._buffer[:0]]
        self._setpoints = np.zeros((-(-scenario.steps // self._stride), len(self._traced), 2), np.float32)
        self._positions = np.zeros((len(self._setpoints), len(self._devices)), np.int32)
        self._charging_kw, self._unenforced = np.zeros((2, len(self._setpoints)))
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
            if self._utility is not None:
                self._note_equipment(self._utility)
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
        metrics = self._tally.metrics(1 - self._delivered_kw[lit] / self._available_kw[lit])
        if self._utility is not None:
            metrics |= self._utility.metrics()
            trajectory |= self._equipment(self._utility, len(rows))
        return metrics, trajectory

    def _note_equipment(self, utility: UtilityTally) -> None:
        devices, e, row = self._simulation.devices, self._episode, self._solved // self._stride
        utility.note()
        self._positions[row] = devices["switching"].position[e, self._devices]
        self._charging_kw[row] = 0.0 - self._simulation.fleet.p_kw[e, devices["battery"].agents].sum()
        if len(utility.unenforced):
            worst = devices["loading"].branches[e, utility.unenforced].max()
            self._unenforced[row] = max(self._unenforced[row], worst)

    def _equipment(self, utility: UtilityTally, rows: int) -> Trajectory:
        simulation = self._simulation
        return {
            "start_clock_s": np.array(simulation.conditions.start_clock_s[self._episode]),
            "devices": np.array(simulation.engine.switchgear.names, dtype=str)[self._devices],
            "position": self._positions[:rows],
            "capacity_kwh": np.array(simulation.devices["battery"].capacity_kwh.sum()),
            "charging_kw": self._charging_kw[:rows],
            "branches": np.array(simulation.engine.ratings.elements, dtype=str),
            "peak_loading": utility.peak_loading.astype(np.float32),
        } | ({"unenforced_loading": self._unenforced[:rows]} if len(utility.unenforced) else {})

    def _flush(self) -> None:
        steps, self._filled = self._buffer[: self._filled], 0
        self._tally.add(steps[:, :-1], steps[:, -1])
        steps = steps[steps[:, AT["reward_failure"]] == 0]
        if len(steps):
            starts = np.arange(0, len(steps), self._stride)
            rows = np.add.reduceat(steps, starts) / np.diff(starts, append=len(steps))[:, None]
            for column, name in enumerate(self._columns):
                if name in _REDUCTIONS:
                    rows[:, column] = _REDUCTIONS[name].reduceat(steps[:, column], starts)
            self._rows.append(rows)


def _spread(count: int, most: int) -> Ints:
    """At most so many of the indices below `count`, evenly apart."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
