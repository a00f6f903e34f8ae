"""The map and the voltage profile, as text."""

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.rendering.places import agent_buses, bus_voltage, fed_buses, overloaded, substations
from feedergym.envs.scenarios.world import World

_OTHER_AGENTS = {"battery": "B", "regulator": "R", "capacitor": "C"}


def text_map(
    world: World, voltage_pu: Floats, loading: Floats | None, width: int = 72, height: int = 22
) -> list[str]:
    """The lines of a map with its key."""
    limits, buses = world.scenario.limits, world.network.buses
    fed = fed_buses(world)
    shown = buses.xy_m[np.concatenate([fed, buses.parent[fed], world.plan.clusters.head])]
    extent, last = np.maximum(np.ptp(shown, axis=0), 1e-9), np.array([width - 1, height - 1])
    scale = np.array([2, 1]) * (last / extent / [2, 1]).min()  # A character is twice as tall as it is wide.
    place = np.clip((buses.xy_m - shown.min(axis=0)) * scale, 0, last)

    # Points along each line, a character apart at most, take the voltage at its far bus.
    span = place[buses.parent[fed]] - place[fed]
    counts = np.ceil(np.abs(span).max(axis=1)).astype(int) + 1
    line = np.repeat(np.arange(len(fed)), counts)
    along = (np.arange(len(line)) - np.repeat(counts.cumsum() - counts, counts)) / counts[line]
    points = np.concatenate([place, place[fed[line]] + along[:, None] * span[line]])
    cell = np.rint(points).astype(int) @ [1, width]
    voltage = bus_voltage(world, voltage_pu)
    voltage = np.append(voltage, voltage[fed[line]])

    marks = np.full(width * height, " ")
    marks[cell[len(buses) :]] = "."
    marks[cell[voltage > limits.v_max_pu]], marks[cell[voltage < limits.v_min_pu]] = "+", "-"
    outside, inverters = np.isin(marks, ("+", "-")), cell[agent_buses(world, "pv")]
    marks[cell[world.plan.clusters.head]] = "L"
    marks[inverters] = np.where(outside[inverters], "@", "o")
    for kind, mark in _OTHER_AGENTS.items():
        marks[cell[agent_buses(world, kind)]] = mark
    marks[cell[substations(world)]] = "S"
    marks[cell[overloaded(world, loading)[:, 1]]] = "!"
    text = "\n".join("".join(row).rstrip() for row in marks.reshape(height, width)[::-1])
    equipment = [f"{mark} {kind}" for kind, mark in _OTHER_AGENTS.items() if kind in world.inverters.kinds]
    return [
        text.strip("\n"),
        ". within limits   + too high   - too low   S substation   L leader",
        "o inverter        @ inverter where the voltage is outside the limits",
        *["   ".join([*equipment, "! end of an overloaded branch"])] * (loading is not None),
    ]


def text_profile(world: World, voltage_pu: Floats, width: int = 41) -> list[str]:
    """A line for each stretch of distance from the source, with its range of voltages."""
    limits = world.scenario.limits
    voltage = voltage_pu[world.monitored]
    distance = world.network.buses.distance_km[world.network.nodes.bus[world.monitored]]
    edges = np.linspace(0, max(distance.max(), 1e-3), 9)
    stretch = np.minimum(np.digitize(distance, edges), 8)
    span = limits.v_max_pu - limits.v_min_pu
    rows = ["   up to   lowest  highest"]
    for k in np.unique(stretch):
        low, high = voltage[stretch == k].min(), voltage[stretch == k].max()
        places = (np.array([low, high, limits.v_min_pu, limits.v_max_pu]) - limits.v_min_pu) / span
        first, last, *marks = np.clip(np.rint((places + 0.5) / 2 * (width - 1)), 0, width - 1).astype(int)
        bar = np.full(width, " ")
        bar[first : last + 1], bar[marks] = "=", "|"
        rows.append(f"{edges[k]:5.2f} km  {low:7.3f}  {high:7.3f}  {''.join(bar).rstrip()}")
    return rows
