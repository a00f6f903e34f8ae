"""The communication graph as an observation."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

from feedergym.controllers import make_controller
from feedergym.envs import InputError, parallel_env
from feedergym.envs.observation.graph import STATION_FEATURES, link_features
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv

GRAPH = {"observation": "graph", "engine": "batched"}
ROUGH = {
    "clusters": 4,
    "packet_loss": 0.3,
    "timeout_s": 1.5,
    "outages": [{"start_s": 2, "stop_s": 6, "partition": True}],
}


@pytest.fixture(scope="module")
def world(village):
    return village(environment_version=1, message_size=2, steps=30, communication=ROUGH)


def actions(*shape):
    return np.random.default_rng(0).uniform(0, 0.5, shape).astype(np.float32)


def test_each_link_holds_the_last_report_that_it_delivered_and_its_age(world):
    """Against a log of all that was sent, and of which links delivered."""
    env = VoltageControlEnv(world, **GRAPH)
    plan, simulation, taken = world.plan, env.simulation, actions(30, 14, 4)
    delay = np.where(plan.links.slow, 2, 1)
    observation = env.reset(seed=0)[0]
    sender = observation["edge_index"][0]
    np.testing.assert_array_equal(observation["edge_index"], [plan.links.sender, plan.links.receiver])
    assert len(observation["agents"]) + len(observation["stations"]) == len(plan.stations)
    voltages, last, ages = [simulation.voltage_pu[0].copy()], np.zeros(len(sender), int), set()
    for step, action in enumerate(taken, 1):
        edges = env.step(action)[0]["edges"]
        edge = {feature.name: edges[:, column] for column, feature in enumerate(env.edge_features)}
        voltages.append(simulation.voltage_pu[0].copy())
        last[simulation.layer.buffers.heard_step[0, :, 0] == step] = step
        heard, read = step - last < 3, np.maximum(last - delay, 0)
        np.testing.assert_array_equal(edge["heard"], heard)
        np.testing.assert_allclose(10 * edge["age"], np.where(heard, step - last + delay, 1000), 1e-6)
        np.testing.assert_allclose(10 * edge["delay"], delay, 1e-6)
        first_reading = np.array(voltages)[read, plan.stations.nodes[sender, 0]]
        np.testing.assert_allclose(edge["reading_0"], heard * (first_reading - 1) / 0.05, atol=1e-6)
        own = heard & (sender < 14) & (edge["is_inside"] == 1) & (last > 0)
        for part, name in enumerate(["reactive_utilisation", "curtailment", "message_0", "message_1"]):
            np.testing.assert_allclose(edge[name][own], taken[read[own], sender[own], part], atol=1e-7)
        assert not edges[~heard][:, 6:].any()
        ages |= set(edge["age"])
    assert len(ages) > 4


def test_a_change_at_a_relay_station_shows_nowhere_until_a_link_has_carried_it(village):
    world, runs = village(environment_version=1, step_s=0.1, steps=20), []
    stations = world.plan.stations
    node = stations.nodes[stations.names.index("leader2"), 0]
    assert (stations.nodes == node).sum() == 1
    for change_pu in 0, 0.03:
        env = VoltageControlEnv(world, **GRAPH)
        env.reset(seed=0)
        layer, step = env.simulation.layer, env.simulation.layer.step
        change = change_pu * (np.arange(len(world.network.nodes)) == node)
        layer.step = lambda said, voltage, *rest, step=step, by=change: step(said, voltage + by, *rest)
        runs.append([env.step(np.zeros((14, 2)))[0] for _ in range(20)])
    np.testing.assert_equal(runs[0][0], runs[1][0])
    differs = np.array([(a["edges"] != b["edges"]).any(axis=1) for a, b in zip(*runs, strict=True)])
    links = world.plan.links
    outgoing = links.sender == stations.names.index("leader2")
    assert not differs[:, ~outgoing].any()
    assert differs[:, outgoing].argmax(axis=0).tolist() == np.where(links.slow, 8, 1)[outgoing].tolist()


def test_the_faces_agree_and_the_rows_are_those_without_the_graph(world):
    plain, single = VoltageControlEnv(world, engine="batched"), VoltageControlEnv(world, **GRAPH)
    vector = VoltageControlVectorEnv(10, world, threads=2, autoreset_mode="SameStep", **GRAPH)
    agents = parallel_env(world, **GRAPH)
    for env, seed in (plain, 7), (single, 7), (vector, 0), (agents, 7):
        env.reset(seed=seed)
    for action in actions(30, 10, 14, 4):
        whole, *_, ended, _ = single.step(action[7])
        many, *_, infos = vector.step(action)
        own = agents.step(dict(zip(agents.agents, action[7], strict=True)))[0]
        assert whole in single.observation_space
        assert many in vector.observation_space
        np.testing.assert_array_equal(whole["agents"], plain.step(action[7])[0])
        np.testing.assert_equal(
            infos["final_obs"][7] if ended else {key: many[key][7] for key in many}, whole
        )
        for agent, (name, mine) in enumerate(own.items()):
            into, mask = whole["edge_index"][1] == agent, mine["mask"] == 1
            assert mine in agents.observation_space(name)
            np.testing.assert_equal(
                (mine["row"], mine["edges"][mask], mine["senders"][mask]),
                (whole["agents"][agent], whole["edges"][into], whole["edge_index"][0, into]),
            )
            assert not mine["edges"][~mask].any()
    assert ended
    assert vector.single_observation_space == single.observation_space
    for env in single, vector, agents:
        env.step(make_controller("adaptive", env)(env.reset(seed=0)[0]))


def test_the_checkers_pass(world):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(
            gym.make("feedergym/VoltageControl-v1", scenario=world, **GRAPH).unwrapped, skip_render_check=True
        )
        parallel_seed_test(lambda: parallel_env(world, **GRAPH), 10)
        parallel_api_test(parallel_env(world, **GRAPH), 35)


def test_bad_input_is_named(world):
    with pytest.raises(InputError, match="VoltageControl-v1"):
        gym.make("feedergym/VoltageControl-v0", observation="graph")
    with pytest.raises(InputError, match='"rows" or "graph"'):
        VoltageControlEnv(world, observation="graf")


def test_the_manual_lists_every_column():
    page = (Path(__file__).parents[2] / "docs/graph.md").read_text(encoding="utf-8")
    for name, unit, _, _, meaning in *STATION_FEATURES, *link_features(1):
        assert f"| `{name}` | {unit} | {meaning} |" in page
