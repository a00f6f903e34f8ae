"""Tells phases from neutrals and dead nodes, and finds how each node's voltage is to be judged."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.grid.extraction.elements import SQRT3, Elements
from feedergym.envs.grid.network import GROUND

_NEUTRAL_SHARE = 0.25  # A terminal with less than this share of its partner's voltage is a neutral.
_BASE_TOLERANCE = 0.1  # Further than this from the supply's rating, a voltage base is suspect.


@dataclass(frozen=True)
class Conductors:
    """The role of each node, and the transformers as links from phase to phase.

    Attributes:
        bus_base_v: The model's line-to-neutral bases, mended where missing or wrong.
        rebased: The energised buses whose base was mended.
        zone: (buses,) A number that buses share if metal joins them.
        supply_v: (buses,) Line-to-neutral rating of the winding or source that supplies the zone.
        links: (links, 2) Live nodes that a transformer joins.
        link_v: (links, 2) Line-to-neutral voltage at each end when the windings have their tapped rating.
        link_coupling: Index into the circuit's couplings.
        link_direct: Whether the link joins the starts of two windings, and so the same phase.
    """

    live: Mask
    reference: Ints
    bus_base_v: Floats
    rebased: Ints
    zone: Ints
    supply_v: Floats
    links: Ints
    link_v: Floats
    link_coupling: Ints
    link_direct: Mask


def trace_wiring(elements: Elements, load_legs: Ints) -> Conductors:
    """Interpret a circuit, given the (legs, 2) nodes across which its loads connect."""
    size, bus, couplings = len(elements.bus), elements.bus, elements.couplings
    # Node arrays carry one more entry here, so that GROUND indexes it.
    volts = np.append(np.abs(elements.phasor_v), 0.0)
    wire = _components(size + 1, elements.conductors.ends)
    load_neutrals = _low_ends(load_legs, volts)
    neutral = np.isin(wire, wire[np.append(_low_ends(couplings.ends.reshape(-1, 2), volts), load_neutrals)])
    neutral[GROUND] = True
    # The star point of an ungrounded wye winding is a neutral too, but nothing returns through it.
    returns = neutral & ((np.bincount(wire)[wire] > 1) | np.isin(wire, wire[load_neutrals]))
    returns[GROUND] = True

    ends = np.where(neutral[couplings.ends[..., :1]], couplings.ends[..., ::-1], couplings.ends)
    returns[_centre_taps(ends, neutral, elements.phasor_v)] = True
    across_phases = ~neutral[ends[..., 1]]
    rated_v = couplings.rated_v / np.where(across_phases & ~couplings.polyphase[:, None], SQRT3, 1)
    finishes = np.where(across_phases, ends[..., 1], ends[..., 0])
    second = np.flatnonzero(across_phases.any(axis=1) & ~couplings.polyphase)
    links = np.concatenate([ends[..., 0], finishes[second]])
    coupling = np.concatenate([np.arange(len(ends)), second])
    direct = np.arange(len(links)) < len(ends)

    edges = np.concatenate([elements.conductors.ends, links])
    island = _components(size + 1, edges[~neutral[edges].any(axis=1)])
    live = np.isin(island, island[elements.source_nodes]) & ~neutral & (volts > 1e-3)
    keep = live[links].all(axis=1)

    # A zone is a part of the network that is joined by metal, so it has one voltage and one earthing.
    metal = elements.conductors.ends[live[elements.conductors.ends].all(axis=1)]
    zone = _components(len(elements.bus_names), bus[metal])
    table = phase_table(bus, live[:size], len(zone))
    starts = ends[..., 0]
    grounded = np.zeros(zone.max() + 1, dtype=bool)
    grounded[zone[bus[starts[live[starts] & returns[ends[..., 1]]]]]] = True
    grounded[zone[bus[elements.source_nodes]]] = True
    # A centre-tapped delta is grounded, but its high leg stands at 1.73 times the others' voltage.
    three = table[table[:, 2] != GROUND]
    sides = np.abs(elements.phasor_v[three] - elements.phasor_v[np.roll(three, 1, axis=1)])
    high_leg = (volts[three].max(axis=1) > 1.5 * volts[three].min(axis=1)) & (
        sides.max(axis=1) < 1.15 * sides.min(axis=1)
    )
    grounded[zone[bus[three[high_leg, 0]]]] = False

    bus_neutral = np.full(len(zone), GROUND)
    bus_neutral[bus[returns[:size]]] = np.flatnonzero(returns[:size])
    reference = np.where(live[:size], bus_neutral[bus], GROUND)
    phases = (table != GROUND).sum(axis=1)
    row, column = np.nonzero((table != GROUND) & (~grounded[zone] & (phases > 1))[:, None])
    reference[table[row, column]] = table[row, (column + 1) % phases[row]]

    judged_v = np.abs(elements.phasor_v - np.append(elements.phasor_v, 0)[reference])
    judged_v /= np.where(live[reference], SQRT3, 1)
    supply = np.append(starts[live[starts]], elements.source_nodes)
    supply_v = np.append(rated_v[live[starts]], elements.source_v)
    nominal_v, highest_v = _zone_ratings(zone[bus], judged_v * live[:size], supply, supply_v)
    base_v, rebased = _mend_bases(elements.bus_base_v, nominal_v[zone], highest_v[zone])
    return Conductors(
        live=live[:size],
        reference=reference,
        bus_base_v=base_v,
        rebased=np.flatnonzero(rebased & (phases > 0)),
        zone=zone,
        supply_v=nominal_v[zone],
        links=links[keep],
        link_v=(rated_v * couplings.tap)[coupling[keep]],
        link_coupling=coupling[keep],
        link_direct=direct[keep],
    )


def phase_table(bus: Ints, live: Mask, buses: int) -> Ints:
    """(buses, 3) Each bus's first three live nodes, padded with `GROUND`."""
    nodes = np.flatnonzero(live)
    nodes = nodes[np.argsort(bus[nodes], kind="stable")]
    column = np.arange(len(nodes)) - np.searchsorted(bus[nodes], bus[nodes])
    table = np.full((buses, 3), GROUND)
    table[bus[nodes[column < 3]], column[column < 3]] = nodes[column < 3]
    return table


def _components(size: int, edges: Ints) -> Ints:
    graph = coo_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _low_ends(pairs: Ints, volts: Floats) -> Ints:
    return pairs[volts[pairs] < _NEUTRAL_SHARE * volts[pairs[:, ::-1]]]


def _centre_taps(ends: Ints, neutral: Mask, phasor_v: Complexes) -> Ints:
    """The neutrals between two windings in antiphase. Their phases are judged to them, loaded or not."""
    start, tap = np.unique(ends[neutral[ends[..., 1]] & (ends[..., 1] != GROUND)], axis=0).T
    total_v = np.zeros(len(phasor_v), dtype=complex)
    np.add.at(total_v, tap, phasor_v[start] - phasor_v[tap])
    halves = np.bincount(tap)[tap] == 2
    return tap[halves & (np.abs(total_v[tap]) < 0.5 * np.abs(phasor_v[start] - phasor_v[tap]))]


def _zone_ratings(zone: Ints, volts: Floats, supply: Ints, supply_v: Floats) -> tuple[Floats, Floats]:
    """Each zone's highest voltage, preceded by the rating of its winding or source that is nearest to it."""
    highest_v = np.zeros(len(zone) + 1)
    np.maximum.at(highest_v, zone, volts)
    worst_first = np.argsort(-np.abs(supply_v - highest_v[zone[supply]]), kind="stable")
    nominal_v = highest_v.copy()
    nominal_v[zone[supply[worst_first]]] = supply_v[worst_first]
    return nominal_v, highest_v


def _mend_bases(base_v: Floats, nominal_v: Floats, highest_v: Floats) -> tuple[Floats, Mask]:
    """A base is wrong if it is far from the rating, and the solved voltage sides with the rating."""
    far = np.abs(base_v - nominal_v) > _BASE_TOLERANCE * nominal_v
    wrong = (base_v <= 0) | (far & (np.abs(highest_v - nominal_v) < np.abs(highest_v - base_v)))
    mended = np.where(wrong, nominal_v, base_v)
    return np.where(mended > 0, mended, nominal_v.max()), wrong
