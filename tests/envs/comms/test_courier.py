"""The courier against a plain simulation of packets on the relay tree."""

import numpy as np
import pytest

from feedergym.envs.comms.courier import Courier
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.simulation import Simulation

STEPS, BATCH = 60, 3


def carried(**communication):
    """Every station sends the step's number to every other. Gives what is held, and which links delivered."""
    world = build_world(load_scenario("suburb", communication={"clusters": 4, **communication}))
    simulation, everyone = Simulation(world, BATCH, "batched"), np.ones(BATCH, bool)
    size = len(world.plan.stations)
    origin, destination = np.divmod(np.arange(size * size), size)
    courier = Courier(simulation.layer, np.arange(size), origin, destination, 2)
    held, arrived = [], []
    simulation.reset(range(BATCH), everyone)
    for step in range(STEPS):
        items = np.tile(np.column_stack([np.full(size, step), np.arange(size)]), (BATCH, 1, 1)).astype(float)
        courier.carry(items, simulation.steps, everyone)
        known = np.isfinite(courier.age)
        assert (np.isnan(courier.held[..., 0]) == ~known).all()
        assert (courier.held[..., 1] == origin)[known].all()
        assert (courier.held[..., 0] == np.maximum(step - courier.age, 0))[known].all()
        held.append((step - courier.age).reshape(BATCH, size, size))
        arrived.append(simulation.layer.buffers.heard_step[0].T[:BATCH] == step)
        simulation.step(np.zeros_like(simulation.fleet.setpoints), everyone)
    return world.plan, np.array(held), np.array(arrived)


def way(plan, origin, destination):
    """The links of the first relay tree between two stations."""
    tree, ways = np.flatnonzero(plan.routes.relays[0]), {origin: []}
    while destination not in ways:
        for link in tree:
            if plan.links.sender[link] in ways:
                ways.setdefault(plan.links.receiver[link], [*ways[plan.links.sender[link]], link])
    return ways[destination]


@pytest.mark.parametrize("loss", [0, 0.4])
def test_news_arrives_when_its_links_have_carried_it_and_no_sooner(loss):
    plan, held, arrived = carried(packet_loss=loss)
    ticks, patience = plan.timing.ticks_of(plan.links), 4 * plan.timing.timeout_steps
    pairs = np.random.default_rng(0).integers(len(plan.stations), size=(25, 2))
    lags = set()
    for origin, destination in pairs:
        links = way(plan, origin, destination)
        lag = np.ceil(np.cumsum([0, *ticks[links]]) / plan.timing.ticks_per_step).astype(int)
        lags.add(lag[-1])
        for step in range(STEPS):
            now = (
                step  # Follow the newest news back: each station has what it last heard from the one before.
            )
            for link, gap in zip(links[::-1], np.diff(lag)[::-1], strict=True):
                while now > 0 and not arrived[now, 1, link]:
                    now -= 1
                now -= gap
            assert held[step, 1, origin, destination] == (
                now if step - now <= lag[-1] + patience else -np.inf
            )
    assert len(lags) > 3
    assert arrived[1:].mean() == pytest.approx(1 - loss, abs=0.02)


def test_news_stops_at_a_cut_is_forgotten_and_returns():
    plan, held, _ = carried(timeout_s=1.5, outages=[{"start_s": 5, "stop_s": 20, "clusters": [3]}])
    inside = plan.stations.cluster == 3
    across = held[:, 0][:, ~inside][:, :, inside]
    assert (across[:40] < 10).all()
    assert np.isfinite(across[12]).all()
    assert not np.isfinite(across[38]).any()
    assert (across[-1] > 50).all()
    assert (held[38, 0][inside][:, inside] > 35).all()


def test_news_takes_another_route_round_a_failed_link():
    plan, *_ = carried()
    leaders = plan.stations.agents, plan.stations.agents + 3
    link = way(plan, *leaders)[0]
    ends = [plan.stations.names[end[link]] for end in (plan.links.sender, plan.links.receiver)]
    _, held, _ = carried(timeout_s=1.5, outages=[{"start_s": 5, "links": [ends]}])
    assert held[12, 0, *leaders] < 10
    assert held[-1, 0, *leaders] > 50


def test_too_long_a_history_is_refused():
    simulation = Simulation(
        build_world(load_scenario("suburb", communication={"timeout_s": 1e9})), 1, "batched"
    )
    with pytest.raises(InputError, match="delay buffers"):
        Courier(simulation.layer, np.array([0]), np.array([0]), np.array([1]), 1)
