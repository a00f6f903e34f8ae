"""A feeder as plain arrays, which is all that code outside this folder sees of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask

GROUND = -1
"""Stands for ground where a node index is expected."""
KINDS = "pv", "battery", "regulator", "capacitor"
"""The kinds of agent."""


@dataclass(frozen=True)
class Ports:
    """Where devices connect. A device has one to three legs, which share its power equally.

    Single-phase: one leg from a phase to ground, to a neutral or to another phase. Split-phase: one leg
    across both halves of the winding. Three-phase: three legs, in wye or delta.

    Attributes:
        bus: (devices,) Bus index.
        legs: (devices,) Number of legs.
        positive: (devices, 3) Node at which each leg injects; `GROUND` past the last leg.
        negative: (devices, 3) Node through which the current returns, or `GROUND`.
    """

    bus: Ints
    legs: Ints
    positive: Ints
    negative: Ints

    def __len__(self) -> int:
        return len(self.bus)

    def take(self, indices: Ints) -> "Ports":
        """The ports at these indices."""
        return Ports(self.bus[indices], self.legs[indices], self.positive[indices], self.negative[indices])


class InverterLimits(NamedTuple):
    """What a model states about a PV system besides its rating. The defaults limit nothing.

    Attributes:
        max_kw: The most real power that it delivers.
        cut_in_kw, cut_out_kw: It starts when the array gives the first, and stops below the second.
        efficiency: Points of its efficiency against the array's power over the rating.
        inject_kvar, absorb_kvar: The most reactive power that it delivers, and that it absorbs.
        no_vars_below_kw: Below this real power it has no reactive power.
        full_vars_from_kw: Below this real power, both reactive limits shrink in proportion to it.
        vars_need_power: Whether it has no reactive power while it has cut out.
    """

    max_kw: float = math.inf
    cut_in_kw: float = 0.0
    cut_out_kw: float = 0.0
    efficiency: tuple[tuple[float, float], ...] = ()
    inject_kvar: float = math.inf
    absorb_kvar: float = math.inf
    no_vars_below_kw: float = 0.0
    full_vars_from_kw: float = 0.0
    vars_need_power: bool = False


@dataclass(frozen=True)
class Inverters:
    """Solar inverters: names, ports, apparent-power ratings and the arrays' output in full sun.

    Attributes:
        kinds: If any is not solar, each one's kind, in the order of `KINDS`. Those have no peak power.
        limits: By name, of those that have any besides their rating.
        unused_properties: By name, what the model sets on its own PV systems that has no effect here.
    """

    names: tuple[str, ...]
    ports: Ports
    rating_kva: Floats
    peak_kw: Floats
    limits: Mapping[str, InverterLimits] | None = None
    unused_properties: Mapping[str, tuple[str, ...]] | None = None
    kinds: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    @property
    def agent_kinds(self) -> tuple[str, ...]:
        """Each one's kind."""
        return self.kinds or ("pv",) * len(self)

    def of_kind(self, kind: str) -> slice:
        """The agents of one kind."""
        first = sum(map(self.agent_kinds.count, KINDS[: KINDS.index(kind)]))
        return slice(first, first + self.agent_kinds.count(kind))

    def are(self, kind: str) -> Floats:
        """(agents,) 1 for those of this kind, and 0 for the others."""
        flags = np.zeros(len(self))
        flags[self.of_kind(kind)] = 1
        return flags


@dataclass(frozen=True)
class Nodes:
    """Conductors at buses, in the order of every voltage array.

    A node's *judged* voltage, the one held to limits, is ``|V[node] - V[reference]| / judged_base_v``.

    Attributes:
        names: Lower case, as OpenDSS names them (``"650.1"``).
        bus: Bus index.
        base_v: OpenDSS's line-to-neutral base.
        reference: `GROUND`; the bus's neutral; or, in an ungrounded system, the next phase.
        judged_base_v: `base_v`, or the line-to-line base where the reference is another phase.
        live: Whether this is an energised phase conductor, rather than a neutral or a dead node.
        parent: The live node on the parent bus that feeds this one; -1 at a source and where not live.
            Where the parent bus lacks the phase, it is on the neighbouring bus that brings it.
        impedance_pu: Series impedance from the parent, on 1 MVA a phase.
        ratio: Per-unit voltage relative to the source from turns ratios and taps alone.
        phasor_v: Voltage to ground in the settled base case.
    """

    names: tuple[str, ...]
    bus: Ints
    base_v: Floats
    reference: Ints
    judged_base_v: Floats
    live: Mask
    parent: Ints
    impedance_pu: Complexes
    ratio: Floats
    phasor_v: Complexes

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Buses:
    """Buses and their spanning forest: one tree a source, loops opened at their electrically far end.

    Attributes:
        names: Lower case.
        xy_m: (buses, 2) Map position in metres, laid out from the topology where the model has none.
        parent: Bus towards the source; -1 at a source and at dead buses.
        order: The energised buses, each after its parent.
        distance_km: Line length from the source.
        phases: Number of live nodes.
        substation: Whether the bus lies before the feeder's first line: source, transformer, regulator.
        secondary: Whether the bus lies behind a service transformer.
        feeder: Index of the feeder, counted where lines leave a substation; -1 in a substation or dead.
    """

    names: tuple[str, ...]
    xy_m: Floats
    parent: Ints
    order: Ints
    distance_km: Floats
    phases: Ints
    substation: Mask
    secondary: Mask
    feeder: Ints

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Loads:
    """The enabled loads, with their power as the model states it (``LoadMult`` included).

    Attributes:
        ports: How an inverter at each customer would connect.
        shape: Index into `shapes` of the load's own daily, yearly or duty shape, or -1.
        shapes: Each shape's interval in seconds and its multipliers of `kw`.
    """

    names: tuple[str, ...]
    ports: Ports
    kw: Floats
    kvar: Floats
    shape: Ints
    shapes: tuple[tuple[float, Floats], ...]

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Network:
    """A solved feeder.

    Attributes:
        pv: The model's own enabled PV systems.
        regulator_buses: (regulators, 2) Input and output bus of each controlled transformer.
        element_counts: Enabled elements by lower-case OpenDSS class.
        loops: Number of branches left out of the spanning forest.
        admittance_s: (nodes, nodes) Admittance matrix of the passive network and the source impedances.
    """

    name: str
    frequency_hz: float
    nodes: Nodes
    buses: Buses
    loads: Loads
    pv: Inverters
    regulator_buses: Ints
    element_counts: dict[str, int]
    loops: int
    admittance_s: csr_array = field(default_factory=lambda: csr_array((0, 0)), repr=False, compare=False)


def judged_voltage_pu(nodes: Nodes, phasors: Complexes) -> Floats:
    """The voltages that are held to limits, from (..., nodes) voltages to ground in volts."""
    reference = np.where(nodes.reference == GROUND, 0, phasors[..., nodes.reference])
    return np.abs(phasors - reference) / nodes.judged_base_v
