"""The frames of a replay: every node, branch, agent and link, in as many steps as a page has room for."""

from collections import defaultdict
from typing import Any

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.comms.buffers import NEVER
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import Simulation
from feedergym.experiments.episodes.trajectory import MAX_POINTS
from feedergym.experiments.replay.beliefs import Beliefs, worst_on_the_way
from feedergym.experiments.replay.packing import Grid
from feedergym.experiments.replay.scene import shown_nodes

MOST_VALUES = 13_000_000
"""Of one controller. Two then take about half of a page's 10 MB, and 100 MB of a browser's memory."""
TIMED_OUT, CUT = -1, -2
"""What a link shows in place of the steps since it last delivered."""
_VALUES_OF_AN_AGENT, _MOST_FINE_NODES = 18, 1000
_FINE, _COARSE, _PER_CENT = 10_000, 1000, 100


class Camera:
    """Follows a single episode.

    Attributes:
        steps: Those of the frames: the reset, every `stride` steps from there, and the last that was solved.
    """

    def __init__(self, world: World) -> None:
        self.world, self._beliefs = world, Beliefs(world)
        self._nodes, self._parents = shown_nodes(world)
        values = len(self._nodes) + len(world.plan.links) + _VALUES_OF_AN_AGENT * len(world.inverters)
        values += 0 if world.equipment is None else len(world.equipment.enforced)
        self.stride = -(-world.scenario.steps // int(np.clip(MOST_VALUES // values, 1, MAX_POINTS)))
        self._per_pu = _FINE if len(self._nodes) <= _MOST_FINE_NODES else _COARSE
        self.steps: list[int] = []
        self._frames: dict[str, list[Any]] = defaultdict(list)

    def note(self, simulation: Simulation) -> None:
        """Take in the reset, or the step that was just made."""
        step, failed = int(simulation.steps[0]), bool(simulation.failed[0])
        if step == 0:
            self.start_clock_s = float(simulation.conditions.start_clock_s[0])
            self.switchgear = simulation.engine.switchgear
        if failed:  # All that a frame holds is still the step before, but for the fleet.
            step -= 1
        else:
            self._fleet = simulation.fleet.copy()
        due = failed or step % self.stride == 0 or step == self.world.scenario.steps
        if due and step not in self.steps[-1:]:
            self.steps.append(step)
            for name, values in self._frame(simulation, step).items():
                self._frames[name].append(values)

    def grids(self) -> dict[str, Grid]:
        """What was seen, with a row for each of `steps`."""
        frames = dict(self._frames)
        grids = {"nodes_pu": Grid(np.array(frames.pop("nodes_pu")), self._per_pu, self._parents)}
        if "branches" in frames:
            loading = np.array(frames.pop("branches"))
            grids["branches"] = Grid(loading, _PER_CENT)
            grids["true_loading"] = Grid(worst_on_the_way(self.world, loading), _PER_CENT)
            grids["loading"] = Grid(_per_cent(np.array(frames.pop("loading"))), _PER_CENT)
        for name, values in frames.items():
            grids[name] = Grid.of(values, _FINE if values[0].dtype.kind == "f" else 1)
        return grids

    def _frame(self, simulation: Simulation, step: int) -> dict[str, Any]:
        fleet, devices, rating_kva = self._fleet, simulation.devices, self.world.inverters.rating_kva
        frame = {
            "nodes_pu": self._counts(simulation.voltage_pu[0, self._nodes]),
            "links": self._links(simulation, step),
            "positions": simulation.engine.positions()[0].copy(),
            "available": fleet.available_kw[0] / rating_kva,
            "real": fleet.p_kw[0] / rating_kva,
            "reactive": fleet.q_kvar[0] / rating_kva,
            "first_action": fleet.setpoints[0, :, 0],
            "second_action": fleet.setpoints[0, :, 1],
            "stuck": fleet.stuck[0],
            "lying": simulation.layer.readings.false_offset_pu[0, : len(rating_kva)] != 0,
            **self._beliefs.held(simulation),
            **self._beliefs.true(simulation.voltage_pu[0]),
        }
        if "loading" in devices:
            frame["branches"] = _per_cent(devices["loading"].branches[0])
            frame["tripped"] = devices["protection"].service[0, : devices["battery"].agents.stop] == 0
        return frame

    def _counts(self, voltage_pu: Floats) -> Any:
        """Rounded to the nearest, but never across a limit."""
        limits, per_pu = self.world.scenario.limits, self._per_pu
        low, high = np.ceil(limits.v_min_pu * per_pu - 1e-6), np.floor(limits.v_max_pu * per_pu + 1e-6)
        counts = np.rint(voltage_pu * per_pu)
        return np.select(
            [voltage_pu > limits.v_max_pu, voltage_pu < limits.v_min_pu],
            [counts.clip(high + 1, 10 * per_pu), counts.clip(0, low - 1)],
            counts.clip(low, high),
        ).astype(np.int32)

    def _links(self, simulation: Simulation, step: int) -> Ints:
        routes, heard_step = self.world.plan.routes, simulation.layer.buffers.heard_step[0, :, 0]
        up = routes.up[np.searchsorted(routes.first_step, step, side="right") - 1]
        return np.select([~up, heard_step == NEVER], [CUT, TIMED_OUT], step - heard_step).astype(np.int64)


def _per_cent(loading: Floats) -> Any:
    """Rounded to the nearest, but an overload stays one."""
    return np.rint(_PER_CENT * loading).clip((loading > 1) * (_PER_CENT + 1), 1e6).astype(np.int32)
