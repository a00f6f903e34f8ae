import pickle
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest

from feedergym.controllers import make_controller
from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv

ID = "feedergym/VoltageControl-v0"


@pytest.fixture(scope="module")
def make(needs):
    needs("torchrl")
    from feedergym.baselines.torchrl_env import TorchRLEnv

    return TorchRLEnv


@pytest.fixture(scope="module")
def suburb():
    return build_world(load_scenario("suburb", steps=4))


@pytest.fixture(scope="module")
def every_kind():
    return build_world(load_scenario("suburb-day+storage+switching", steps=4, message_size=2))


def absorbing(first):
    """A policy under which the power flow of `fragile` fails in these environments."""
    import torch

    action = torch.zeros(len(first), 2, 2)
    action[:, 0, 0] = -torch.tensor(first, dtype=torch.float32)
    return lambda tensordict: tensordict.set(("pv", "action"), action)


def test_it_plays_the_single_environments_episodes_through_resets(make, every_kind):
    import torch
    from torchrl.envs.utils import check_env_specs, check_marl_grouping

    env = make(every_kind, 3, observation="graph", infos=True, threads=2)
    check_env_specs(env)
    check_marl_grouping(env.group_map, list(env.envs.agent_names))
    assert list(env.group_map) == ["pv", "battery", "regulator", "capacitor"]
    env.set_seed(5)
    single = VoltageControlEnv(every_kind, engine="batched", observation="graph")
    seen, _ = single.reset(seed=6)
    for step in env.rollout(10, break_when_any_done=False)[1]:

        def joined(part, key):
            return torch.cat([part[kind, key] for kind in env.group_map]).numpy()

        assert (joined(step, "observation") == seen["agents"]).all()
        seen, reward, _, truncated, info = single.step(joined(step, "action"))
        after = step["next"]
        assert (joined(after, "observation") == seen["agents"]).all()
        assert all((values.numpy() == seen[key]).all() for key, values in after["graph"].items())
        assert (after["state"].numpy() == single.state()).all()
        assert joined(after, "reward").ravel() == pytest.approx(single.simulation.agent_rewards()[0])
        assert {key: value.item() for key, value in after["info"].items()} == pytest.approx(
            info | {"team_reward": reward}
        )
        assert [after[key].item() for key in ("terminated", "truncated", "done")] == [0, truncated, truncated]
        if truncated:
            seen, _ = single.reset()
    env.close()


def test_a_failure_terminates_and_restarts_only_its_own_episode(make, fragile):
    after = make(fragile, 2, infos=True).rollout(5, absorbing([1, 0]), break_when_any_done=False)["next"]
    assert after["terminated"][..., 0].tolist() == [[1] * 5, [0] * 5]
    assert after["truncated"][..., 0].tolist() == [[0] * 5, [0, 0, 0, 1, 0]]
    assert after["info", "time_s"][1].ravel().tolist() == [0.5, 1, 1.5, 2, 0.5]


def test_ended_episodes_can_wait_for_the_others(make, fragile):
    env = make(fragile, 2)
    steps = env.rollout(9, absorbing([1, 0]), break_when_all_done=True)
    assert steps["next", "done"][..., 0].tolist() == [[1] * 4, [0, 0, 0, 1]]
    assert env.envs.episode_clock.tolist() == [[1, 1], [1, 4]]


def test_a_partial_reset_leaves_the_others_and_keeps_their_seeds(make, suburb):
    import torch
    from tensordict import TensorDict

    env = make(suburb, 2, seed=0)
    before = env.rollout(2)["next", "pv", "observation"][:, -1]
    env.set_seed(7)
    for e in 0, 1:
        rows = env.reset(TensorDict({"_reset": torch.arange(2)[:, None] == e}, [2]))["pv", "observation"]
        assert (rows[e].numpy() == VoltageControlEnv(suburb, engine="batched").reset(seed=7 + e)[0]).all()
        assert torch.equal(rows[1 - e], before[1 - e])
        before = rows


@pytest.mark.parametrize(("until_done", "length"), [(True, 4), (False, 6)])
def test_its_rollout_is_torchrls_own(make, suburb, until_done, length):
    import torch
    from tensordict.nn import TensorDictModule
    from torchrl.envs import EnvBase

    env = make(suburb, 3, rewards="team", infos=True)
    policy = TensorDictModule(
        lambda rows: (-rows[..., :2].tanh(), rows.sum(-1)), [("pv", "observation")], [("pv", "action"), "sum"]
    )
    results = []
    for rollout in EnvBase.rollout, make.rollout:
        env.set_seed(1)
        results.append(rollout(env, 6, policy, break_when_any_done=until_done))
    theirs, ours = results
    assert ours.shape == (3, length) and ours.names == theirs.names and ours["pv"].shape == theirs["pv"].shape
    assert set(ours.keys(True, True)) == set(theirs.keys(True, True))
    assert (ours == theirs).all()
    assert torch.equal(ours["next", "pv", "reward"][..., 0, :], ours["next", "info", "team_reward"])


def test_a_rollouts_memory_serves_again_only_when_nothing_refers_to_it(make, suburb):
    env = make(suburb, 3)
    kept = env.rollout(4)["pv", "observation"][1:].numpy()
    copy, dropped = kept.copy(), env.rollout(4)["state"].data_ptr()
    again = env.rollout(4)
    assert dropped in (again["state"].data_ptr(), again["next", "state"].data_ptr())
    assert (kept == copy).all()
    assert pickle.loads(pickle.dumps(env)).rollout(2).shape == (3, 2)


def test_a_collector_runs_a_built_in_controller(make, suburb):
    from torchrl.collectors import Collector
    from torchrl.envs import RewardSum, TransformedEnv

    env = make(suburb, 2, rewards="team", seed=0)
    policy = env.as_policy(make_controller("coordinated", env.envs))
    collector = Collector(TransformedEnv(env, RewardSum()), policy, frames_per_batch=16, total_frames=16)
    collector.set_seed(3)
    collector.reset()
    returns = next(iter(collector))["next", "pv", "episode_reward"][0, [3, 7], 0, 0]
    single = VoltageControlEnv(suburb, engine="batched")
    controller = make_controller("coordinated", single)
    for seed, found in zip([3, None], returns.tolist(), strict=True):
        rows, total = single.reset(seed=seed)[0], 0
        for _ in range(4):
            rows, reward, *_ = single.step(controller(rows))
            total += reward
        assert found == pytest.approx(total)


def test_bad_input_is_named(make, suburb):
    for arguments, message in [
        ({"rewards": "shared"}, '"agent" or "team"'),
        ({"seed": -1}, "from 0 up"),
        ({"autoreset_mode": "SameStep"}, "Leave out"),
    ]:
        with pytest.raises(InputError, match=message):
            make(suburb, 2, **arguments)
    env = make(suburb, 2)
    with pytest.raises(InputError, match=r"no \('pv', 'action'\)"):
        env.step(env.reset())


def test_torchrls_own_wrappers_take_every_face(make, suburb):
    from torchrl.envs import GymEnv, GymWrapper, PettingZooWrapper
    from torchrl.envs.utils import MarlGroupMapType, check_env_specs

    from feedergym.envs import parallel_env

    check_env_specs(GymEnv(ID, scenario="suburb", steps=4))
    agents = parallel_env(suburb, infos=False)
    check_env_specs(PettingZooWrapper(agents, group_map=MarlGroupMapType.ALL_IN_ONE_GROUP, return_state=True))
    single = VoltageControlEnv(suburb, engine="batched")
    for mode in "Disabled", "SameStep":
        with closing(GymWrapper(gym.make_vec(ID, 2, scenario=suburb, autoreset_mode=mode))) as env:
            env.set_seed(0)
            steps = env.rollout(6, break_when_any_done=False)[0]
        assert steps["next", "truncated"].ravel().tolist() == [0, 0, 0, 1, 0, 0]
        single.reset(seed=0)  # As GymWrapper's set_seed does.
        for start in (0, 4) if mode == "Disabled" else (0,):  # Otherwise TorchRL resets a second time.
            single.reset()
            for step in steps[start : start + 4]:
                assert np.array_equal(single.step(step["action"].numpy())[0], step["next", "observation"]), (
                    mode
                )
