"""The native vector environment against Gymnasium's own over single environments."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector as wrappers

from feedergym.controllers import make_controller
from feedergym.envs import InputError
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv

ID = "feedergym/VoltageControl-v0"


@pytest.fixture(scope="module")
def lossy(village):
    return village(steps=5, communication={"packet_loss": 0.3}, sensing={"noise_pu": 0.001})


def play(envs, steps=13, seed=10):
    """What a reset and random actions return. An environment's actions do not depend on the batch."""
    shape = steps, *envs.single_action_space.shape
    actions = np.stack([np.random.default_rng(e).uniform(-1, 1, shape) for e in range(envs.num_envs)], axis=1)
    return [envs.reset(seed=seed), *map(envs.step, actions)]


def assert_same_infos(found, expected):
    assert found.keys() == expected.keys()
    for name in (name for name in expected if not name.startswith("_")):
        mask = expected[f"_{name}"]
        assert (found[f"_{name}"] == mask).all()
        if name == "final_info":
            assert_same_infos(found[name], expected[name])
        else:
            assert data_equivalence(list(found[name][mask]), list(expected[name][mask]), exact=True), name


def assert_same(found, expected):
    assert data_equivalence(found[:-1], expected[:-1], exact=True)
    assert_same_infos(found[-1], expected[-1])


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("engine", ["opendss", "batched"])
def test_autoreset_is_gymnasiums(weak_line, mode, engine):
    world = weak_line(steps=4, sun={"source": "weather"}, communication={"packet_loss": 0.3})
    native = VoltageControlVectorEnv(3, world, engine=engine, autoreset_mode=mode, threads=2)
    reference = SyncVectorEnv([lambda: VoltageControlEnv(world, engine=engine)] * 3, autoreset_mode=mode)
    assert native.metadata["autoreset_mode"] == mode
    assert (native.observation_space, native.action_space) == (
        reference.observation_space,
        reference.action_space,
    )
    assert_same(native.reset(seed=[4, 9, 2]), reference.reset(seed=[4, 9, 2]))
    actions = np.random.default_rng(0).uniform(-0.1, 0.1, (16, 3, 2, 2))
    actions[[1, 7, 10], [1, 2, 1], 0, 0] = -1  # Divergences put the episodes out of step.
    ends = np.zeros(2)
    for action in actions:
        found = native.step(action)
        assert_same(found, reference.step(action))
        ends += found[2].sum(), found[3].sum()
        ended = found[2] | found[3]
        if mode == AutoresetMode.DISABLED and ended.any():
            with pytest.raises(gym.error.ResetNeeded):
                native.step(action)
            assert_same(*(envs.reset(options={"reset_mask": ended}) for envs in (native, reference)))
    assert (ends >= 2).all()
    native.close()


@pytest.mark.parametrize(("count", "threads"), [(1, 1), (3, 8), (19, 1), (19, 2)])
def test_episodes_depend_on_neither_batch_size_nor_threads(lossy, count, threads):
    envs = VoltageControlVectorEnv(count, lossy, threads=threads)
    assert envs.engine_name == "batched"
    for found, expected in zip(play(envs), play(VoltageControlVectorEnv(35, lossy)), strict=True):
        assert all((a == b[:count]).all() for a, b in zip(found[:-1], expected[:-1], strict=True))
        assert all((found[-1][name] == expected[-1][name][:count]).all() for name in expected[-1])
    envs.close()


@pytest.mark.parametrize("node_delay_s", [0.1, 1.2])
def test_episodes_out_of_step_in_one_block_are_those_run_alone(village, node_delay_s):
    outages = [{"start_s": 2, "stop_s": 7, "partition": True}, {"start_s": 5, "stop_s": 9, "clusters": [1]}]
    delays = {"node_delay_s": node_delay_s, "cluster_delay_s": 1.7, "timeout_s": 1.5}
    world = village(
        steps=28,
        communication={"clusters": 3, "packet_loss": 0.2, "outages": outages, **delays},
        sensing={"noise_pu": 0.001, "meter_period_s": 3, "inference": "ratio"},
        faults=[{"kind": "false-reports", "start_s": 3, "stop_s": 6}],
    )
    count, random = 10, np.random.default_rng(0)
    native = VoltageControlVectorEnv(count, world)
    alone = SyncVectorEnv([lambda: VoltageControlEnv(world, engine="batched")] * count)
    assert_same(native.reset(seed=0), alone.reset(seed=0))
    for step in range(45):
        if step < count:
            assert_same(*(e.reset(options={"reset_mask": np.arange(count) == step}) for e in (native, alone)))
        action = random.uniform(-0.5, 0.5, native.action_space.shape)
        assert_same(native.step(action), alone.step(action))
    assert len(set(native.simulations[0].steps)) == count


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("limit", [None, 3, 50])
def test_every_vectorization_mode_runs_the_same_episodes(lossy, mode, limit):
    arguments = {"scenario": lossy, "engine": "opendss", "max_episode_steps": limit}
    native, other = (gym.make_vec(ID, 2, how, **arguments) for how in (None, mode))
    assert isinstance(native, VoltageControlVectorEnv)
    try:
        for found, expected in zip(play(native), play(other), strict=True):
            assert_same(found, expected)
        assert other.action_space.contains(make_controller("coordinated", other)(found[0]))
    finally:
        other.close()


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_results_are_never_overwritten(lossy, mode):
    envs = VoltageControlVectorEnv(2, lossy, autoreset_mode=mode)
    kept = [envs.reset(seed=0)]
    copies = copy.deepcopy(kept)
    for _ in range(12):
        kept.append(envs.step(envs.action_space.sample()))
        copies.append(copy.deepcopy(kept[-1]))
    assert data_equivalence(kept, copies, exact=True)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_agents_rewards_belong_to_the_step_that_was_returned(lossy, mode):
    envs = VoltageControlVectorEnv(2, lossy, autoreset_mode=mode, reward_function=lambda step: step.p_kw)
    envs.reset(seed=0)
    for _ in range(12):
        reward = envs.step(np.zeros((2, 14, 2)))[1]
        np.testing.assert_allclose(envs.agent_rewards().mean(axis=1), reward)


def test_vector_wrappers(lossy):
    envs = wrappers.RecordEpisodeStatistics(gym.make_vec(ID, 3, scenario=lossy, render_mode="ansi"))
    envs = wrappers.NormalizeObservation(wrappers.FlattenObservation(wrappers.ClipAction(envs)))
    steps = play(wrappers.DictInfoToList(envs), steps=5)[1:]
    assert steps[-1][0].shape == envs.observation_space.shape and steps[-1][0].ndim == 2
    returns = [info["episode"]["r"] for info in steps[-1][4]]
    np.testing.assert_allclose(returns, sum(step[1] for step in steps))
    assert len(set(envs.render())) == 3 == len(envs.unwrapped.state())


def test_a_threaded_batch_pickles_in_mid_episode(lossy):
    envs = VoltageControlVectorEnv(3, lossy, threads=2)
    play(envs, steps=3)
    twin = pickle.loads(pickle.dumps(envs))
    for action in np.random.default_rng(0).uniform(-1, 1, (5, 3, 14, 2)):
        assert_same(twin.step(action), envs.step(action))
    twin.close()
    envs.close()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_envs": 0}, "num_envs is 0"),
        ({"num_envs": 10**7}, "Too large"),
        ({"threads": 1.5}, "threads is 1.5"),
        ({"max_episode_steps": 0}, "max_episode_steps is 0"),
        ({"autoreset_mode": "never"}, "no autoreset_mode 'never'"),
    ],
)
def test_a_bad_argument_is_named(lossy, arguments, message):
    with pytest.raises(InputError, match=message):
        VoltageControlVectorEnv(scenario=lossy, **arguments)


def test_misuse_is_named(weak_line):
    envs, actions = VoltageControlVectorEnv(3, weak_line()), np.zeros((3, 2, 2))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(actions)
    with pytest.raises(InputError, match="3 entries"):
        envs.reset(seed=[1, 2])
    envs.reset(seed=0)
    with pytest.raises(InputError, match=r"must have shape \(3, 2, 2\)"):
        envs.step(actions[0])
    actions[2, 1, 0] = np.nan
    with pytest.raises(InputError, match="'roof' in environment 2"):
        envs.step(actions)
    envs.close()
    with pytest.raises(gym.error.ClosedEnvironmentError):
        envs.reset()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_episodes_outside_a_steps_mask_stand_still(village, mode):
    envs, whole = (VoltageControlVectorEnv(2, village(), autoreset_mode=mode) for _ in range(2))
    start, _ = envs.reset(seed=0)
    whole.reset(seed=0)
    action = np.full(envs.action_space.shape, 0.2)
    for _ in range(12):
        rows, expected = envs.step(action, [True, False])[0], whole.step(action)[0]
        assert (rows[0] == expected[0]).all() and (rows[1] == start[1]).all()
    assert (envs.step(action, [False, True])[0][0] == rows[0]).all()
    assert [ends.tolist() for ends in envs.ends()] == [[False, False], [mode != "SameStep", False]]
    assert envs.autoreset_mode.value == mode
