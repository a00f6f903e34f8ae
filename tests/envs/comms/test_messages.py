"""Delays, loss, outages and the max/min protocols, on made-up voltages."""

import numpy as np
import pytest

from feedergym.envs import COLUMN, InputError
from feedergym.envs.comms.links import BETWEEN, INSIDE, SHARED
from feedergym.envs.comms.routes import timing
from feedergym.envs.comms.settings import Communication

# Without inference, a made-up voltage at a sensor is the only extreme.
STALE = {"inference": "stale"}
AGENTS = 14


def own_node(plan, station):
    """A node that this station alone measures, or None."""
    nodes = plan.stations.nodes
    return next((node for node in nodes[station] if node >= 0 and (nodes == node).sum() == 1), None)


def first(happened):
    """The first step along axis 0; infinite for never."""
    return np.where(happened.any(axis=0), happened.argmax(axis=0), np.inf)


@pytest.mark.parametrize(
    ("step_s", "node_s", "cluster_s"), [(0.1, 0.1, 0.8), (0.5, 0.1, 0.8), (0.1, 0.3, 0.2), (1, 0.25, 2.5)]
)
def test_extremes_spread_and_recede_with_exactly_the_delay_of_their_route(
    village, bench, step_s, node_s, cluster_s
):
    links = {"node_delay_s": node_s, "cluster_delay_s": cluster_s, "clusters": 6}
    run = bench(village(step_s=step_s, communication=links, sensing=STALE))
    plan = run.plan
    tree = run.delay_steps(plan.routes.relays[0])
    assert (tree >= run.delay_steps()).all()
    assert (
        np.isclose(run.delays_s(plan.routes.relays[0]), run.delays_s(plan.links.kind != SHARED)).all(1).any()
    )
    assert run.run()[0, :, COLUMN["network_delay"]] * 10 == pytest.approx(tree[:, :AGENTS].max())
    wait = int(tree.max()) + 1
    sources = [station for station in range(len(plan.stations)) if own_node(plan, station) is not None]
    assert len(sources) > AGENTS
    for station in sources:
        feature, value = ("max", 1.04) if station % 2 else ("min", 0.93)
        run.voltage_pu[own_node(plan, station)] = value
        assert (first(run.pu(f"network_{feature}", wait) == value) == tree[station, :AGENTS]).all()
        assert run.run()[0, :, COLUMN[f"{feature}_age"]] * 10 == pytest.approx(tree[station, :AGENTS])
        at_home = plan.stations.cluster[:AGENTS] == plan.stations.cluster[station]
        assert (run.pu(f"cluster_{feature}")[0] == np.where(at_home, value, 1)).all()
        assert (run.pu(f"local_{feature}")[0] == np.where(np.arange(AGENTS) == station, value, 1)).all()
        run.voltage_pu[:] = 1
        assert (first(run.pu(f"network_{feature}", wait) == 1) == tree[station, :AGENTS]).all()


def test_estimates_are_the_true_extremes_from_the_start(village, bench):
    world = village()
    voltage = np.random.default_rng(0).uniform(0.9, 1.1, len(world.network.nodes))
    run, cluster = bench(world, voltage), world.plan.stations.cluster[:AGENTS]
    owner = world.plan.clusters.owner[world.network.nodes.bus]
    for rows in run.observer.rows[0].copy(), *run.run(10):
        for name, worst in ("max", np.max), ("min", np.min):
            found = 1 + 0.05 * rows[:, [COLUMN[f"network_{name}"], COLUMN[f"cluster_{name}"]]]
            expected = [(worst(voltage[world.monitored]), worst(voltage[owner == k])) for k in cluster]
            np.testing.assert_allclose(found, expected, atol=4e-7)


@pytest.mark.parametrize(
    ("step_s", "settings", "expected"),
    [
        (0.5, {}, (5, 1, 8, 1, 2, 10)),
        (0.25, {}, (3, 2, 10, 1, 4, 20)),
        (0.03, {}, (1, 4, 27, 4, 27, 167)),
        (30, {}, (30, 1, 1, 1, 1, 3)),
        (1, {"node_delay_s": 0, "cluster_delay_s": 0, "max_hops_per_step": 7}, (7, 1, 1, 1, 1, 5)),
    ],
)
def test_delays_round_up(step_s, settings, expected):
    assert timing(Communication(**settings), step_s) == expected


def test_neighbours_hear_set_points_and_voltages_one_delay_later(village, bench):
    run = bench(village(step_s=0.1, communication={"node_delay_s": 0.3}))
    links, stations = run.plan.links, run.plan.stations
    agent = int(np.argmax(stations.cluster[:AGENTS] == np.bincount(stations.cluster[:AGENTS]).argmax()))
    hears = np.isin(np.arange(AGENTS), links.receiver[links.sender == agent])
    peers = np.bincount(links.receiver[links.sender < AGENTS], minlength=AGENTS)[:AGENTS]
    run.fleet.setpoints[0, agent] = -0.6, 0.5
    run.voltage_pu[own_node(run.plan, agent)] = 1.04
    rows = run.run(6)
    others = np.arange(AGENTS) != agent
    # A set-point is announced at the start of its step, and a voltage at the end.
    for name, step in ("neighbour_reactive_utilisation", 2), ("neighbour_voltage", 3):
        assert (first(rows[..., COLUMN[name]] != 0) == np.where(hears, step, np.inf))[others].all()
    assert hears.sum() > 1
    assert rows[-1, hears, COLUMN["neighbour_reactive_utilisation"]] == pytest.approx(-0.6 / peers[hears])
    assert rows[-1, :, COLUMN["neighbour_age"]] == pytest.approx(0.3)


@pytest.mark.parametrize("scope", ["network", "feeder", "cluster"])
def test_the_scope_bounds_extremes_and_curtailment(village, bench, scope):
    second = [
        "New Line.other bus1=sub bus2=other length=2 units=km",
        "New Load.other bus1=other kv=12.47 kw=200",
        "CalcVoltageBases",
    ]
    sites = [{"bus": bus, "peak_kw": 50} for bus in ("t2", "t3", "t9", "other")]
    run = bench(
        village(
            feeder={"commands": second},
            solar={"placement": "sites", "sites": sites, "count": None},
            communication={"scope": scope, "clusters": [["t1"], ["t6"], ["other"]]},
            sensing=STALE,
        )
    )
    reached = {"network": [1, 1, 1], "feeder": [1, 1, 0], "cluster": [1, 0, 0]}[scope]
    run.voltage_pu[own_node(run.plan, 0)], run.fleet.setpoints[0, 0] = 1.04, 0.5
    rows = run.run(20)[-1, 1:]
    assert (rows[:, COLUMN["network_max"]] > 0.1).tolist() == reached
    assert (rows[:, COLUMN["neighbour_curtailment"]] > 0).tolist() == reached
    assert (rows[:, COLUMN["neighbour_reactive_utilisation"]] > 0).tolist() == [1, 0, 0]


@pytest.mark.parametrize("loss", [0.1, 0.6])
def test_packets_are_lost_independently_at_the_stated_rate(village, bench, loss):
    world, steps, lost = village(communication={"packet_loss": loss}), 1000, []
    for run in bench(world, key=1), bench(world, key=2):
        for step in range(1, steps + 1):
            run.run()
            lost.append(run.layer.buffers.heard_step[0] != step)
            assert run.layer.buffers.delivered[0] == (~lost[-1]).sum()
    one, other = np.reshape(lost, (2, steps, -1))
    assert np.abs(one.mean(axis=0) - loss).max() < 4.5 * np.sqrt(loss * (1 - loss) / steps)
    for both in one & other, one[1:] & one[:-1], one[:, ::2] & one[:, 1::2]:
        assert both.mean() == pytest.approx(loss**2, abs=4.5 * loss / np.sqrt(both.size))


def test_loss_delays_an_extreme_but_never_hastens_it(village, bench):
    run = bench(village(communication={"packet_loss": 0.4}, sensing=STALE))
    run.voltage_pu[own_node(run.plan, 0)] = 1.04
    late = first(run.pu("network_max", 60) == 1.04) - run.delay_steps(run.plan.routes.relays[0])[0, :AGENTS]
    assert late.min() == 0 < late.max() < np.inf


def test_silent_neighbours_age_and_are_forgotten(village, bench):
    run = bench(village(communication={"packet_loss": 1, "timeout_s": 3}), village().base_voltage_pu)
    run.fleet.setpoints[:] = 0.4
    rows = run.run(8)
    assert rows[:, 0, COLUMN["neighbours_heard"]].tolist() == [1] * 5 + [0] * 3
    assert rows[:5, 0, COLUMN["neighbour_age"]] == pytest.approx([0.2, 0.3, 0.4, 0.5, 0.6])
    for own, heard in ("local_max", "network_max"), ("voltage", "neighbour_voltage"):
        assert (rows[4, :, COLUMN[own]] != rows[4, :, COLUMN[heard]]).any()
        assert (rows[5, :, COLUMN[own]] == rows[5, :, COLUMN[heard]]).all()
    assert rows[5, :, COLUMN["neighbour_curtailment"]] == pytest.approx(0.4)


@pytest.mark.parametrize("start_s", [0, 5])
@pytest.mark.parametrize("cut", [{"partition": True}, {"clusters": [1, 2]}])
def test_nothing_crosses_a_partition_until_it_ends(village, bench, cut, start_s):
    outage = {"start_s": start_s, "stop_s": 20, **cut}
    run = bench(village(communication={"outages": [outage]}, sensing=STALE))
    run.run(2 * start_s)
    run.voltage_pu[own_node(run.plan, 0)], run.fleet.setpoints[0, 0] = 1.04, 0.5
    rows = run.run(40 - 2 * start_s)
    near = rows[-1, :, COLUMN["network_max"]] > 0.1
    assert 0 < near.sum() < AGENTS
    if "clusters" in cut:
        side = np.isin(run.plan.stations.cluster[:AGENTS], cut["clusters"])
        assert (near == (side == side[0])).all()
    assert not rows[:, ~near][..., [COLUMN["network_max"], COLUMN["neighbour_curtailment"]]].any()
    assert (run.pu("network_max", 10)[-1] == 1.04).all()


def test_an_extreme_from_beyond_a_cut_is_dropped_after_the_time_out(village, bench):
    home = int(village().plan.stations.cluster[0])
    run = bench(village(communication={"outages": [{"start_s": 10, "clusters": [home]}]}, sensing=STALE))
    run.voltage_pu[own_node(run.plan, 0)] = 1.04
    run.run(20)
    far, estimates = run.plan.stations.cluster[:AGENTS] != home, run.pu("network_max", 25)
    assert (estimates[:9] == 1.04).all() and (estimates[:, ~far] == 1.04).all()
    assert (estimates[18:, far] == 1).all()


@pytest.mark.parametrize("kind", [INSIDE, BETWEEN])
def test_routes_avoid_a_failed_link_after_the_time_out(village, bench, kind):
    links = {"clusters": 8}
    whole = bench(village(communication=links, sensing=STALE))
    plan, detours = whole.plan, 0
    for link in np.flatnonzero(plan.routes.relays[0] & (plan.links.kind == kind))[::2]:
        others = np.arange(len(plan.links)) >> 1 != link >> 1
        reachable = np.isfinite(whole.delays_s(others & (plan.links.kind != SHARED))[0, :AGENTS])
        on_tree = np.isfinite(whole.delays_s(others & plan.routes.relays[0])[0, :AGENTS])
        if on_tree.all():
            continue
        pair = [plan.stations.names[end[link]] for end in (plan.links.sender, plan.links.receiver)]
        outage = {"start_s": 1, "links": [pair]}
        run = bench(village(communication={**links, "outages": [outage]}, sensing=STALE))
        run.run(2)
        run.voltage_pu[own_node(plan, 0)] = 1.04
        heard = run.pu("network_max", 30) == 1.04
        assert (heard[9] == on_tree).all() and (heard[-1] == reachable).all()
        detours += (reachable > on_tree).any()
    assert detours


@pytest.mark.parametrize(
    ("outage", "message"),
    [
        ({"clusters": [4]}, r"outages\[0\]: there is no cluster 4"),
        ({"links": [["leader0", "leeder1"]]}, "no station 'leeder1'. Did you mean 'leader1'"),
        ({"links": [["sensor0", "sensor3"]]}, "sensor0 has no link to sensor3. It links to .*leader0"),
        ({"start_s": 1}, "an outage needs"),
        ({"start_s": 2, "stop_s": 1, "partition": True}, "must come after"),
    ],
)
def test_a_bad_outage_is_named(village, outage, message):
    with pytest.raises(InputError, match=message):
        village(communication={"outages": [outage]})
