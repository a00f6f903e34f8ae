"""Delays, outages, and the tree along which extremes are relayed at each moment."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from feedergym.envs.arrays import Floats, Indices, Ints, Mask, indices
from feedergym.envs.comms.clusters import Clusters
from feedergym.envs.comms.links import SHARED, Links
from feedergym.envs.comms.settings import Communication, Outage
from feedergym.envs.comms.stations import Stations
from feedergym.envs.errors import InputError
from feedergym.envs.suggestions import indices_of


class Timing(NamedTuple):
    """Delays in whole ticks (divisions of a step) and steps, for a fast and for a slow link."""

    ticks_per_step: int
    fast_ticks: int
    slow_ticks: int
    fast_steps: int
    slow_steps: int
    timeout_steps: int

    def ticks_of(self, links: Links) -> Ints:
        """Each link's delay in ticks."""
        return np.where(links.slow, self.slow_ticks, self.fast_ticks)

    def steps_of(self, links: Links) -> Ints:
        """Each link's delay in steps."""
        return np.where(links.slow, self.slow_steps, self.fast_steps)


class Routes(NamedTuple):
    """The state of the graph in each epoch, a stretch of steps in which no link comes or goes.

    Attributes:
        first_step: (epochs,)
        up: (epochs, links) Whether the link delivers.
        relays: (epochs, links) Whether it is in the relay tree.
        start, incoming: Station *s* hears the relay links ``incoming[e, start[e, s]:start[e, s + 1]]``.
        schedule: (epochs, relay links, 3) See `_schedule`.
        reach_steps: (stations,) Longest delay from any station to this one when all links are up.
        rerouting: (changes, 2) First and last step in which a new tree has not yet delivered everything.
    """

    first_step: Ints
    up: Mask
    relays: Mask
    start: Indices
    incoming: Indices
    schedule: Indices
    reach_steps: Ints
    rerouting: Ints


def whole(duration_s: float, unit_s: float) -> int:
    """A duration rounded up to whole units, and at least one."""
    return max(1, math.ceil(duration_s / unit_s - 1e-9))


def timing(settings: Communication, step_s: float) -> Timing:
    """Divide a step finely enough for the shorter delay."""
    delays = settings.node_delay_s, settings.cluster_delay_s
    ticks = min(whole(step_s, max(min(delays), 1e-9)), settings.max_hops_per_step)
    fast_ticks, slow_ticks = (whole(delay, step_s / ticks) for delay in delays)
    fast_steps, slow_steps = (whole(delay, step_s) for delay in delays)
    return Timing(
        ticks, fast_ticks, slow_ticks, fast_steps, slow_steps, max(3, whole(settings.timeout_s, step_s))
    )


def plan_routes(
    settings: Communication, stations: Stations, clusters: Clusters, links: Links, step_s: float
) -> Routes:
    """Shortest-delay trees, rebuilt a time-out after a link fails and as soon as it delivers again."""
    time = timing(settings, step_s)
    ticks = time.ticks_of(links).astype(float)
    lag = time.steps_of(links)
    cuts, changes = [], {0}
    for number, outage in enumerate(settings.outages):
        first = round(outage.start_s / step_s) + (outage.start_s > 0)
        # What was sent during the outage never arrives, so delivery resumes one delay after it.
        last = round(min(outage.end_s / step_s, 1e9)) + lag
        cuts.append(
            (_cut_links(outage, f"communication.outages[{number}]", stations, clusters, links), first, last)
        )
        changes |= {first, first + time.timeout_steps, *np.unique(last).tolist()}
    first_step = np.array(sorted(changes))

    def working(step: int, wait: int) -> Mask:
        up = np.ones(len(links), dtype=bool)
        for cut, first, last in cuts:
            up &= ~(cut & (step >= first + wait) & (step < last))
        return up

    usable = links.kind != SHARED
    relays = np.array(
        [
            _tree(stations, len(clusters), links, ticks, usable & working(step, time.timeout_steps))
            for step in first_step
        ]
    )
    start = np.zeros((len(first_step), len(stations) + 1), dtype=np.int64)
    incoming = np.zeros((len(first_step), relays.sum(axis=1).max()), dtype=np.int64)
    schedule = np.zeros((*incoming.shape, 3), dtype=np.int64)
    for epoch, tree in enumerate(map(np.flatnonzero, relays)):
        start[epoch, 1:] = np.bincount(links.receiver[tree], minlength=len(stations)).cumsum()
        incoming[epoch, : len(tree)] = tree[np.argsort(links.receiver[tree], kind="stable")]
        schedule[epoch, : len(tree)] = _schedule(links, tree, ticks, time.ticks_per_step)

    def reach_steps(epoch: int) -> Ints:
        farthest = _eccentricity(delay_graph(len(stations), links, ticks, relays[epoch]))
        return np.ceil(farthest / time.ticks_per_step).astype(np.int64)

    # A failed link times out one step before the tree leaves it.
    rerouting = [
        (first_step[epoch] - 1, first_step[epoch] + reach_steps(epoch).max())
        for epoch in range(1, len(relays))
        if (relays[epoch] != relays[epoch - 1]).any()
    ]
    up = np.array([working(step, 0) for step in first_step])
    windows = np.array(rerouting, dtype=np.int64).reshape(-1, 2)
    return Routes(
        first_step, up, relays, indices(start), indices(incoming), indices(schedule), reach_steps(0), windows
    )


def _schedule(links: Links, tree: Ints, ticks: Floats, ticks_per_step: int) -> Ints:
    """Each link of a tree, with the first and last tick of a step in which it has to send.

    A link that delivers in one tick can skip the ticks from which no effect lasts to the end of the step, and
    those after what it sends has settled. Each link comes before those that it hears, and so reads what they
    delivered in the tick before.
    """
    sender, receiver, count = links.sender[tree], links.receiver[tree], len(tree)
    back, least = np.arange(count) ^ 1, np.where(ticks[tree] > 1, ticks_per_step, 0)
    settled, before = least, least - 1
    while not np.array_equal(settled, before):
        # A link settles a tick after the last of those into its sender, its own reverse aside.
        key = (settled + 1) * count + np.arange(count)
        last, second = np.zeros((2, links.sender.max() + 1), dtype=np.int64)
        np.maximum.at(last, receiver, key)
        np.maximum.at(second, receiver, np.where(key == last[receiver], 0, key))
        heard = np.where(last[sender] == key[back], second[sender], last[sender]) // max(count, 1)
        settled, before = np.maximum(least, heard), settled
    tick = np.minimum(settled, ticks_per_step - 1)
    first = ticks_per_step - 1 - tick[back]
    return np.column_stack([tree, first, np.maximum(first, tick)])[np.argsort(-settled, kind="stable")]


def delay_graph(size: int, links: Links, ticks: Floats, used: Mask) -> csr_array:
    """The links that are used, between `size` stations, weighted by their delays."""
    return coo_array((ticks[used], (links.sender[used], links.receiver[used])), shape=(size, size)).tocsr()


def _tree(stations: Stations, leaders: int, links: Links, ticks: Floats, used: Mask) -> Mask:
    """Shortest paths from the leader nearest to the agents, in each connected part."""
    graph = delay_graph(len(stations), links, ticks, used)
    part = connected_components(graph, directed=False)[1]
    among = slice(stations.agents, stations.agents + leaders)
    apart = dijkstra(graph[among, among])
    cost = np.full(len(stations), np.inf)
    cost[among] = np.where(np.isfinite(apart), apart, 0) @ np.bincount(
        stations.cluster[: stations.agents], minlength=leaders
    )
    order = np.argsort(cost, kind="stable")
    roots = order[np.unique(part[order], return_index=True)[1]]
    above = dijkstra(graph, indices=roots, min_only=True, return_predecessors=True)[1]
    return (above[links.receiver] == links.sender) | (above[links.sender] == links.receiver)


def _eccentricity(forest: csr_array) -> Floats:
    """Each vertex's distance to the farthest in its tree, which is an end of the tree's longest path."""
    part = connected_components(forest, directed=False)[1]
    distances = [np.zeros(len(part))]
    for _ in range(3):
        order = np.argsort(-distances[-1], kind="stable")
        ends = order[np.unique(part[order], return_index=True)[1]]
        distances.append(dijkstra(forest, indices=ends, min_only=True))
    return np.maximum(distances[-1], distances[-2])


def _cut_links(outage: Outage, setting: str, stations: Stations, clusters: Clusters, links: Links) -> Mask:
    for cluster in outage.clusters:
        if not 0 <= cluster < len(clusters):
            raise InputError(
                f"{setting}: there is no cluster {cluster}; they run from 0 to {len(clusters) - 1}."
            )
    side = np.isin(stations.cluster, outage.clusters)
    cut = side[links.sender] != side[links.receiver]
    if outage.partition:
        side = _half(stations, clusters)
        cut |= side[links.sender] != side[links.receiver]
    for pair in outage.links:
        ends = indices_of(pair, stations.names, "station", setting)
        link = links.find(ends[:1], ends[1:])[0]
        if link < 0:
            others = ", ".join(stations.names[s] for s in links.receiver[links.sender == ends[0]][:12])
            raise InputError(f"{setting}: {pair[0]} has no link to {pair[1]}. It links to {others}.")
        cut[[link, link ^ 1]] = True
    return cut


def _half(stations: Stations, clusters: Clusters) -> Mask:
    """The stations of the subtree of clusters that holds the nearest to half of the agents."""
    if len(clusters) == 1:
        return np.arange(len(stations)) < max(stations.agents // 2, 1)
    below = np.eye(len(clusters), dtype=bool)
    for cluster in range(len(clusters)):
        above = clusters.parent[cluster]
        while above >= 0:
            below[above, cluster], above = True, clusters.parent[above]
    below = below[~below.all(axis=1)]
    agents = below[:, stations.cluster[: stations.agents]].sum(axis=1)
    return below[np.abs(2 * agents - stations.agents).argmin()][stations.cluster]
