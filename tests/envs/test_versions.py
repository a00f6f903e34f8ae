"""A made-up version, with a device that has state, and more features, reward terms and info."""

import pickle
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

from feedergym.baselines.learned import load_policy
from feedergym.controllers import make_controller
from feedergym.controllers.registry import LAWS
from feedergym.envs import COLUMN, FEATURES, InputError, parallel_env
from feedergym.envs.devices.pv import PV
from feedergym.envs.features import Feature
from feedergym.envs.reward import INFO, RewardTerm
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.versions import Version
from feedergym.experiments.runner import run_episode

ID = "feedergym/VoltageControl-v0"


class Metered(PV):
    """Counts the energy that it has delivered, in steps at its rating."""

    def __init__(self, parts):
        super().__init__(parts)
        self.energy, self.rating_kva = np.zeros_like(self.fleet.p_kw), parts.world.inverters.rating_kva

    def reset(self, sun_pu, episodes):
        super().reset(sun_pu, episodes)
        self.energy[episodes] = 0

    def step(self, actions, sun_pu, episodes):
        super().step(actions, sun_pu, episodes)
        self.energy[episodes] += self.fleet.p_kw[episodes] / self.rating_kva


def energy(sources):
    return sources.devices["pv"].energy


def elapsed(sources):
    return sources.steps[:, None] / 10


def reactive_mvar(truth):
    return np.abs(truth.fleet.q_kvar).sum(axis=1) / 1000


def losses_mw(truth):
    return truth.solution.losses_kw / 1000


RICHER = Version(
    7,
    devices=(Metered,),
    added_features={
        Feature("energy", "rating", 0, 100, "energy delivered"): energy,
        Feature("elapsed", "10 steps", 0, 0.5, "time since the reset"): elapsed,
    },
    added_terms=(RewardTerm("reactive", 2.0, 30.0, reactive_mvar),),
    added_info={"losses_mw": losses_mw},
)


@pytest.mark.parametrize("name", [*(name for name in LAWS if name != "adaptive-v1"), "ppo", "residual"])
def test_controllers_and_policies_act_as_on_version_0(village, name):
    plain, richer = (
        run_episode(VoltageControlEnv(village(), **extra), name) for extra in ({}, {"version": RICHER})
    )
    for key in "reactive_utilisation", "curtailment", *INFO:
        np.testing.assert_array_equal(plain.trajectory[key], richer.trajectory[key])
    added = richer.trajectory["reward_reactive"]
    np.testing.assert_allclose(added, -2 * plain.trajectory["reactive_kvar"] / 1000)
    assert richer.metrics["return"] == pytest.approx(plain.metrics["return"] + added.sum())


@pytest.mark.parametrize("threads", [1, 2])
def test_added_columns_follow_their_own_episode(village, threads):
    envs = gym.make_vec(ID, 3, scenario=village(), version=RICHER, threads=threads)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    delivered, steps = np.zeros((3, 14)), np.zeros(3)
    for step in range(8):
        if step == 3:
            envs.reset(options={"reset_mask": np.array([False, True, False])})
            delivered[1] = steps[1] = 0
            envs = pickle.loads(pickle.dumps(envs))
        rows, reward, _, _, info = envs.step(envs.action_space.sample())
        delivered, steps = delivered + rows[..., COLUMN["real_power"]], steps + 1
        assert rows in envs.observation_space
        np.testing.assert_allclose(rows[..., len(FEATURES)], delivered, atol=1e-5)
        np.testing.assert_allclose(rows[:, 0, -1], np.minimum(steps / 10, 0.5), atol=1e-6)
        np.testing.assert_allclose(info["losses_mw"], info["losses_kw"] / 1000)
        np.testing.assert_allclose(reward, sum(info[key] for key in info if key.startswith("reward_")))
    envs.close()


def test_each_agent_pays_an_added_term(village):
    rewards = []
    for extra in {}, {"version": RICHER}:
        agents = parallel_env(village(), **extra)
        rows, _ = agents.reset(seed=0)
        assert all(row in agents.observation_space(name) for name, row in rows.items())
        assert load_policy("ppo").controller(agents)(rows).keys() == rows.keys()
        _, each, _, _, infos = agents.step(dict.fromkeys(rows, (-0.5, 0.1)))
        rewards.append(np.array(list(each.values())))
    term = infos[agents.agents[0]]["reward_reactive"]
    assert term < 0
    np.testing.assert_allclose(rewards[1] - rewards[0], term)


def test_failing_stays_worse_than_an_added_term(weak_line):
    env = VoltageControlEnv(weak_line(), version=RICHER)
    env.reset(seed=0)
    assert env.step(np.array([[-0.01, 0], [0, 0]]))[4]["reward_reactive"] < 0
    _, reward, failed, _, info = env.step(np.array([[-1, 0], [0, 0]]))
    assert failed and info["reward_reactive"] == 0
    assert reward == pytest.approx(-(53.5 + 2 * 30 + 1) * 7)


@dataclass(frozen=True)
class Waiting:
    def __call__(self, view):
        return 0 * view.voltage, view.elapsed / 10


def test_a_controller_runs_where_its_features_are_and_names_one_that_is_missing(village, monkeypatch):
    monkeypatch.setitem(LAWS, "waiting", (Waiting, ""))
    curtailment = run_episode(VoltageControlEnv(village(), version=RICHER), "waiting").trajectory[
        "curtailment"
    ]
    np.testing.assert_allclose(curtailment[:4, 0], [0, 0.1, 0.2, 0.3], atol=1e-6)
    with pytest.raises(InputError, match="needs the feature 'elapsed', which this version"):
        run_episode(village(), "waiting")


def test_mistakes_are_named(village):
    with pytest.raises(InputError, match="2 features named 'voltage'"):
        Version(1, added_features={FEATURES[0]: energy})
    with pytest.raises(InputError, match="2 keys of info named 'reward_losses'"):
        Version(1, added_terms=(RewardTerm("losses", 1, 1, losses_mw),))
    with pytest.raises(InputError, match="version is 1"):
        VoltageControlEnv(village(), version=1)
    rows = VoltageControlEnv(village(), version=RICHER).reset(seed=0)[0]
    with pytest.raises(InputError, match="rows of 37 features"):
        make_controller("q", village().scenario)(rows)
