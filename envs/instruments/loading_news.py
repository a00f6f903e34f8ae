"""What each agent hears of the loading on its way to the source.

A cluster's leader knows the loading of the cluster's branches, and a feeder's first leader that of the
substation's too. For each agent below, it sends the worst on the *stretch* of that agent's way which
crosses its cluster.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Ints, Mask, indices
from feedergym.envs.comms.courier import Courier
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.features import STEPS_PER_UNIT, Feature
from feedergym.envs.grid.engine import Solution
from feedergym.envs.instruments.loading import Loading
from feedergym.envs.observation.observer import FeatureWriter, Sources
from feedergym.envs.scenarios.world import World

_COLUMNS = (
    Feature("loading", "rating", 0, 10, "worst enforced loading heard of on the agent's way to the source"),
    Feature(
        "loading_dp", "rating", -10, 10,
        "rise of `loading` when all PV beyond that branch delivers its rating in kW; negative on imports",
    ),
    Feature("loading_age", "10 steps", 0, 100, "age of the oldest part of that news; 100 if one is missing"),
)  # fmt: skip
_LOADING, _RISE, _AGE = range(3)


class _Ways(NamedTuple):
    """The *places*: buses between an agent and its source, each after its parent. Place 0 is above them all.

    Attributes:
        parent: (places,)
        continues: (places,) Whether its parent is on the same stretch.
        rise: (places,) The PV rating beyond it, over the rating of the branches that feed it.
        branch_start, branches: The enforced branches that feed each place.
        agent_place, load_place: The nearest place at or above each agent, and each load.
        ends: (stretches,) The lowest place of each.
    """

    parent: Indices
    continues: Mask
    rise: Floats
    branch_start: Indices
    branches: Indices
    agent_place: Indices
    load_place: Indices
    load_kw: Floats
    ends: Indices


class LoadingNews(Device):
    """The leaders' reports of loading, and what has reached each agent.

    Attributes:
        values: (features, batch, agents)
    """

    kind: ClassVar[str] = "loading_news"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self._steps, self._conditions = parts.steps, parts.conditions
        self._loading, (batch, agents) = parts.devices[Loading.kind], parts.fleet.p_kw.shape
        agent, cluster, end_bus = _stretches(parts.world)
        ends, first, stretch = np.unique(end_bus, return_index=True, return_inverse=True)
        ways = _ways(parts.world, ends)
        self._reports, self.values = np.zeros((batch, len(ends), 2)), np.zeros((len(_COLUMNS), batch, agents))
        self._courier = Courier(parts.layer, agents + cluster[first], stretch, agent, 2)
        scratch = np.zeros(len(ways.parent)), np.zeros(len(ways.parent)), np.zeros(len(ways.parent), np.int64)
        self._report = Bound(_report, ways, *scratch, parts.fleet.p_kw, self._reports)
        self._gather = Bound(_gather, indices(agent), self._courier.held, self._courier.age, self.values)

    def follow(self, solution: Solution, episodes: Mask) -> None:
        self._report(self._loading.branches, self._conditions.load_scale, episodes)
        self._courier.carry(self._reports, self._steps, episodes)
        self._gather(episodes)


def _stretches(world: World) -> tuple[Ints, Ints, Ints]:
    """The agent, the cluster and the lowest bus of every stretch of every agent's way."""
    clusters, stations = world.plan.clusters, world.plan.stations
    agent = np.arange(stations.agents)
    found = [(agent, stations.cluster[agent], stations.bus[agent])]
    while (lower := clusters.parent[found[-1][1]] >= 0).any():
        agent, cluster = found[-1][0][lower], found[-1][1][lower]
        found.append((agent, clusters.parent[cluster], world.network.buses.parent[clusters.head[cluster]]))
    agent, cluster, bus = map(np.concatenate, zip(*found, strict=True))
    return agent, cluster, bus


def _ways(world: World, ends: Ints) -> _Ways:
    buses, loads, inverters, equipment = (
        world.network.buses,
        world.network.loads,
        world.inverters,
        world.equipment,
    )
    assert equipment is not None
    above, order = buses.parent.tolist(), buses.order.tolist()
    # Bus arrays carry one more entry, which answers for the parent -1.
    agents_beyond, solar_kva = (
        np.bincount(inverters.ports.bus, weights, len(buses) + 1)
        for weights in (None, inverters.rating_kva * inverters.are("pv"))
    )
    for bus in reversed(order):
        agents_beyond[above[bus]] += agents_beyond[bus]
        solar_kva[above[bus]] += solar_kva[bus]
    chosen = np.append(-1, buses.order[agents_beyond[buses.order] > 0])
    place = np.zeros(len(buses) + 1, np.int64)
    place[chosen] = np.arange(len(chosen))
    nearest = place.copy()
    for bus in order:
        nearest[bus] = place[bus] or nearest[above[bus]]

    fed = place[equipment.fed]
    rating_kva = np.bincount(fed, equipment.rating_kva, len(chosen))
    branches = np.flatnonzero(equipment.enforced & (fed > 0))
    branches = branches[np.argsort(fed[branches], kind="stable")]
    parent, owner = np.append(buses.parent, -1)[chosen], np.append(world.plan.clusters.owner, -1)
    return _Ways(
        parent=indices(place[parent]),
        continues=(owner[parent] == owner[chosen]) | (owner[parent] < 0),
        rise=solar_kva[chosen] / np.where(rating_kva > 0, rating_kva, np.inf),
        branch_start=indices(np.searchsorted(fed[branches], np.arange(len(chosen) + 1))),
        branches=indices(branches),
        agent_place=indices(place[inverters.ports.bus]),
        load_place=indices(nearest[loads.ports.bus]),
        load_kw=loads.kw,
        ends=indices(place[ends]),
    )


@kernel
def _report(
    ways: _Ways, export_kw: Floats, worst: Floats, where: Ints, p_kw: Floats, reports: Floats,
    loading: Floats, load_scale: Floats, episodes: Mask,
) -> None:  # fmt: skip
    """Each stretch's worst loading and its rise. A branch exports if more is made than used beyond it."""
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        export_kw[:] = 0.0
        for agent, place in enumerate(ways.agent_place):
            export_kw[place] += p_kw[e, agent]
        for load, place in enumerate(ways.load_place):
            export_kw[place] -= ways.load_kw[load] * load_scale[e, load]
        for place in range(len(ways.parent) - 1, 0, -1):
            export_kw[ways.parent[place]] += export_kw[place]
        for place in range(1, len(ways.parent)):
            parent = ways.parent[place] if ways.continues[place] else 0
            highest, at = worst[parent], where[parent]
            for position in range(ways.branch_start[place], ways.branch_start[place + 1]):
                if loading[e, ways.branches[position]] > highest:
                    highest, at = loading[e, ways.branches[position]], place
            worst[place], where[place] = highest, at
        for stretch, end in enumerate(ways.ends):
            at = where[end]
            reports[e, stretch, _LOADING] = worst[end]
            reports[e, stretch, _RISE] = ways.rise[at] if export_kw[at] > 0 else -ways.rise[at]


@kernel
def _gather(agents: Indices, held: Floats, age: Floats, values: Floats, episodes: Mask) -> None:
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        values[:, e] = 0.0
        for delivery, a in enumerate(agents):
            values[_AGE, e, a] = max(values[_AGE, e, a], age[e, delivery] / STEPS_PER_UNIT)
            if held[e, delivery, _LOADING] > values[_LOADING, e, a]:
                values[_LOADING, e, a], values[_RISE, e, a] = (
                    held[e, delivery, _LOADING],
                    held[e, delivery, _RISE],
                )


def _column(column: int, sources: Sources) -> Floats:
    return sources.devices[LoadingNews.kind].values[column]


FEATURES: dict[Feature, FeatureWriter] = {
    feature: partial(_column, column) for column, feature in enumerate(_COLUMNS)
}
