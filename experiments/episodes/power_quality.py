"""Voltage as a supply standard judges it: on 10-minute means, and by its unbalance."""

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Ints
from feedergym.envs.scenarios.world import World

INTERVAL_S = 600.0
_ROUNDING_S = 1e-6
_SEQUENCES = np.exp(2j * np.pi / 3 * np.outer([0, 1, 2], [1, 2]))
_NOT_THREE_PHASE = 0.5
"""Three conductors with this much unbalance in the base case carry one phase, whose ratio is 1."""


class TenMinuteMeans:
    """Counts the intervals, from an episode's start, in which every monitored node's mean is within limits.

    A step's voltages hold for its length, so a step that crosses the end of an interval counts on both sides.
    """

    def __init__(self, world: World) -> None:
        self._scenario, self._monitored = world.scenario, world.monitored
        self._sum_pu_s = np.zeros(len(world.monitored))
        self._steps = self._intervals = self._within = 0

    def add(self, voltage_pu: Floats) -> None:
        """Take in the next step's (nodes,) voltages."""
        step_s, limits = self._scenario.step_s, self._scenario.limits
        self._steps += 1
        self._sum_pu_s += step_s * voltage_pu
        while (beyond_s := self._steps * step_s - (self._intervals + 1) * INTERVAL_S) > -_ROUNDING_S:
            carried = beyond_s * voltage_pu
            mean_pu = (self._sum_pu_s - carried)[self._monitored] / INTERVAL_S
            self._within += bool(limits.v_min_pu <= mean_pu.min() and mean_pu.max() <= limits.v_max_pu)
            self._sum_pu_s, self._intervals = carried, self._intervals + 1

    def compliance(self) -> float | None:
        """The share of the scenario's whole intervals that were completed within limits, if it has any."""
        intervals = (self._scenario.steps * self._scenario.step_s + _ROUNDING_S) // INTERVAL_S
        return self._within / intervals if intervals else None


def three_phase_nodes(world: World) -> Ints:
    """(buses, 3) The phases of each three-phase bus that has a monitored node."""
    nodes = world.network.nodes
    live = np.flatnonzero(nodes.live & np.isin(nodes.bus, nodes.bus[world.monitored]))
    live = live[np.argsort(nodes.bus[live], kind="stable")]
    _, first, counts = np.unique(nodes.bus[live], return_index=True, return_counts=True)
    phases = live[first[counts >= 3, None] + np.arange(3)]
    return phases[unbalance(nodes.phasor_v[phases]) < _NOT_THREE_PHASE]


def unbalance(phasors: Complexes) -> Floats:
    """Negative- over positive-sequence voltage, from (buses, 3) phasors in either order of rotation."""
    sequences = np.abs((phasors[:, :, None] * _SEQUENCES).sum(axis=1))
    return sequences.min(axis=1) / sequences.max(axis=1)
