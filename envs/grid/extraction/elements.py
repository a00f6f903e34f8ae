"""Reads a solved OpenDSS circuit's nodes and branches into arrays."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.grid.network import GROUND
from feedergym.envs.grid.opendss.context import Context

SQRT3 = 3**0.5
LOW_VOLTAGE_V = 1000 / SQRT3

# OpenDSS's length units by their code; 0 means none was given.
_KM_PER_UNIT = np.array([np.nan, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 0.0254e-3, 1e-5, 1e-6])
_TYPICAL_OHM_PER_KM = 0.75


@dataclass(frozen=True)
class Conductors:
    """Closed conductors of lines, and of reactors, capacitors and faults that are in series.

    Attributes:
        ends: (conductors, 2) Nodes.
        impedance_ohm: Self impedance.
        line: Whether the conductor belongs to a line that is not a switch.
    """

    ends: Ints
    impedance_ohm: Complexes
    length_km: Floats
    line: Mask


@dataclass(frozen=True)
class Couplings:
    """One phase of a transformer's first winding with the same phase of another winding.

    Attributes:
        ends: (couplings, 2, 2) For each of the two windings, the nodes at its start and its finish.
        rated_v: (couplings, 2) Rating: line-to-neutral if `polyphase`, otherwise across the winding.
        tap: (couplings, 2) In per unit.
        impedance_pu: Short-circuit impedance on 1 MVA a phase.
    """

    ends: Ints
    rated_v: Floats
    tap: Floats
    polyphase: Mask
    impedance_pu: Complexes


@dataclass(frozen=True)
class Elements:
    """What OpenDSS holds, before any of it is interpreted. Nodes are in the order of `AllNodeNames`.

    Attributes:
        node_of_ref: Node index by OpenDSS's own node number, of which 0 is ground.
        bus_base_v: Line-to-neutral base; 0 where the model sets none.
        source_v: Rated line-to-neutral voltage of the source at each of `source_nodes`.
    """

    node_names: tuple[str, ...]
    node_of_ref: Ints
    bus: Ints
    bus_names: tuple[str, ...]
    bus_base_v: Floats
    phasor_v: Complexes
    source_nodes: Ints
    source_v: Floats
    conductors: Conductors
    couplings: Couplings
    admittance_s: csr_array


def enabled(dss: Context, kind: str, or_not: bool = False) -> Iterator[str]:
    """Make each enabled element of a class the active one in turn, and yield its name.

    Args:
        or_not: Whether to take the disabled ones too.
    """
    dss.Circuit.SetActiveClass(kind)
    more = dss.ActiveClass.First()
    while more:
        if or_not or dss.CktElement.Enabled():
            yield dss.ActiveClass.Name()
        more = dss.ActiveClass.Next()


def phasors_v(dss: Context) -> Complexes:
    """Each node's voltage to ground."""
    return np.array(dss.Circuit.AllBusVolts(), dtype=float).view(complex)


def read_elements(dss: Context) -> Elements:
    """Read the engine's solved circuit."""
    names = tuple(dss.Circuit.AllNodeNames())
    index = {name: node for node, name in enumerate(names)}
    node_of_ref = np.array([GROUND, *(index[name.lower()] for name in dss.Circuit.YNodeOrder())])
    bus_names = tuple(dss.Circuit.AllBusNames())
    bus_index = {name: bus for bus, name in enumerate(bus_names)}
    base_v = np.empty(len(bus_names))
    for number in range(len(bus_names)):
        dss.Circuit.SetActiveBusi(number)
        base_v[number] = 1e3 * dss.Bus.kVBase()

    primitives = _Primitives(dss, node_of_ref)
    bus, volts = np.array([bus_index[name.rpartition(".")[0]] for name in names]), phasors_v(dss)
    conductors = _conductors(dss, primitives, bus, volts)
    couplings = _couplings(dss, primitives)
    source_nodes: list[int] = []
    source_v: list[float] = []
    for _ in enabled(dss, "vsource"):
        phases = dss.CktElement.NumPhases()
        source_nodes += primitives.add()[0][:phases].tolist()
        source_v += [1e3 * float(dss.Properties.Value("basekv")) / (SQRT3 if phases > 1 else 1)] * phases
    return Elements(
        node_names=names,
        node_of_ref=node_of_ref,
        bus=bus,
        bus_names=bus_names,
        bus_base_v=base_v,
        phasor_v=volts,
        source_nodes=np.array(source_nodes, dtype=np.int64),
        source_v=np.array(source_v),
        conductors=conductors,
        couplings=couplings,
        admittance_s=primitives.assemble(len(names)),
    )


class _Primitives:
    """Collects elements' primitive admittance matrices, grouped by size."""

    def __init__(self, dss: Context, node_of_ref: Ints) -> None:
        self._element = dss.CktElement
        self._node_of_ref = node_of_ref
        self._groups: dict[int, list[tuple[Ints, Complexes]]] = defaultdict(list)

    def add(self) -> tuple[Ints, Complexes]:
        """Keep the active element's nodes and flat matrix, and return them."""
        nodes = self._node_of_ref[self._element.NodeRef()]
        matrix = np.array(self._element.YPrim(), dtype=float).view(complex)
        self._groups[len(nodes)].append((nodes, matrix))
        return nodes, matrix

    def assemble(self, size: int) -> csr_array:
        total = csr_array((size, size), dtype=complex)
        for width, group in self._groups.items():
            nodes = np.array([nodes for nodes, _ in group])
            values = np.array([matrix for _, matrix in group])
            rows, columns = np.tile(nodes, width), np.repeat(nodes, width, axis=1)
            keep = (rows != GROUND) & (columns != GROUND)
            total += coo_array((values[keep], (rows[keep], columns[keep])), shape=(size, size)).tocsr()
        return total


def _conductors(dss: Context, primitives: _Primitives, bus: Ints, volts: Complexes) -> Conductors:
    groups = defaultdict(list)
    more = dss.Lines.First()
    while more:
        nodes, matrix = primitives.add()
        line = not dss.Lines.IsSwitch()
        groups[len(nodes)].append((nodes, matrix, dss.Lines.Length() * line, int(dss.Lines.Units()), line))
        more = dss.Lines.Next()
    for kind in ("reactor", "capacitor", "fault"):
        for _ in enabled(dss, kind):
            nodes, matrix = primitives.add()
            if dss.CktElement.NumTerminals() == 2:
                groups[len(nodes)].append((nodes, matrix, 0.0, 0, False))

    none = np.empty(0, dtype=np.int64)
    parts = [(none.reshape(0, 2), none.astype(complex), none.astype(float), none, none.astype(bool))]
    for width, group in groups.items():
        nodes, matrices, length, unit, is_line = (np.array(column) for column in zip(*group, strict=True))
        count = width // 2
        series = -matrices.reshape(-1, width, width)[:, :count, count:]
        closed = np.abs(np.diagonal(series, axis1=1, axis2=2)) > 1e-9
        series = series + np.eye(count) * ~closed[:, None, :]
        try:
            impedance = np.linalg.inv(series)
        except np.linalg.LinAlgError:
            impedance = np.linalg.pinv(series)
        element, wire = np.nonzero(closed & (nodes[:, :count] != GROUND) & (nodes[:, count:] != GROUND))
        pairs = np.column_stack([nodes[element, wire], nodes[element, count + wire]])
        parts.append(
            (pairs, impedance[element, wire, wire], length[element], unit[element], is_line[element])
        )
    ends, ohm, length, unit, is_line = (np.concatenate(column) for column in zip(*parts, strict=True))
    # A line to another bus is a conductor even into a short circuit.
    keep = ~_is_shunt(ends, bus, volts) | (is_line & (bus[ends[:, 0]] != bus[ends[:, 1]]))
    return Conductors(ends[keep], ohm[keep], _length_km(length, unit, np.abs(ohm))[keep], is_line[keep])


def _is_shunt(ends: Ints, bus: Ints, volts: Complexes) -> Mask:
    """Whether most of a phase's voltage lies across a branch, as from a phase to a neutral or another."""
    highest_v = np.zeros(len(bus))
    np.maximum.at(highest_v, bus, np.abs(volts))
    return np.abs(volts[ends[:, 0]] - volts[ends[:, 1]]) > 0.5 * highest_v[bus[ends]].max(axis=1)


def _length_km(length: Floats, unit: Ints, ohm: Floats) -> Floats:
    """Lines that state no unit get the one that makes their impedance per kilometre most ordinary."""
    km_per_unit = _KM_PER_UNIT.copy()
    km_per_unit[0] = 1.0
    unstated = (unit == 0) & (length > 0)
    if unstated.any():
        implied_km = ohm[unstated].sum() / _TYPICAL_OHM_PER_KM / length[unstated].sum()
        candidates = _KM_PER_UNIT[1:6]
        km_per_unit[0] = candidates[np.argmin(np.abs(np.log(candidates / implied_km)))]
    return length * km_per_unit[unit]


def _words(dss: Context, name: str) -> list[str]:
    return dss.Properties.Value(name).strip("[]() ").replace(",", " ").split()


def _couplings(dss: Context, primitives: _Primitives) -> Couplings:
    ends, rated_v, taps, polyphase, impedance = [], [], [], [], []
    for kind in ("transformer", "autotrans"):
        for _ in enabled(dss, kind):
            flat, matrix = primitives.add()
            phases = dss.CktElement.NumPhases()
            kv, tap, kva, r, x = (
                [float(word) for word in _words(dss, name)]
                for name in ("kvs", "taps", "kvas", "%rs", "xscarray")
            )
            if kind == "autotrans":  # Its first terminal spans the series and the common winding together.
                tap[0] = (tap[0] * (kv[0] - kv[1]) + tap[1] * kv[1]) / kv[0]
            terminals = flat.reshape(len(kv), -1).tolist()
            closed = (np.abs(matrix[:: len(flat) + 1]) > 1e-11).reshape(len(kv), -1)
            windings = []
            for nodes, connection in zip(terminals, _words(dss, "conns"), strict=True):
                if connection.lower() == "delta":
                    finish = [
                        nodes[(phase + 1) % max(phases, 3 if phases > 1 else 2)] for phase in range(phases)
                    ]
                else:
                    finish = [nodes[phases] if kind == "transformer" else GROUND] * phases
                windings.append(list(zip(nodes, finish, strict=False)))
            volts = 1e3 / SQRT3 if phases > 1 else 1e3
            for other in range(1, len(kv)):
                for phase in range(phases):
                    if closed[0, phase] and closed[other, phase]:
                        ends.append((windings[0][phase], windings[other][phase]))
                        rated_v.append((volts * kv[0], volts * kv[other]))
                        taps.append((tap[0], tap[other]))
                        polyphase.append(phases > 1)
                        impedance.append(complex(r[0] + r[other], x[other - 1]) * 10 * phases / kva[0])
    return Couplings(
        ends=np.array(ends, dtype=np.int64).reshape(-1, 2, 2),
        rated_v=np.array(rated_v).reshape(-1, 2),
        tap=np.array(taps).reshape(-1, 2),
        polyphase=np.array(polyphase, dtype=bool),
        impedance_pu=np.array(impedance, dtype=complex),
    )
