"""Reads an OpenDSS circuit's loads and PV systems."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.grid.extraction.elements import Elements, enabled
from feedergym.envs.grid.extraction.pv_properties import read_limits, stated_properties, unused_properties
from feedergym.envs.grid.network import GROUND, InverterLimits, Inverters, Loads, Nodes, Ports
from feedergym.envs.grid.opendss.context import Context

_MAX_SHAPE_POINTS = 1_000_000


class PVSystem(NamedTuple):
    """A PV system by name alone, since disabling it renumbers the nodes. Node 0 of `legs` is ground."""

    name: str
    bus: str
    legs: list[tuple[int, int]]
    rating_kva: float
    peak_kw: float
    limits: InverterLimits
    unused_properties: tuple[str, ...]


def follows_load_mult(dss: Context) -> bool:
    """Whether ``LoadMult`` applies to the active load, whose status may be fixed or exempt."""
    return int(dss.Loads.Status()) == 0


def read_loads(dss: Context, elements: Elements) -> Loads:
    """The enabled loads, with ports as the loads themselves are wired."""
    load, load_mult = dss.Loads, dss.Solution.LoadMult()
    names, legs, power, shape_names = [], [], [], []
    more = load.First()
    while more:
        nodes = elements.node_of_ref[dss.CktElement.NodeRef()].tolist()
        names.append(load.Name())
        legs.append(_legs(nodes, load.Phases(), load.IsDelta(), GROUND))
        power.append((load.kW(), load.kvar(), load_mult if follows_load_mult(dss) else 1.0))
        fixed = int(load.Status()) == 1
        shape_names.append("" if fixed else load.Daily() or load.Yearly() or load.Duty())
        more = load.Next()
    kw, kvar, multiplier = np.array(power).reshape(-1, 3).T
    shape, shapes = _shapes(dss, shape_names, kw)
    return Loads(tuple(names), _ports(legs, elements.bus), kw * multiplier, kvar * multiplier, shape, shapes)


def read_pv_systems(dss: Context) -> list[PVSystem]:
    """The enabled PV systems. The circuit need not be solved."""
    if not dss.PVsystems.Count():
        return []
    dss.Text.Command("MakeBusList")
    value = dss.Properties.Value
    systems = []
    for name in list(enabled(dss, "pvsystem")):  # Reading a curve leaves another class active.
        dss.Circuit.SetActiveElement(f"PVSystem.{name}")
        stated = stated_properties(dss)
        systems.append(
            PVSystem(
                name,
                *connection(dss),
                float(value("kva")),
                float(value("pmpp")),
                read_limits(dss, stated),
                unused_properties(stated),
            )
        )
    return systems


def connection(dss: Context) -> tuple[str, list[tuple[int, int]]]:
    """The bus and the legs of the active PV system or storage unit, once the buses have been listed."""
    element, delta = dss.CktElement, dss.Properties.Value("conn").lower() == "delta"
    bus = element.BusNames()[0].partition(".")[0].lower()
    return bus, _legs(list(element.NodeOrder()), element.NumPhases(), delta, 0)


def connected_inverters(systems: list[PVSystem], nodes: Nodes) -> Inverters:
    """Those of the PV systems whose every leg is on an energised phase."""
    index = {name: node for node, name in enumerate(nodes.names)}
    kept, legs = [], []
    for system in systems:
        pairs = [
            (index.get(f"{system.bus}.{a}", GROUND), index.get(f"{system.bus}.{b}", GROUND))
            for a, b in system.legs
        ]
        if all(node != GROUND and nodes.live[node] for node, _ in pairs):
            kept.append(system)
            legs.append(pairs)
    return Inverters(
        names=tuple(system.name for system in kept),
        ports=_ports(legs, nodes.bus),
        rating_kva=np.array([system.rating_kva for system in kept]),
        peak_kw=np.array([system.peak_kw for system in kept]),
        limits={system.name: system.limits for system in kept if system.limits != InverterLimits()},
        unused_properties={system.name: system.unused_properties for system in kept},
    )


def _legs(nodes: list[int], phases: int, delta: bool, ground: int) -> list[tuple[int, int]]:
    returns = [nodes[(phase + 1) % len(nodes) if delta else -1] for phase in range(min(phases, 3))]
    return [(b, a) if a == ground else (a, b) for a, b in zip(nodes, returns, strict=False)]


def _ports(legs: list[list[tuple[int, int]]], bus: Ints) -> Ports:
    padded = [device + [(GROUND, GROUND)] * (3 - len(device)) for device in legs]
    ends = np.array(padded, dtype=np.int64).reshape(-1, 3, 2)
    count = np.array([len(device) for device in legs], dtype=np.int64)
    return Ports(bus[ends[:, 0, 0]], count, ends[..., 0].copy(), ends[..., 1].copy())


def _shapes(dss: Context, names: list[str], kw: Floats) -> tuple[Ints, tuple[tuple[float, Floats], ...]]:
    """Each load's index into the distinct shapes. Shapes in actual kW are divided by the load's own kW."""
    read = {name: _shape(dss, name) for name in dict.fromkeys(names) if name}
    index: dict[tuple[str, float], int] = {}
    shapes: list[tuple[float, Floats]] = []
    shape = np.full(len(names), -1)
    for load, name in enumerate(names):
        found = read.get(name)
        if found is None:
            continue
        interval_s, values, actual = found
        divisor = float(kw[load]) if actual and kw[load] else 1.0
        if (name, divisor) not in index:
            index[name, divisor] = len(shapes)
            shapes.append((interval_s, values / divisor))
        shape[load] = index[name, divisor]
    return shape, tuple(shapes)


def _shape(dss: Context, name: str) -> tuple[float, Floats, bool] | None:
    """A shape's interval in seconds, its values and whether they are in kW; None if it is empty."""
    shape = dss.LoadShape
    shape.Name(name)
    if not shape.Npts():
        return None
    values, interval_s = np.array(shape.PMult(), dtype=float), shape.SInterval()
    if interval_s <= 0:
        times_s = 3600 * np.array(shape.TimeArray(), dtype=float)
        gaps_s = np.diff(times_s)
        if not (gaps_s > 0).any():
            return None
        interval_s = max(gaps_s[gaps_s > 0].min(), times_s[-1] / _MAX_SHAPE_POINTS)
        # As in a shape with a fixed interval, the first point stands at the end of the first interval.
        values = np.interp(interval_s * np.arange(1, round(times_s[-1] / interval_s) + 1), times_s, values)
    return float(interval_s), values, bool(shape.UseActual())
