"""A circuit as the read-only arrays that the batched kernels work on.

With Y the admittance matrix of the linear elements, A the legs' incidence matrix, u = A'V their voltages
and i(u) their currents, the power flow is ``Y V = I_source - A i(u)``. For any constant slopes D,

    (Y + A D A') V = I_source + A (D u - i(u))

has the same solutions. Iterating on it converges the faster, the closer D is to di/du.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feedergym.envs.arrays import Complexes, Floats, Indices, Ints, Mask, indices
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.engines.batched.controls.reading import read_switched
from feedergym.envs.grid.engines.batched.controls.timeline import Controls
from feedergym.envs.grid.engines.batched.equations import (
    FIXED,
    INVERTER,
    LOAD,
    Equations,
    Unsupported,
    read_elements,
)
from feedergym.envs.grid.engines.batched.load_models import any_jumps
from feedergym.envs.grid.engines.batched.sparse_lu import Elimination, Sweeps
from feedergym.envs.grid.engines.batched.terms import Sums, parts
from feedergym.envs.grid.engines.batched.trailing import Changes, Pattern
from feedergym.envs.grid.engines.switchgear import Switchgear
from feedergym.envs.grid.network import GROUND


class Legs(NamedTuple):
    """The energised legs.

    Attributes:
        ends: (legs, 2) Positive and negative slot.
        curve_start: The legs from ``curve_start[k]`` to ``curve_start[k + 1]`` follow row k of `curves`.
        per_v2: One over the squared rated voltage.
        nominal_s: (legs, 2) P and Q over the squared rated voltage, for a unit of what drives the leg.
    """

    ends: Indices
    curve_start: Indices
    curves: Floats
    per_v2: Floats
    nominal_s: Floats
    driver: Ints
    column: Ints


class Outputs(NamedTuple):
    """How results follow from the slots' voltages.

    Attributes:
        ends: (nodes, 2) Slot of each node, and of its reference.
        per_v: One over each node's judged base.
        shunt_ends: (entries, 2) Row and column slot of the sources' and shunts' matrix.
        shunt_s: (entries, 2) Its real and imaginary parts.
    """

    ends: Indices
    per_v: Floats
    shunt_ends: Indices
    shunt_s: Floats


class Attempt(NamedTuple):
    """One choice of D.

    Attributes:
        slope_s: (legs, 2) D, real and imaginary.
        factors: (entries, 2) The sweeps' factors.
        trailing_s: (entries, 2) What they leave of the trailing block, with devices as they were settled.
        accelerated: Whether to extrapolate from the last iterates.
    """

    slope_s: Floats
    factors: Floats
    trailing_s: Floats
    accelerated: bool


class Switching(NamedTuple):
    """How the equations and the controls' probes follow from the settings of the `Switchgear`."""

    term_start: Indices
    regulators: int
    pattern: Pattern
    changes: Changes
    probes: Sums


class Model(NamedTuple):
    """Everything that episodes share.

    Attributes:
        attempts: Tried in turn, until one converges.
        start_v: (legs, 2) Real and imaginary leg voltages from which an episode starts.
        settled_v: The nodes' phasors there, and `settled_pu` their judged voltages.
        slots: Their number. The last is ground and the one before it the 1 V vertex.
        rounding_kw: How far rounding alone can move the losses, OpenDSS's too. Tiny impedances raise it.
    """

    legs: Legs
    sweeps: Sweeps
    outputs: Outputs
    attempts: tuple[Attempt, ...]
    start_v: Floats
    settled_v: Complexes
    settled_pu: Floats
    slots: int
    rounding_kw: float
    switchgear: Switchgear
    controls: Controls
    switching: Switching


def leg_voltages(legs: Legs, outputs: Outputs, phasor_v: Complexes) -> Complexes:
    """The voltage across each leg, from the nodes' voltages to ground."""
    by_slot = np.zeros(len(phasor_v) + 2, complex)
    by_slot[outputs.ends[:, 0]] = phasor_v
    return by_slot[legs.ends[:, 0]] - by_slot[legs.ends[:, 1]]


def _energised(elements: Equations, switched_at: Ints) -> Mask:
    """The nodes that some source reaches, or would with a capacitor closed."""
    size = len(elements.source_a)
    pairs = [(leg.positive, leg.negative) for leg in elements.legs if GROUND not in leg[:2]]
    ends = np.r_[np.array(pairs, np.int64).reshape(-1, 2), switched_at]
    links = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(size, size))
    _, island = connected_components(abs(elements.series_s) + abs(elements.shunt_s) + links, directed=False)
    return np.isin(island, island[elements.source_a != 0])


def _slopes(legs: Legs, load_scale: float) -> list[tuple[Complexes, bool]]:
    """The choices of D in the order to try them, and whether to accelerate each."""
    load_s, fixed_s = ((legs.nominal_s @ [1, -1j]) * (legs.driver == driver) for driver in (LOAD, FIXED))
    settled_s = load_s * (load_scale or 1.0)
    # Loads as impedances hold further from the settled case, and larger ones right into a collapse.
    fallbacks = [(load_s * max(load_scale, 1.0) * factor, False) for factor in (1, 4)]
    if len(load_s) and any_jumps(legs.curves):
        # A load can then rest on either side of its jump. OpenDSS's own steps lead to OpenDSS's side.
        own_s = settled_s + fixed_s
        return [(own_s, False), *(each for each in fallbacks if not np.array_equal(each[0], own_s))]
    # A constant-power load has no slope in u (only in its conjugate) until it leaves its voltage band,
    # and its admittance beyond. Half serves both.
    return [(settled_s / 2, True), *fallbacks]


def build_model(circuit: Circuit) -> Model:
    """Extract, order and factorise a circuit."""
    elements, nodes = read_elements(circuit), circuit.network.nodes
    switched = read_switched(circuit)
    live = _energised(elements, switched.at)
    size = int(live.sum())
    one, ground = size, size + 1
    vertex = np.r_[np.where(live, np.cumsum(live) - 1, ground), ground]  # `GROUND` indexes the last.

    def entries(matrix: sparse.coo_array) -> tuple[Ints, Complexes]:
        keep = live[matrix.row]
        return vertex[np.c_[matrix.row, matrix.col][keep]], matrix.data[keep]

    series_at, series_s = entries(elements.series_s)
    shunt_at, shunt_s = entries(elements.shunt_s)
    fed = np.flatnonzero(elements.source_a)
    shunt_at = np.r_[shunt_at, np.c_[vertex[fed], np.full(len(fed), one)]]
    shunt_s = np.r_[shunt_s, -elements.source_a[fed]]

    found = [leg for leg in elements.legs if vertex[leg.positive] != vertex[leg.negative]]
    ends = vertex[np.array([leg[:2] for leg in found], np.int64).reshape(-1, 2)]
    stamp_at = np.r_[ends[:, [0, 0]], ends[:, [1, 1]], ends, ends[:, ::-1]]
    stamped = (stamp_at != ground).all(axis=1)
    changed = live[switched.at[:, 0]]
    changed_at = vertex[switched.at[changed]]
    at = np.r_[series_at, shunt_at, stamp_at[stamped], changed_at]
    probed = vertex[[node for probe in switched.probes for node, _, _ in probe]]
    kept, trails = (np.isin(np.arange(size), each) for each in (np.r_[ends.ravel(), probed], changed_at))
    elimination = Elimination(at[:, 0], at[:, 1], kept, trails)
    slot = elimination.slot.astype(np.uint32)

    row_of = {curve: row for row, curve in enumerate(dict.fromkeys(leg.curve for leg in found))}
    curve = np.array([row_of[leg.curve] for leg in found], np.int64)
    order = np.lexsort((slot[ends[:, 0]], ends[:, 1] == ground, curve))  # Like legs take like branches.
    found, ends = [found[k] for k in order], ends[order]
    per_v2 = np.array([leg.rated_v**-2 for leg in found])
    legs = Legs(
        ends=slot[ends],
        curve_start=indices(np.r_[0, np.bincount(curve).cumsum()]),
        curves=np.array(list(row_of), ndmin=2),
        per_v2=per_v2,
        nominal_s=parts(np.array([leg.power_va for leg in found], complex) * per_v2),
        driver=np.array([leg.driver for leg in found], np.int64),
        column=np.array([leg.column for leg in found], np.int64),
    )
    inverter = legs.driver == INVERTER
    legs.nominal_s[inverter, 1] = legs.nominal_s[inverter, 0]
    judged = np.c_[np.arange(len(nodes)), nodes.reference]
    per_v = 1 / np.where(nodes.judged_base_v > 0, nodes.judged_base_v, 1.0)
    outputs = Outputs(slot[vertex[judged]], per_v, slot[shunt_at], parts(shunt_s))
    start_v = leg_voltages(legs, outputs, np.where(live, nodes.phasor_v, 0))

    def attempt(slope_s: Complexes, accelerated: bool) -> Attempt:
        own = slope_s[np.argsort(order)]
        settled_s = np.r_[series_s, shunt_s, np.r_[own, own, -own, -own][stamped], np.zeros(len(changed_at))]
        factors, trailing_s = elimination.factorise(settled_s)
        return Attempt(parts(slope_s), parts(factors), parts(trailing_s), accelerated)

    attempts = tuple(attempt(*choice) for choice in _slopes(legs, circuit.load_scale))
    attempts = tuple(each for each in attempts if np.isfinite(each.factors).all())
    if not attempts:
        raise Unsupported("its admittance matrix is singular: a part of it has no path to ground")
    settled_pu = np.abs(nodes.phasor_v - np.r_[nodes.phasor_v, 0][nodes.reference]) * per_v
    magnitude_v = np.abs(nodes.phasor_v)
    rounding_kw = (
        1e-2 * np.finfo(float).eps * magnitude_v @ (abs(elements.series_s + elements.shunt_s) @ magnitude_v)
    )
    entry = elimination.trailing_entries(slice(len(at) - len(changed_at), None))
    switching = Switching(
        indices(switched.term_start),
        switched.switchgear.regulators,
        elimination.pattern,
        Changes(indices(entry), indices(switched.term[changed]), parts(switched.constant[changed])),
        Sums.of(switched.probes, elimination.slot[vertex]),
    )
    return Model(
        legs,
        elimination.sweeps,
        outputs,
        attempts,
        parts(start_v),
        nodes.phasor_v,
        settled_pu,
        size + 2,
        rounding_kw,
        switched.switchgear,
        switched.controls,
        switching,
    )
