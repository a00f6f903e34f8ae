"""The communication graph: who talks to whom."""

from dataclasses import dataclass

import numpy as np

from feedergym.envs.arrays import Ints, Mask
from feedergym.envs.comms.clusters import Clusters
from feedergym.envs.comms.stations import Stations

INSIDE = 0
"""A link between two stations of one cluster."""
BETWEEN = 1
"""A link between two leaders, which relays extremes and curtailment."""
SHARED = 2
"""A link that carries only the readings of a bus that two clusters share."""


@dataclass(frozen=True)
class Links:
    """Directed links; link ``l ^ 1`` is the reverse of link ``l``.

    Attributes:
        kind: `INSIDE`, `BETWEEN` or `SHARED`.
        slow: Whether it joins two leaders and so has the cluster-to-cluster delay.
    """

    sender: Ints
    receiver: Ints
    kind: Ints
    slow: Mask

    def __len__(self) -> int:
        return len(self.sender)

    def find(self, sender: Ints, receiver: Ints) -> Ints:
        """The link from each sender to each receiver, or -1."""
        keys, wanted = (self.sender << 32) + self.receiver, (sender << 32) + receiver
        order = np.argsort(keys)
        found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        return np.where(keys[found] == wanted, found, -1)


def connect(stations: Stations, clusters: Clusters, group: Ints, feeds: Ints) -> Links:
    """Link the stations.

    Args:
        group: (clusters,) Leaders relay only within their group.
        feeds: (pairs, 2) Stations of which one needs the other's readings for inference.
    """
    agents, leaders = stations.agents, len(clusters)
    sensors = np.arange(agents + leaders, len(stations))
    relaying = np.concatenate(
        [
            *(_ring(np.flatnonzero(stations.cluster[:agents] == k), agents + k) for k in range(leaders)),
            np.column_stack([sensors, agents + stations.cluster[sensors]]),
            agents + _backbone(clusters, group),
        ]
    )
    pairs, first = np.unique(np.sort(np.concatenate([relaying, feeds]), axis=1), axis=0, return_index=True)
    apart = stations.cluster[pairs[:, 0]] != stations.cluster[pairs[:, 1]]
    kind = np.where(apart, np.where(first < len(relaying), BETWEEN, SHARED), INSIDE)
    slow = ((pairs >= agents) & (pairs < agents + leaders)).all(axis=1)
    return Links(pairs.ravel(), pairs[:, ::-1].ravel(), kind.repeat(2), slow.repeat(2))


def _ring(agents: Ints, leader: int) -> Ints:
    """A ring, with chords that keep a large one a few hops wide, tied to the leader at two points."""
    count = len(agents)
    if not count:
        return np.empty((0, 2), dtype=np.int64)
    strides = 1 if count <= 6 else 2 if count <= 40 else 3
    pairs = [np.array([[agents[0], leader], [agents[count // 2], leader]])]
    if count > 1:
        pairs += [
            np.column_stack([agents, np.roll(agents, round(count ** (k / strides)))]) for k in range(strides)
        ]
    return np.concatenate(pairs)


def _backbone(clusters: Clusters, group: Ints) -> Ints:
    """Pairs of leaders: neighbours on the feeder, plus shortcuts.

    Neighbours alone form a tree that is dozens of hops long on a large feeder. So the middle cluster of the
    tree links to the middle of each part around it and of their parts, and so on down. That leaves a few
    hops between any two leaders, and other routes when a link fails.
    """
    near: list[set[int]] = [set() for _ in range(len(clusters))]
    pairs: list[tuple[int, int]] = []
    first_of_group: dict[int, int] = {}
    for cluster, above in enumerate(clusters.parent.tolist()):
        if above < 0 or group[above] != group[cluster]:
            above = first_of_group.setdefault(int(group[cluster]), cluster)
        if above != cluster:
            near[cluster].add(above)
            near[above].add(cluster)
            pairs.append((cluster, above))
    parts: list[tuple[int, tuple[int, ...]]] = [(start, ()) for start in first_of_group.values()]
    while parts:
        start, hubs = parts.pop()
        middle = _middle(near, start)
        pairs += [(middle, hub) for hub in hubs]
        for other in sorted(near[middle]):
            near[other].remove(middle)
            parts.append((other, (*hubs[-1:], middle)))
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def _middle(near: list[set[int]], start: int) -> int:
    """The vertex of a tree whose removal leaves no part larger than half."""
    order, above = [start], {start: -1}
    for vertex in order:
        for other in sorted(near[vertex] - {above[vertex]}):
            above[other] = vertex
            order.append(other)
    size = dict.fromkeys(order, 1)
    for vertex in order[:0:-1]:
        if 2 * size[vertex] > len(order):
            return vertex
        size[above[vertex]] += size[vertex]
    return start
