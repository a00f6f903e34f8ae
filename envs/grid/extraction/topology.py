"""The spanning forest of a circuit, and its division into substations, feeders and secondaries."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.grid.extraction.conductors import Conductors
from feedergym.envs.grid.extraction.elements import LOW_VOLTAGE_V, SQRT3, Elements
from feedergym.envs.grid.extraction.map_positions import map_positions
from feedergym.envs.grid.network import GROUND, Buses, Nodes

_TRANSMISSION_V = 40_000 / SQRT3
_BUSBAR_OHM = 0.02  # About 25 m of overhead line.


@dataclass(frozen=True)
class _Links:
    """Every connection between two live nodes, once in each direction; `ratio` is end over start, in pu."""

    start: Ints
    end: Ints
    impedance_pu: Complexes
    ratio: Floats
    length_km: Floats
    line: Mask
    direct: Mask


def build_topology(
    elements: Elements,
    wiring: Conductors,
    nominal_v: Floats,
    load_buses: Ints,
    coordinates: dict[str, tuple[float, float]],
) -> tuple[Nodes, Buses, int]:
    """The circuit's nodes and buses, and the number of loops that were opened to make a forest.

    Args:
        nominal_v: (nodes,) The line-to-neutral voltage that is 1 pu.
    """
    bus, count = elements.bus, len(elements.bus_names)
    links = _links(elements, wiring, nominal_v)
    sources = elements.source_nodes[wiring.live[elements.source_nodes]]

    start, end = bus[links.start], bus[links.end]
    phases = np.bincount(bus[wiring.live], minlength=count)
    # A branch that brings only some of a bus's phases is the last choice for feeding it.
    pair = np.unique(start * count + end, return_inverse=True)[1]
    brought = np.bincount(np.unique(pair * len(bus) + links.end) // len(bus))[pair]
    cost = np.abs(links.impedance_pu) + 1e3 * (phases[end] - brought)
    parent, order, via = _shortest_paths(count, start, end, cost, bus[sources])
    fed = via >= 0
    loops = len(np.unique((start * count + end)[start < end])) - int(fed.sum())
    length_km = np.append(links.length_km, 0.0)[via]
    in_tree = parent[end] == start
    line = fed.copy()
    line[end[in_tree & ~links.line]] = False
    line_ohm = np.append(np.abs(links.impedance_pu) * nominal_v[links.end] ** 2 / 1e6, 0)[via] * line
    loaded = np.isin(np.arange(count), load_buses)
    substation, secondary, feeder = _divide(parent, order, wiring.bus_base_v, line_ohm, loaded)

    # Each phase follows the buses' tree. It leaves it only where the parent bus does not carry that phase.
    cost = np.where(in_tree, np.where(links.direct, 1.0, 1e3), 1e7) - 0.5 * links.line
    node_parent, node_order, node_via = _shortest_paths(len(bus), links.start, links.end, cost, sources)
    used = node_parent[links.end] == links.start
    admittance_pu = np.zeros(len(bus), dtype=complex)
    np.add.at(admittance_pu, links.end[used], 1 / links.impedance_pu[used])
    log_ratio = np.append(np.log(links.ratio), 0.0)[node_via]
    line_to_line = (wiring.reference != GROUND) & wiring.live[wiring.reference]
    nodes = Nodes(
        names=elements.node_names,
        bus=bus,
        base_v=wiring.bus_base_v[bus],
        reference=wiring.reference,
        judged_base_v=nominal_v * np.where(line_to_line, SQRT3, 1),
        live=wiring.live,
        parent=node_parent,
        impedance_pu=np.divide(1, admittance_pu, out=np.zeros_like(admittance_pu), where=node_parent >= 0),
        ratio=np.exp(_path_sums(node_parent, node_order, log_ratio)),
        phasor_v=elements.phasor_v,
    )
    given = np.array([coordinates.get(name, (np.nan, np.nan)) for name in elements.bus_names], dtype=float)
    buses = Buses(
        names=elements.bus_names,
        xy_m=map_positions(given, parent, order, 1e3 * length_km),
        parent=parent,
        order=_supply_order(parent, order, bus, node_parent),
        distance_km=_path_sums(parent, order, length_km),
        phases=phases,
        substation=substation,
        secondary=secondary,
        feeder=feeder,
    )
    return nodes, buses, loops


def _links(elements: Elements, wiring: Conductors, base_v: Floats) -> _Links:
    conductors = elements.conductors
    live = wiring.live[conductors.ends].all(axis=1)
    metal, coupled = conductors.ends[live], len(wiring.links)
    ends = np.concatenate([metal, wiring.links])
    level_pu = np.concatenate([np.ones(metal.shape), wiring.link_v]) / base_v[ends]
    ratio = level_pu[:, 1] / level_pu[:, 0]
    impedance_pu = np.append(
        conductors.impedance_ohm[live] * 1e6 / base_v[metal[:, 1]] ** 2,
        elements.couplings.impedance_pu[wiring.link_coupling],
    )
    return _Links(
        start=np.append(ends[:, 0], ends[:, 1]),
        end=np.append(ends[:, 1], ends[:, 0]),
        impedance_pu=np.tile(np.where(impedance_pu == 0, 1e-12, impedance_pu), 2),
        ratio=np.append(ratio, 1 / ratio),
        length_km=np.tile(np.append(conductors.length_km[live], np.zeros(coupled)), 2),
        line=np.tile(np.append(conductors.line[live], np.zeros(coupled, dtype=bool)), 2),
        direct=np.tile(np.append(np.ones(len(metal), dtype=bool), wiring.link_direct), 2),
    )


def _shortest_paths(size: int, start: Ints, end: Ints, cost: Floats, roots: Ints) -> tuple[Ints, Ints, Ints]:
    """Each vertex's parent, the reached vertices from the roots outward, and the edge into each (or -1)."""
    by_cost = np.argsort(cost, kind="stable")
    keys, first = np.unique((start * size + end)[by_cost], return_index=True)
    edges = by_cost[first]
    # The small constant keeps every child strictly further away than its parent.
    ends = start[edges].astype(np.int32), end[edges].astype(np.int32)  # SciPy 1.14 takes no wider indices.
    graph = coo_array((cost[edges] + 1e-9, ends), shape=(size, size)).tocsr()
    distance, parent, _ = dijkstra(graph, indices=np.unique(roots), min_only=True, return_predecessors=True)
    parent = np.maximum(parent, -1).astype(np.int64)
    children = np.flatnonzero(parent >= 0)
    via = np.full(size, -1)
    via[children] = edges[np.searchsorted(keys, parent[children] * size + children)]
    return parent, np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()], via


def _supply_order(parent: Ints, order: Ints, bus: Ints, node_parent: Ints) -> Ints:
    """Reorder the buses so that each also follows any bus, other than its parent, that brings it a phase."""
    fed = np.flatnonzero(node_parent >= 0)
    start, end = bus[node_parent[fed]], bus[fed]
    aside = (start != parent[end]) & (start != end)
    if not aside.any():
        return order
    sorter = TopologicalSorter({child: [int(parent[child])] for child in order.tolist()})
    for supplier, child in zip(start[aside].tolist(), end[aside].tolist(), strict=True):
        sorter.add(child, supplier)
    try:
        return np.array([child for child in sorter.static_order() if child >= 0])
    except CycleError:  # Two phases run in opposite directions, so no order suits both.
        return order


def _path_sums(parent: Ints, order: Ints, values: Floats) -> Floats:
    sums, parents = [*values.tolist(), 0.0], parent.tolist()
    for vertex in order.tolist():
        sums[vertex] += sums[parents[vertex]]
    return np.array(sums[:-1])


def _divide(
    parent: Ints, order: Ints, base_v: Floats, line_ohm: Floats, loaded: Mask
) -> tuple[Mask, Mask, Ints]:
    """Mark substation and secondary buses, and number the feeders.

    A feeder starts at the first line that is neither a busbar nor sub-transmission, which is a line that
    leads to substation transformers and to no customer at its own voltage.
    """
    low = base_v <= LOW_VOLTAGE_V
    steps_down = (parent >= 0) & (base_v < 0.8 * base_v[parent])
    service = steps_down & low & ~low[parent]
    children = order[parent[order] >= 0]
    pairs = list(zip(children.tolist(), parent[children].tolist(), strict=True))

    # What lies at or beyond each bus: at its own voltage, customers and substations; at any, load.
    customers, stations, load = loaded.copy(), np.zeros_like(loaded), loaded.copy()
    for bus, above in reversed(pairs):
        load[above] |= load[bus]
        if service[bus]:
            customers[above] = True
        elif steps_down[bus]:
            stations[above] = True
        else:
            customers[above] |= customers[bus]
            stations[above] |= stations[bus]
    transmission = ~low & stations & (~customers | (base_v > _TRANSMISSION_V))
    distributes = (line_ohm > 0) & ~transmission
    # Without medium-voltage lines, the transformer to low voltage is the substation's own.
    has_primary = bool((distributes & ~low & (line_ohm > _BUSBAR_OHM)).any())

    head = np.full(len(parent), -1)
    secondary = np.zeros_like(loaded)
    busbar_ohm = np.zeros(len(parent))
    for bus, above in pairs:
        secondary[bus] = low[bus] and (
            secondary[above] or (service[bus] and (has_primary or head[above] >= 0))
        )
        if head[above] >= 0:
            head[bus] = head[above]
            continue
        busbar_ohm[bus] = busbar_ohm[above] + line_ohm[bus] * distributes[bus]
        if secondary[bus] or (
            distributes[bus] and (low[bus] or loaded[bus] or busbar_ohm[bus] > _BUSBAR_OHM)
        ):
            head[bus] = bus

    # Where no line leads to a customer, feeders start at the first loaded buses, or else at the last buses.
    if not (loaded & (head >= 0)).any() and (loaded[order].any() or (head < 0).all()):
        starts = loaded if loaded[order].any() else ~np.isin(np.arange(len(parent)), parent)
        for bus in order.tolist():
            if parent[bus] >= 0 and head[parent[bus]] >= 0:
                head[bus] = head[parent[bus]]
            elif starts[bus]:
                head[bus] = bus

    substation = np.zeros_like(loaded)
    substation[order] = head[order] < 0
    # Station service and lines without load are no feeders of their own: they join one from the same bus.
    heads = np.unique(head[head >= 0])
    real = heads[load[heads] & ~secondary[heads]]
    real = real if len(real) else heads
    number = np.full(len(parent) + 1, -1)
    at_bus = dict(zip(parent[real].tolist(), range(len(real)), strict=True))
    number[heads] = [at_bus.get(above, 0) for above in parent[heads].tolist()]
    number[real] = np.arange(len(real))
    return substation, secondary, number[head]
