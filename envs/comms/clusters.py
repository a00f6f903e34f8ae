"""Partition of a feeder into connected clusters that overlap at their boundaries."""

import heapq
from dataclasses import dataclass

import numpy as np

from feedergym.envs.arrays import Ints
from feedergym.envs.errors import InputError
from feedergym.envs.grid.network import Buses
from feedergym.envs.suggestions import indices_of


@dataclass(frozen=True)
class Clusters:
    """Subtrees of the feeder. A cluster's head also belongs to the cluster above it: that is the overlap.

    Attributes:
        head: (clusters,) The bus nearest the source.
        parent: (clusters,) The cluster above, or -1 at the start of a feeder.
        owner: (buses,) The cluster that answers for each bus; -1 in a substation and where dead.
    """

    head: Ints
    parent: Ints
    owner: Ints

    def __len__(self) -> int:
        return len(self.head)

    def members(self, cluster: int) -> Ints:
        """The cluster's buses, those that it shares with the clusters below included."""
        return np.union1d(np.flatnonzero(self.owner == cluster), self.head[self.parent == cluster])


def partition(buses: Buses, request: int | tuple[tuple[str, ...], ...] | None) -> Clusters:
    """Clusters by number, by the user's lists of buses, or (`None`) as many as suits the feeder's size."""
    order = buses.order[~buses.substation[buses.order]]
    if not len(order):
        raise InputError(
            "The circuit has no energised bus past its substation. Check its lines and switches."
        )
    above = buses.parent[order]
    roots = order[(above < 0) | buses.substation[above]].tolist()
    if isinstance(request, tuple):
        return _from_heads(buses, order, _listed_heads(buses, order, request))
    most = len(np.union1d(roots, order[~buses.secondary[order]]))
    count = min(max(round(np.sqrt(len(order)) / 2.5), len(roots)), most) if request is None else request
    if not len(roots) <= count <= most:
        raise InputError(
            f"communication.clusters is {count}, but this circuit takes from {len(roots)} (one a feeder) "
            f"to {most} (one a primary bus)."
        )
    heads = set(_balanced_heads(buses, order, roots, count))
    return _from_heads(buses, order, [bus for bus in order.tolist() if bus in heads])


def _from_heads(buses: Buses, order: Ints, heads: list[int]) -> Clusters:
    owner = [-1] * (len(buses) + 1)  # The extra entry answers for the parent -1.
    for cluster, head in enumerate(heads):
        owner[head] = cluster
    parent = buses.parent.tolist()
    for bus in order.tolist():
        if owner[bus] < 0:
            owner[bus] = owner[parent[bus]]
    return Clusters(np.array(heads), np.array([owner[parent[head]] for head in heads]), np.array(owner[:-1]))


def _balanced_heads(buses: Buses, order: Ints, roots: list[int], count: int) -> list[int]:
    """Halve the cluster with the most nodes, at a primary bus, until there are enough."""
    parent, phases, secondary = buses.parent.tolist(), buses.phases.tolist(), buses.secondary.tolist()
    owner = _from_heads(buses, order, roots).owner[order]
    pieces = [order[owner == cluster].tolist() for cluster in range(len(roots))]
    queue = [(-sum(phases[bus] for bus in piece), piece) for piece in pieces]
    heapq.heapify(queue)
    heads = list(roots)
    while len(heads) < count:
        size, piece = heapq.heappop(queue)
        below = {bus: phases[bus] for bus in piece}
        for bus in piece[:0:-1]:
            below[parent[bus]] += below[bus]
        cuts = [(abs(2 * below[bus] + size), bus) for bus in piece[1:] if not secondary[bus]]
        if not cuts:
            continue
        head = min(cuts)[1]
        inside = {head}
        for bus in piece:
            if parent[bus] in inside:
                inside.add(bus)
        heapq.heappush(queue, (-below[head], [bus for bus in piece if bus in inside]))
        heapq.heappush(queue, (size + below[head], [bus for bus in piece if bus not in inside]))
        heads.append(head)
    return heads


def _listed_heads(buses: Buses, order: Ints, lists: tuple[tuple[str, ...], ...]) -> list[int]:
    rank = np.full(len(buses), -1)
    rank[order] = np.arange(len(order))
    groups = []
    for cluster, names in enumerate(lists):
        group = indices_of(names, buses.names, "bus", f"communication.clusters[{cluster}]")
        group = group[rank[group] >= 0]
        if not len(group):
            raise InputError(f"communication.clusters[{cluster}] needs an energised bus past the substation.")
        groups.append(group)
    heads = [int(group[rank[group].argmin()]) for group in groups]
    if len(set(heads)) < len(heads):
        twice = next(head for head in heads if heads.count(head) > 1)
        raise InputError(f"Two of communication.clusters start at bus {buses.names[twice]!r}. Merge them.")
    clusters = _from_heads(buses, order, heads)
    uncovered = order[clusters.owner[order] < 0]
    if len(uncovered):
        raise InputError(f"Bus {buses.names[uncovered[0]]!r} is in none of communication.clusters. Add it.")
    for cluster, group in enumerate(groups):
        apart = np.setdiff1d(group, clusters.members(cluster))
        if len(apart):
            raise InputError(
                f"communication.clusters[{cluster}] is not connected: bus {buses.names[apart[0]]!r} is not "
                f"reached from {buses.names[heads[cluster]]!r} without crossing another cluster. "
                "Move the bus, or list the bus where the two branches meet."
            )
    return heads
