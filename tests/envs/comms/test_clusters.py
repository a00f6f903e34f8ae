"""Partitions and their graphs, as properties of generated feeders."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from feedergym.envs import InputError
from feedergym.envs.comms.clusters import partition
from feedergym.envs.comms.links import BETWEEN, INSIDE


def parts(vertices, first, second):
    """The number of connected parts that these edges make of the vertices."""
    kept = np.isin(first, vertices) & np.isin(second, vertices)
    ends = [np.searchsorted(vertices, end[kept]) for end in (first, second)]
    graph = coo_array((np.ones(kept.sum()), ends), shape=(len(vertices),) * 2)
    return connected_components(graph, directed=False)[0]


def listed(buses, clusters):
    return tuple(tuple(buses.names[bus] for bus in clusters.members(k)) for k in range(len(clusters)))


@pytest.fixture(scope="module", params=range(4))
def world(request, village):
    seed = request.param
    return village(
        feeder={"design": {"seed": seed, "branches": 1 + seed, "customers_per_bus": 3.0}},
        solar={"count": (1, 9, 60, 100)[seed], "seed": seed},
        communication={"clusters": (3, 20, 1, 7)[seed]},
    )


def test_any_count_gives_that_many_connected_overlapping_clusters(world):
    buses = world.network.buses
    most = int((~buses.substation & ~buses.secondary).sum())
    for count in 1, 2, most, *np.random.default_rng(0).integers(3, most, 5).tolist():
        clusters = partition(buses, count)
        members = [clusters.members(k) for k in range(len(clusters))]
        assert len(members) == count
        assert all(parts(own, np.arange(len(buses)), buses.parent) == 1 for own in members)
        belongs = np.bincount(np.concatenate(members), minlength=len(buses))
        assert ((belongs > 0) == ~buses.substation).all() and (belongs == 2).sum() == count - 1
        for k in np.flatnonzero(clusters.parent >= 0):
            assert np.intersect1d(members[k], members[clusters.parent[k]]).tolist() == [clusters.head[k]]
        assert not buses.secondary[clusters.head].any()
    for count in 0, most + 1:
        with pytest.raises(InputError, match=f"is {count}, but this circuit takes from 1 .* to {most} "):
            partition(buses, count)


def test_a_users_lists_give_those_clusters(world):
    buses = world.network.buses
    expected = partition(buses, 6)
    full = listed(buses, expected)
    heads_only = tuple((buses.names[head].upper(),) for head in expected.head)
    for lists in full, tuple(names[::-1] for names in full), heads_only:
        assert (partition(buses, lists).owner == expected.owner).all()
    assert listed(buses, partition(buses, full[::-1])) == full[::-1]


@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ([["t1"], ["t55"]], r"clusters\[1\]: there is no bus 't55'. Did you mean 't5'"),
        ([["t1"], []], r"clusters\[1\] needs an energised bus"),
        ([["t1"], ["source"]], "past the substation"),
        ([["t1"], ["t1", "t2"]], "start at bus 't1'"),
        ([["t3"]], "'t1' is in none"),
        ([], "'t1' is in none"),
        ([["t1", "t7"], ["t5"]], r"clusters\[0\] is not connected: bus 't7'"),
    ],
)
def test_a_users_mistake_is_named(village, lists, message):
    with pytest.raises(InputError, match=message):
        village(communication={"clusters": lists})


def test_the_graph_is_sparse_and_connected_within_and_between_clusters(world):
    stations, links, clusters = world.plan.stations, world.plan.links, world.plan.clusters
    pairs = np.column_stack([links.sender, links.receiver])
    assert (pairs[::2] == pairs[1::2, ::-1]).all() and (links.sender != links.receiver).all()
    assert len(np.unique(pairs, axis=0)) == len(links) <= 8 * len(stations)
    inside, between = pairs[links.kind == INSIDE], pairs[links.kind == BETWEEN]
    assert (np.diff(stations.cluster[inside]) == 0).all()
    for k in range(len(clusters)):
        assert parts(np.flatnonzero(stations.cluster == k), *inside.T) == 1
    leaders = np.flatnonzero(np.char.startswith(stations.names, "leader"))
    assert (stations.bus[leaders] == clusters.head).all()
    assert np.isin(between, leaders).all() and parts(leaders, *between.T) == 1
    tree = pairs[world.plan.routes.relays[0]]
    assert len(tree) == 2 * (len(stations) - 1) and parts(np.arange(len(stations)), *tree.T) == 1


def test_every_monitored_node_is_watched_in_its_own_cluster(world):
    plan, watched = world.plan, world.plan.watched
    host = np.repeat(np.arange(len(plan.stations)), np.diff(watched.entry_start))
    assert set(watched.entry_node) == set(np.flatnonzero(world.monitored))
    assert (
        plan.stations.cluster[host] == plan.clusters.owner[world.network.nodes.bus[watched.entry_node]]
    ).all()


def test_sensors_stand_where_the_scenario_says(village):
    for each in 1, 3:
        stations = village(sensing={"sensors_per_cluster": each}).plan.stations
        assert np.bincount(stations.cluster[14:]).tolist() == [each] * 4
    world = village(sensing={"sensors_per_cluster": 1, "sensor_buses": ["T9"]}, feeder={"controls": "live"})
    assert {"t9", "t4", "reg"} <= {world.network.buses.names[bus] for bus in world.plan.stations.bus}
