"""A control room knows nothing, and commands nothing, before the links could have carried it."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from feedergym.controllers import open_control_room
from feedergym.envs import InputError
from feedergym.envs.instruments import telemetry
from feedergym.envs.single import VoltageControlEnv

ID = "feedergym/VoltageControl-v0"
ROUGH = {"packet_loss": 0.3, "outages": [{"start_s": 1, "stop_s": 2, "partition": True}]}
IDLE = np.zeros((14, 2))


def opened(world):
    env = VoltageControlEnv(world, engine="batched")
    room = open_control_room(env)
    env.reset(seed=0)
    return env, room


def least_steps(world, site, used=slice(None)):
    """(stations,) The least delay from the room over these links, from the scenario's seconds."""
    names, links, settings = world.plan.stations.names, world.plan.links, world.scenario.communication
    leader = np.char.startswith(names, "leader")
    sender, receiver = links.sender[used], links.receiver[used]
    hop_s = np.where(leader[sender] & leader[receiver], settings.cluster_delay_s, settings.node_delay_s)
    delay_s = np.where(np.array(names) == site, 0, np.inf)
    for _ in names:
        np.minimum.at(delay_s, receiver, delay_s[sender] + hop_s)
    return np.ceil(delay_s / world.scenario.step_s - 1e-9)


@pytest.mark.parametrize("links", [{}, ROUGH], ids=["plain", "rough"])
def test_readings_and_commands_are_as_old_as_they_say_and_no_newer_than_the_links_allow(village, links):
    world = village(step_s=0.1, steps=70, communication=links)
    (env, room), nodes = opened(world), world.plan.stations.nodes
    least, rating = least_steps(world, room.model.site), world.inverters.rating_kva
    rng, voltages, powers, ages = np.random.default_rng(0), [], [], []
    for step in range(70):
        voltages.append(env.simulation.voltage_pu[0, nodes[:, 0]])
        powers.append(env.simulation.fleet.q_kvar[0] / rating)
        readings = room.read()
        read_at = np.maximum(step - readings.age, 0).astype(int)
        assert (readings.age >= least).all()
        np.testing.assert_array_equal(
            readings.voltage_pu[:, 0], np.array(voltages)[read_at, range(len(nodes))]
        )
        np.testing.assert_array_equal(readings.reactive_power, np.array(powers)[read_at[:14], range(14)])

        held, age = room.send(np.column_stack([np.full(14, step), np.arange(14)]))
        arrived = np.isfinite(age)
        assert (age >= least[:14]).all() and np.isnan(held[~arrived]).all()
        assert not arrived[least[:14] > step].any()
        np.testing.assert_array_equal(held[arrived].T, [step - age[arrived], np.flatnonzero(arrived)])
        ages.append([readings.age[:14], age])
        env.step(rng.uniform(-0.3, 0.3, IDLE.shape))
    on_tree = least_steps(world, room.model.site, world.plan.routes.relays[0])
    np.testing.assert_array_equal(room.model.delay, on_tree)
    assert least[:14].min() >= 1 and least[:14].max() > 8 and arrived.all()
    late = np.array(ages[30:]) - on_tree[:14]
    assert late.min() == 0 and (late.max(axis=(0, 2)) > 2).all() == bool(links) == late.any()


def test_a_false_report_reaches_the_room_after_its_delay(village):
    """It changes no power flow, so only messages can bring it."""
    plain = village(step_s=0.1, steps=30)
    liar = int(opened(plain)[1].model.delay[:14].argmax())
    fault = {
        "kind": "false-reports",
        "inverter": plain.inverters.names[liar],
        "start_s": 0.45,
        "offset_pu": 0.2,
    }
    (calm, calm_room), (env, room) = opened(plain), opened(village(step_s=0.1, steps=30, faults=[fault]))
    for step in range(1, 26):
        calm.step(IDLE), env.step(IDLE)
        true, told = calm_room.read(), room.read()
        due = step >= 5 + room.model.delay[liar]
        assert told.high_pu[liar] - true.high_pu[liar] == pytest.approx(0.2 * due, abs=1e-6)
        assert told.voltage_pu[liar, 0] - true.voltage_pu[liar, 0] == pytest.approx(0.2 * due)
        if step < 5 + least_steps(plain, room.model.site)[liar]:
            np.testing.assert_equal(tuple(told), tuple(true))
    assert due


def test_nothing_crosses_a_partition_and_old_news_is_dropped(village):
    cut = {"timeout_s": 1.5, "outages": [{"start_s": 2, "partition": True}]}
    world = village(steps=30, communication=cut)
    env, room = opened(world)
    beyond = np.isinf(least_steps(world, room.model.site, world.plan.routes.up[1]))
    for step in range(30):
        readings, (held, age) = room.read(), room.send(np.full((14, 1), step))
        assert not (step - readings.age[beyond] > 4).any() and not (held[beyond[:14]] > 4).any()
        env.step(IDLE)
    assert 0 < beyond[:14].sum() < 14
    np.testing.assert_array_equal(np.isinf(age), beyond[:14])
    np.testing.assert_array_equal(np.isnan(readings.voltage_pu[:, 0]), beyond)
    assert (readings.high_node[beyond] == -1).all()


def test_the_room_changes_no_result_and_starts_again_with_the_episode(village):
    world = village(communication=ROUGH)
    (env, room), plain = opened(world), VoltageControlEnv(world, engine="batched")
    first = room.read()
    plain.reset(seed=0)
    for _ in range(12):
        held = room.send(np.ones((14, 4)))[0]
        np.testing.assert_equal(env.step(IDLE), plain.step(IDLE))
    assert (held == 1).all()
    np.testing.assert_equal(tuple(open_control_room(copy.deepcopy(env)).read()), tuple(room.read()))
    env.reset(seed=0)
    np.testing.assert_equal(tuple(room.read()), tuple(first))
    assert np.isnan(room.send(IDLE)[0]).all()
    # One that opens during an episode has heard only its own leader.
    assert np.isfinite(open_control_room(plain).read().age).sum() == 1


def test_the_model_predicts_voltages_and_loadings_on_version_1():
    steady = {"sun": {"source": "constant", "level": 0.6}, "demand": {"source": "constant"}}
    with gym.make("feedergym/VoltageControl-v1", engine="batched", step_s=60, **steady) as env:
        room, simulation, states = open_control_room(env), env.unwrapped.simulation, []
        env.reset(seed=0)
        for action in (0, 0), (-0.1, 0.1):
            for _ in range(3):
                info = env.step(np.tile(action, (12, 1)))[4]
            states.append((room.read(), simulation.voltage_pu[0].copy()))
    (before, old_pu), (after, new_pu), model = *states, room.model
    p, q = after.real_power - before.real_power, after.reactive_power - before.reactive_power
    np.testing.assert_allclose(model.dv_dp @ p + model.dv_dq @ q, new_pu - old_pu, atol=0.003)
    assert (old_pu - new_pu).max() > 0.015
    np.testing.assert_allclose(after.export_p - before.export_p, model.section_share @ p, atol=1e-6)
    worst = np.where(after.export_p > 0, after.loading, 0).argmax()
    assert np.hypot(after.export_p, after.export_q)[worst] == pytest.approx(after.loading[worst], rel=0.1)
    assert 0.2 < after.loading.max() <= info["max_loading"] + 1e-9


def test_a_regulator_without_compensation_measures_its_output():
    with gym.make(ID, scenario="suburb+day", engine="batched", steps=2) as env:
        model, network = open_control_room(env).model, env.unwrapped.world.network
    outputs = np.flatnonzero(
        np.isin(network.nodes.bus, network.regulator_buses[:, 1]) & (model.regulator >= 0)
    )
    assert len(outputs) >= len(model.relay_dq) > 0
    for number, relay in enumerate(model.relay_dq):
        rises = model.dv_dq[outputs[model.regulator[outputs] == number]]
        assert np.abs(rises - relay).max(axis=1).min() < 0.05 * np.abs(relay).max()


def test_mistakes_are_named(village, monkeypatch):
    env, room = opened(village())
    for commands in np.zeros((13, 2)), np.zeros((14, 5)), np.zeros((1, 14, 2)), 3:
        with pytest.raises(InputError, match=r"needs \(14,\)"):
            room.send(commands)
    with pytest.raises(InputError, match="array of numbers"):
        room.send({"pv0": 1})
    with pytest.raises(InputError, match="not its scenario"):
        open_control_room(env.scenario)
    for limit, what in ("MAX_SENSITIVITIES", "nodes x agents"), ("MAX_STATIONS", "stations"):
        monkeypatch.setattr(telemetry, limit, 10)
        with pytest.raises(InputError, match=f"{what} for a control room.*distributed controller"):
            opened(village())
