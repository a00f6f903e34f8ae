"""The messages that agents write."""

import pickle
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from feedergym.controllers import make_controller
from feedergym.envs import COLUMN, InputError, parallel_env
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv
from feedergym.experiments.runner import run_episode

ROUGH = {
    "clusters": 4,
    "packet_loss": 0.3,
    "timeout_s": 1.5,
    "outages": [{"start_s": 4, "stop_s": 9, "partition": True}],
}


@pytest.fixture
def make(village):
    def make(size=2, **changes):
        world = village(**{"environment_version": 1, "message_size": size, "steps": 40} | changes)
        return VoltageControlEnv(world, engine="batched")

    return make


def talk(env, messages):
    """The rows and infos of an episode in which agents only say these (steps, agents, size)."""
    env.reset(seed=0)
    steps = [env.step(np.pad(said, [(0, 0), (2, 0)])) for said in messages]
    return np.array([step[0] for step in steps]), [step[4] for step in steps]


def test_the_row_gains_a_mean_and_a_maximum_of_each_number_and_nothing_else_changes(make):
    messages = np.random.default_rng(0).uniform(-1, 1, (20, 14, 2))
    plain, env = make(0, communication=ROUGH), make(communication=ROUGH)
    assert (plain.action_space.shape, env.action_space.shape) == ((14, 2), (14, 4))
    added = [feature.name for feature in env.features[len(plain.features) :]]
    assert added == ["message_mean_0", "message_mean_1", "message_max_0", "message_max_1"]
    (before, old), (rows, infos) = talk(plain, messages[..., :0]), talk(env, messages)
    np.testing.assert_array_equal(rows[..., :-4], before)
    assert all(new.items() >= info.items() for info, new in zip(old, infos, strict=True))
    assert "radio" not in plain.simulation.devices


def test_a_message_travels_as_curtailment_does_through_loss_and_outages(make):
    env, means = make(1, communication=ROUGH), []
    env.reset(seed=3)
    for said in np.random.default_rng(1).uniform(0, 1, (40, 14)):
        rows = env.step(np.column_stack([0 * said, said, said]))[0]
        means.append(rows[:, [COLUMN["neighbour_curtailment"], -2]])
    # At first the links hold the curtailment of 0 with which an episode starts, and no message.
    np.testing.assert_allclose(*np.array(means)[20:].T, atol=1e-6)


def test_the_maximum_is_that_of_what_each_agent_said_one_delay_along_the_tree_ago(make, bench):
    env, messages = make(1), np.random.default_rng(2).uniform(-1, 1, (30, 14, 1))
    rows, plan = talk(env, messages)[0], env.world.plan
    ago = np.maximum(bench(env.world).delay_steps(plan.routes.relays[0])[:14, :14] - 1, 0).astype(int)
    assert ago.max() > 1
    for step in range(ago.max(), 30):
        expected = messages[step - ago, np.arange(14)[:, None], 0].max(axis=0)
        np.testing.assert_allclose(rows[step, :, -1], expected, atol=1e-6)


@pytest.mark.parametrize("links", [{"clusters": 4}, ROUGH], ids=["plain", "rough"])
def test_no_row_shows_a_message_before_the_quickest_path_could_carry_it(make, bench, links):
    env, calm = make(communication=links), np.zeros((30, 14, 2))
    quickest, before = bench(env.world).delay_steps()[:14, :14], talk(env, calm)[0]
    for agent in 0, 6, 13:
        messages = calm.copy()
        messages[5:, agent] = 1
        differs = (talk(env, messages)[0] != before).any(axis=-1)
        assert differs.any(axis=0).all()
        assert (differs.argmax(axis=0) >= 5 + quickest[agent] - 1).all()


def test_the_scope_bounds_who_hears(make):
    env, messages = make(1, communication={"clusters": 4, "scope": "cluster"}), np.zeros((20, 14, 1))
    messages[:, 0] = 1
    cluster = env.world.plan.stations.cluster[:14]
    assert (talk(env, messages)[0][-1, :, -1] == (cluster == cluster[0])).all()


def test_a_stuck_agent_repeats_itself_and_a_liar_adds_its_offset(make, village):
    name, messages = village().inverters.names[0], np.full((30, 14, 1), -0.5)
    messages[:10, 0], messages[10:, 0] = 0.3, 0.1
    for kind, heard in ("stuck", 0.3), ("false-reports", 0.1 + 0.02 / 0.05):
        env = make(1, faults=[{"kind": kind, "inverter": name, "start_s": 3}])
        assert talk(env, messages)[0][-1, 1:, -1] == pytest.approx(heard)


@pytest.mark.parametrize(("bits", "values"), [(1, {0, 1}), (2, {-1, 0, 1}), (3, set(np.arange(-3, 4) / 3))])
def test_links_carry_no_more_than_their_bits(make, bits, values):
    env = make(message_bits=bits)
    rows = talk(env, np.random.default_rng(0).uniform(-2, 2, (20, 14, 2)))[0]
    delivered = env.simulation.devices["radio"].words.delivered
    assert set(delivered[np.isfinite(delivered)]) == values
    assert set(rows[..., -1].ravel()) <= set(np.float32(list(values)))


def test_bytes_are_counted_and_may_cost_and_zeros_are_free(make):
    env, messages = make(message_bits=8, reward={"messages": 0.01}), np.zeros((2, 14, 2))
    messages[1, 3], messages[1, 5, 0] = 0.5, -1
    links = env.world.plan.links
    copies = [((links.sender == agent) & (links.kind == 0)).sum() for agent in (3, 5)]
    silent, info = talk(env, messages)[1]
    assert silent["message_bytes"] == silent["reward_messages"] == 0
    assert info["message_bytes"] == 2 * copies[0] + copies[1]
    assert info["reward_messages"] == pytest.approx(-0.01 * info["message_bytes"] / 14)


def test_batches_copies_and_new_episodes_give_the_same(make):
    single = make(communication=ROUGH, steps=9)
    envs = VoltageControlVectorEnv(11, single.world, threads=2, autoreset_mode="SameStep")
    single.reset(seed=9)
    envs.reset(seed=0)
    for actions in np.random.default_rng(0).uniform(-1, 1, (20, 11, 14, 4)):
        single = pickle.loads(pickle.dumps(single))
        rows, *_, truncated, _ = single.step(actions[9])
        np.testing.assert_array_equal(envs.step(actions)[0][9], single.reset()[0] if truncated else rows)


def test_built_in_controllers_say_nothing(make):
    world = make().world
    for env in VoltageControlEnv(world, engine="batched"), VoltageControlVectorEnv(3, world):
        action = make_controller("coordinated", env)(env.reset(seed=0)[0])
        assert action in env.action_space
        assert not action[..., 2:].any()
    env = parallel_env(world, engine="batched")
    env.step(make_controller("coordinated", env)(env.reset(seed=0)[0]))


def test_bad_input_is_named(make):
    env = make()
    env.reset(seed=0)
    with pytest.raises(InputError, match="curtailment, message_0, message_1"):
        env.step(np.zeros((14, 2)))
    with pytest.raises(InputError, match="message_1 = NaN"):
        env.step(np.tile([0, 0, 0, np.nan], (14, 1)))
    with pytest.raises(InputError, match=r"message_size.*VoltageControl-v1"):
        gym.make("feedergym/VoltageControl-v0", message_size=2)


def test_user_code_finds_the_average_and_the_maximum():
    found = runpy.run_path(str(Path(__file__).parents[3] / "examples/agent_messages.py"))
    start = found["start"].astype(float)
    assert found["average"] == pytest.approx(start.mean(), abs=0.03 * np.ptp(start))
    assert found["highest"] == pytest.approx(found["said"].max(), abs=1e-5)


def test_an_episodes_bytes_are_a_metric(make):
    env = make(steps=3)
    episode = run_episode(env.world, lambda _: lambda rows: np.ones((14, 4)), 0, engine="batched")
    links = env.world.plan.links
    assert episode.metrics["message_bytes"] == 3 * 2 * 4 * ((links.sender < 14) & (links.kind == 0)).sum()
