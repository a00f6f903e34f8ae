from contextlib import closing
from functools import partial

import numpy as np
import pytest

from feedergym.baselines.recipe import Recipe
from feedergym.baselines.training.difference_reward import Credit
from feedergym.controllers import make_controller
from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.vector import VoltageControlVectorEnv
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of


@pytest.fixture(scope="module")
def trainer(training_extra):
    from feedergym.baselines.training.trainer import Trainer

    world = build_world(load_scenario("suburb"))
    return lambda **settings: closing(Trainer([world], Recipe.of(**settings)))


def violation(make):
    world = build_world(load_scenario("suburb", split="validation", steps=200))
    return mean_of(evaluate(world, make, 8), "violation_pu_s")


def test_a_short_training_cuts_the_violation_tenfold(trainer):
    with trainer(timesteps=200_000, rounds=1) as run:
        before = violation(run.policy().controller)
        run.train_round()
        after = violation(run.policy().controller)
    assert after < 0.1 * min(before, violation(partial(make_controller, "none")))


def test_a_warm_start_controls_before_any_reinforcement(trainer):
    with trainer(timesteps=100, warm_start=True, learning_rate=(1e-9, 1e-9)) as run:
        run.train_round()
        assert violation(run.policy().controller) < 0.25 * violation(partial(make_controller, "none"))


@pytest.mark.parametrize(
    "settings", [{}, {"algo": "sac"}, {"reference": "coordinated"}, {"centralised": True}], ids=str
)
def test_numpy_equals_stable_baselines_predict(trainer, settings):
    with trainer(timesteps=1200, **settings) as run:
        run.train_round()
        normalised = run.env.reset()
        expected = run.model.predict(normalised, deterministic=True)[0]
        assert np.abs(expected).max() > 1e-3
        np.testing.assert_allclose(run.policy().outputs(run.env.get_original_obs()), expected, atol=1e-5)


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_with_plain_rows_every_kind_of_agent_acts_as_stable_baselines_would(training_extra, algo):
    from feedergym.baselines.training.trainer import Trainer

    world = build_world(load_scenario("suburb+storage+messages"))
    with closing(Trainer([world], Recipe.of(encoding="rows", algo=algo, timesteps=400))) as run:
        run.train_round()
        expected = run.model.predict(run.env.reset(), deterministic=True)[0]
        env, policy = run.env.venv.envs[0], run.policy()
        assert np.abs(expected[-1]).max() > 1e-3 and env.agent_kinds[-1] == "battery"
        actions = policy.controller(env)(env.simulations[0].observer.rows)
        np.testing.assert_allclose(actions.reshape(-1, 4), expected, atol=1e-5)
        rewards = run.env.venv.step(expected)[1]
        np.testing.assert_allclose(rewards, env.simulations[0].reward.repeat(14), rtol=1e-6)
    assert policy.privileged is None


def test_plain_rows_refuse_what_they_cannot_use(training_extra):
    from feedergym.baselines.training.trainer import Trainer

    for settings in {"reward": "credit"}, {"reference": "coordinated"}, {"centralised": True}:
        with pytest.raises(InputError, match="encoding=rows learns from"):
            Recipe.of(encoding="rows", **settings)
    worlds = [build_world(load_scenario(name)) for name in ("suburb", "suburb+messages")]
    with pytest.raises(InputError, match="the same rows"):
        Trainer(worlds, Recipe.of(encoding="rows"))


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_the_seed_alone_decides_the_policy_even_across_a_checkpoint(trainer, algo):
    def finished(run):
        while run.round < run.rounds:
            run.train_round()
        return np.concatenate([weight.ravel() for weight in run.policy().weights])

    make = partial(trainer, algo=algo, timesteps=4800, rounds=2)
    with make() as first, make() as resumed, make() as again, make(seed=1) as other:
        assert first.rounds == 2
        first.train_round()
        resumed.restore(first.checkpoint())
        expected = finished(first)
        np.testing.assert_array_equal(finished(resumed), expected)
        np.testing.assert_array_equal(finished(again), expected)
        assert not np.array_equal(finished(other), expected)


def test_the_adapter_marks_time_limits_and_restarts_in_the_same_step(training_extra):
    from feedergym.baselines.vec_env import SharedPolicyVecEnv
    from feedergym.envs import COLUMN

    env = SharedPolicyVecEnv(["suburb", "suburb+loss"], episodes=[2, 1], steps=3)
    env.seed(0)
    assert env.reset().shape == (36, *env.observation_space.shape)
    actions, column = np.full((36, 2), [-0.2, 0.25], dtype=np.float32), COLUMN["curtailment"]
    assert not any(env.step(actions)[2].any() for _ in range(2))
    rows, rewards, dones, infos = env.step(actions)
    assert dones.all() and (rewards < 0).all() and not rows[:, column].any()
    assert all(info["TimeLimit.truncated"] and info["terminal_observation"][column] == 0.25 for info in infos)


def test_the_adapter_treats_a_failed_power_flow_as_a_true_end(training_extra):
    from feedergym.baselines.vec_env import SharedPolicyVecEnv

    site = {"bus": "t10", "peak_kw": 100, "rating_kva": 1e6}
    env = SharedPolicyVecEnv("suburb", episodes=1, solar={"sites": [site]})
    env.reset()
    _, _, dones, infos = env.step(np.array([[-1, 0]], dtype=np.float32))
    assert dones[0] and not infos[0]["TimeLimit.truncated"]


def test_credit_is_the_difference_that_an_agent_makes_to_the_teams_reward():
    """Against a second power flow, in which only that agent chose otherwise."""
    world = build_world(load_scenario("suburb", reward={"losses": 0, "effort": 0}))
    env = VoltageControlVectorEnv(2, world)
    env.reset(seed=[1, 1])
    otherwise = np.zeros((2, 12, 2))
    wanted = otherwise.copy()
    wanted[0, 2] = -0.05, 0.05
    rewards = env.step(wanted)[1]
    credit = Credit(world, 1e-4, caution=1, reactive=0, overshoot=0, levelling=0)
    found = credit(env.simulations[0], otherwise, wanted, otherwise) / 12  # Scaled by the number of agents,
    found *= world.inverters.rating_kva.sum() / world.inverters.peak_kw.sum()  # and by their oversizing.
    assert found[0, 2] == pytest.approx(rewards[0] - rewards[1], rel=0.25)
    assert np.abs(np.delete(found[0], 2)).max() < 1e-9


@pytest.mark.parametrize("rating_kva", [1500, 3000])
def test_credit_knows_the_standards_reactive_capability(rating_kva):
    """The circle would leave the smaller inverter no reactive power, and the larger twice as much."""
    scenario = load_scenario(
        "suburb",
        environment_version=1,
        step_s=60.0,
        sun={"source": "constant"},
        solar={"sites": [{"bus": "t10", "peak_kw": 1500, "rating_kva": rating_kva}]},
        limits={"v_max_pu": 1.0},
        inverters={"trips": False},
        reward=dict.fromkeys(("losses", "effort", "reactive", "loading", "operations"), 0),
    )
    env = VoltageControlVectorEnv(2, build_world(scenario))
    env.reset(seed=[1, 1])
    otherwise, wanted = np.zeros((2, 1, 2)), np.array([[[-0.3, 0.0]], [[0.0, 0.0]]])
    rewards = env.step(wanted)[1]
    credit = Credit(env.world, 1e-4, caution=1, reactive=0, overshoot=0, levelling=0)
    found = credit(env.simulations[0], otherwise, wanted, otherwise)[0, 0] * rating_kva / 1500
    assert rewards[0] - rewards[1] > 0.1 and found == pytest.approx(rewards[0] - rewards[1], rel=0.15)
