"""Read a circuit's elements from OpenDSS: admittances, source currents, and legs that draw power."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feedergym.envs.arrays import Complexes, Ints
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.engines.batched.load_models import Curve, evaluate, generator_curve, load_curve
from feedergym.envs.grid.network import GROUND
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.script import Script

LOAD, INVERTER, FIXED = range(3)

_DEAD_PU = 1e-3
_UNDERSTOOD = {
    *("vsource", "isource", "load", "generator", "storage", "pvsystem"),
    *("line", "transformer", "autotrans", "capacitor", "reactor", "fault"),
    *("monitor", "energymeter", "sensor"),
    # Controls act only through the elements above.
    *("regcontrol", "capcontrol", "swtcontrol", "fuse", "relay", "recloser"),
    *("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"),
}


class Unsupported(Exception):
    """The batched engine cannot represent a circuit. The message says why."""


class Leg(NamedTuple):
    """One phase of a load, inverter or generator.

    Attributes:
        power_va: Drawn at `rated_v`: for a multiplier of 1 (`LOAD`), for each kW and kvar delivered
            (`INVERTER`), or always (`FIXED`).
        column: The load's or inverter's index.
    """

    positive: int
    negative: int
    rated_v: float
    curve: Curve
    power_va: complex
    driver: int
    column: int


class Equations(NamedTuple):
    """A circuit, with nodes in the network's order.

    Attributes:
        series_s: Admittance matrix of the elements that count as losses.
        shunt_s: That of the other linear elements: sources and shunts.
        source_a: Norton currents of the sources.
    """

    series_s: sparse.coo_array
    shunt_s: sparse.coo_array
    source_a: Complexes
    legs: list[Leg]


@contextmanager
def built(script: Script, node_names: tuple[str, ...]) -> Iterator[tuple[context.Context, Ints]]:
    """A circuit in OpenDSS, and our number of each of OpenDSS's nodes, which counts from 1 after ground."""
    dss = context.acquire()
    try:
        context.run(dss, script)
        _refuse_unknown_elements(dss)
        dss.Text.Commands(["Set Mode=Snapshot ControlMode=Off MaxIterations=1", "Solve"])
        index = {name: node for node, name in enumerate(node_names)}
        yield dss, np.array([GROUND, *(index[name.lower()] for name in dss.Circuit.YNodeOrder())])
    finally:
        context.release(dss)


def read_elements(circuit: Circuit) -> Equations:
    """Build the circuit in OpenDSS and take it apart."""
    with built(circuit.script, circuit.network.nodes.names) as (dss, node_of):
        legs = _load_legs(dss, circuit, node_of) + _inverter_legs(circuit) + _generator_legs(dss, node_of)
        series_s, shunt_s = _admittances(dss, node_of)
        dss.YMatrix.ZeroInjCurr()
        dss.YMatrix.GetSourceInjCurrents()
        source_a = np.zeros(len(circuit.network.nodes), complex)
        source_a[node_of[1:]] = np.array(dss.YMatrix.getI()).view(complex)[1:]
        return Equations(series_s, shunt_s, source_a, legs)


def _refuse_unknown_elements(dss: context.Context) -> None:
    for name in dss.Circuit.AllElementNames():
        if name.partition(".")[0].lower() not in _UNDERSTOOD:
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                raise Unsupported(f"it has no model of {name}")


def _admittances(dss: context.Context, node_of: Ints) -> tuple[sparse.coo_array, sparse.coo_array]:
    series: list[tuple[list[int], list[float]]] = []
    shunt: list[tuple[list[int], list[float]]] = []
    element = dss.CktElement
    more = dss.PDElements.First()
    while more:
        (shunt if dss.PDElements.IsShunt() else series).append((element.NodeRef(), element.YPrim()))
        more = dss.PDElements.Next()
    for name in dss.Circuit.AllElementNames():
        if name.lower().startswith(("vsource.", "fault.")):
            dss.Circuit.SetActiveElement(name)
            if element.Enabled():
                shunt.append((element.NodeRef(), element.YPrim()))

    def assemble(primitives: list[tuple[list[int], list[float]]]) -> sparse.coo_array:
        rows = node_of[[row for ends, _ in primitives for _ in ends for row in ends]]
        columns = node_of[[column for ends, _ in primitives for column in ends for _ in ends]]
        values = np.array([part for _, matrix in primitives for part in matrix]).view(complex)
        keep = (rows != GROUND) & (columns != GROUND) & (values != 0)
        size = len(node_of) - 1
        return sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape=(size, size)).tocoo()

    return assemble(series), assemble(shunt)


def _connection(
    dss: context.Context, node_of: Ints, kv: float, delta: bool
) -> tuple[list[tuple[int, int]], float]:
    """The ends of the active element's legs, and their rated voltage."""
    phases, ends = dss.CktElement.NumPhases(), node_of[dss.CktElement.NodeRef()].tolist()
    if dss.CktElement.IsOpen(1, 0):
        raise Unsupported(f"{dss.CktElement.Name()} has an open conductor")
    if delta:
        return [(ends[k], ends[(k + 1) % len(ends)]) for k in range(phases)], 1e3 * kv
    return [(ends[k], ends[-1]) for k in range(phases)], 1e3 * kv / (math.sqrt(3) if phases in (2, 3) else 1)


def _load_legs(dss: context.Context, circuit: Circuit, node_of: Ints) -> list[Leg]:
    loads, load, legs = circuit.network.loads, dss.Loads, []
    for column, name in enumerate(loads.names):
        load.Name(name)
        model, delta = load.Model(), load.IsDelta()
        pairs, rated_v = _connection(dss, node_of, load.kV(), delta)
        if not delta and pairs[0][1] != GROUND and load.Rneut() >= 0:
            raise Unsupported(f"Load.{name} grounds its neutral through Rneut, rather than through a reactor")
        factors = (load.CVRwatts(), load.CVRvars()) if model == 4 else load.ZipV() if model == 8 else ()
        v_low = float(dss.Properties.Value("vlowpu"))
        curve = load_curve(int(model), v_low, load.Vminpu(), load.Vmaxpu(), tuple(factors))
        power_va = 1e3 * complex(loads.kw[column], loads.kvar[column]) / len(pairs)
        legs += [Leg(*pair, rated_v, curve, power_va, LOAD, column) for pair in pairs]
    return legs


def _inverter_legs(circuit: Circuit) -> list[Leg]:
    """Constant power at any voltage, or nothing on a dead bus."""
    ports, nodes, legs = circuit.inverters.ports, circuit.network.nodes, []
    curve, settled_v = generator_curve(1, 0.0, math.inf), np.r_[nodes.phasor_v, 0]
    for column, count in enumerate(ports.legs.tolist()):
        for positive, negative in zip(ports.positive[column, :count], ports.negative[column], strict=False):
            rated_v = max(nodes.base_v[positive], 1.0)
            if abs(settled_v[positive] - settled_v[negative]) > _DEAD_PU * rated_v:
                legs.append(Leg(positive, negative, rated_v, curve, -1e3 / count, INVERTER, column))
    return legs


def _generator_legs(dss: context.Context, node_of: Ints) -> list[Leg]:
    """Generators, storage and PV systems, at the nominal power that explains their solved output."""
    kinds = "generator.", "storage.", "pvsystem."
    names = [name for name in dss.Circuit.AllElementNames() if name.lower().startswith(kinds)]
    if names:
        dss.Text.Commands(["Set MaxIterations=200 Tolerance=1e-10", "Solve"])
    voltage_v = np.zeros(len(node_of), complex)
    voltage_v[node_of[1:]] = np.array(dss.Circuit.YNodeVArray()).view(complex)
    value, legs = dss.Properties.Value, []
    for name in names:
        kind = name.partition(".")[0].lower()
        dss.Circuit.SetActiveElement(name)
        if not dss.CktElement.Enabled():
            continue
        model = int(value("model"))
        if model not in ((1, 2, 4, 5) if kind == "generator" else (1, 2)):
            raise Unsupported(f"it has no model of {name}, which has Model={model}")
        for option in () if kind == "generator" else ("Balanced", "LimitCurrent"):
            if value(option).lower() in ("yes", "true"):
                raise Unsupported(f"it has no model of {name}, which has {option}=Yes")
        pairs, rated_v = _connection(dss, node_of, float(value("kv")), value("conn").lower() == "delta")
        curve = generator_curve(model, float(value("vminpu")), float(value("vmaxpu")))
        voltage_pu = np.array([abs(voltage_v[a] - voltage_v[b]) for a, b in pairs]) / rated_v
        share = evaluate(np.array([curve]), np.zeros(len(pairs), np.int64), voltage_pu) @ voltage_pu**2
        if share.all():
            drawn = 1e3 * np.reshape(dss.CktElement.Powers(), (-1, 2)).sum(axis=0)
            legs += [Leg(*pair, rated_v, curve, complex(*drawn / share), FIXED, 0) for pair in pairs]
    return legs
