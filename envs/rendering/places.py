"""Where things are on a map, drawn or in text."""

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.scenarios.world import World


def bus_voltage(world: World, voltage_pu: Floats) -> Floats:
    """At each bus, the monitored voltage farthest from the middle of the band; NaN where there is none."""
    limits = world.scenario.limits
    nodes = np.flatnonzero(world.monitored)
    nodes = nodes[np.argsort(np.abs(voltage_pu[nodes] - (limits.v_min_pu + limits.v_max_pu) / 2))]
    worst = np.full(len(world.network.buses), np.nan)
    worst[world.network.nodes.bus[nodes]] = voltage_pu[nodes]
    return worst


def fed_buses(world: World) -> Ints:
    """The buses whose line from their parent is drawn."""
    buses = world.network.buses
    return np.flatnonzero((buses.parent >= 0) & ~buses.substation)


def substations(world: World) -> Ints:
    """The buses that feeders leave from."""
    clusters = world.plan.clusters
    first = clusters.head[clusters.parent < 0]
    above = world.network.buses.parent[first]
    return np.where(above >= 0, above, first)


def agent_buses(world: World, kind: str) -> Ints:
    """The bus of each agent of a kind."""
    buses = world.inverters.ports.bus[world.inverters.of_kind(kind)]
    return buses if kind == "pv" else on_map(world, buses)


def overloaded(world: World, loading: Floats | None, enforced: bool = True) -> Ints:
    """(branches, 2) The buses at the ends of those above an enforced rating, or else above a default one."""
    if loading is None or world.equipment is None:
        return np.zeros((0, 2), np.int64)
    return on_map(world, world.equipment.buses[(world.equipment.enforced == enforced) & (loading > 1)])


def on_map(world: World, buses: Ints) -> Ints:
    """A substation is drawn as one point, which stands for all of its buses."""
    xy_m, points, shown = world.network.buses.xy_m, substations(world), buses.copy()
    inside = world.network.buses.substation[buses]
    shown[inside] = points[np.linalg.norm(xy_m[buses[inside], None] - xy_m[points], axis=2).argmin(axis=1)]
    return shown
