"""Voltages and loadings as one row of readings, each of which has an upper limit."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.equipment import Equipment, equip
from feedergym.envs.scenarios.world import World

OVERVOLTAGE, UNDERVOLTAGE, RATING = "overvoltage", "undervoltage", "rating"
WORSE_PU, WORSE_LOADING = 0.005, 0.02
"""By how much PV must deepen a violation that is there without it, for that to count."""


class Extremes(NamedTuple):
    """Each node's highest and lowest voltage, and each rated branch's highest current over its rating."""

    high_pu: Floats
    low_pu: Floats
    loading: Floats


def equipment_of(world: World) -> Equipment:
    """A world's rated branches. Version 0 does not keep them, but its engines can tell their loading."""
    return world.equipment or equip(world.scenario, world.circuit.script, world.network, False)[1]


class Gauges:
    """Every node's voltage, then the same negated, then every rated branch's loading.

    Attributes:
        limits: (gauges,) Infinite for a node that is not monitored, and for a rating that is only a default.
        margins: (gauges,) `WORSE_PU` or `WORSE_LOADING`.
    """

    def __init__(self, world: World, equipment: Equipment) -> None:
        self.world, self.equipment, self._nodes = world, equipment, len(world.network.nodes)
        band, counts = world.scenario.limits, (self._nodes, self._nodes, len(equipment.enforced))
        judged = np.concatenate([world.monitored, world.monitored, equipment.enforced])
        self.limits = np.where(judged, np.repeat([band.v_max_pu, -band.v_min_pu, 1.0], counts), np.inf)
        self.margins = np.repeat([WORSE_PU, WORSE_PU, WORSE_LOADING], counts)

    @staticmethod
    def readings(voltage_pu: Floats, loading: Floats) -> Floats:
        """(episodes, gauges)"""
        return np.concatenate([voltage_pu, -voltage_pu, loading], axis=1)

    def extremes(self, peaks: Floats) -> Extremes:
        """From (..., gauges) highest readings."""
        high, low, loading = np.split(peaks, [self._nodes, 2 * self._nodes], axis=-1)
        return Extremes(high, -low, loading)

    def default_overloads(self, peaks: Floats) -> dict[str, float]:
        """From (gauges,) highest readings, the loading of each branch that passes a default rating."""
        names, loading = self.equipment.ratings.elements, self.extremes(peaks).loading
        return {names[k]: float(loading[k]) for k in np.flatnonzero(~self.equipment.enforced & (loading > 1))}

    def describe(self, gauge: int) -> tuple[str, str, str]:
        """A gauge's kind of limit, its node or branch, and its bus."""
        network = self.world.network
        if (branch := gauge - 2 * self._nodes) >= 0:
            bus = self.equipment.buses[branch, 1]
            return RATING, self.equipment.ratings.elements[branch], network.buses.names[bus]
        kind, node = OVERVOLTAGE if gauge < self._nodes else UNDERVOLTAGE, gauge % self._nodes
        return kind, network.nodes.names[node], network.buses.names[network.nodes.bus[node]]


def reading_text(kind: str, value: float) -> str:
    """A gauge's reading with its unit."""
    return f"{value:.1%} of its rating" if kind == RATING else f"{abs(value):.4f} pu"
