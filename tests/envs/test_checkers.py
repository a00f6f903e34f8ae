"""The checkers of Gymnasium, PettingZoo and Stable-Baselines3."""

import os
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

from feedergym.envs import parallel_env

ID = "feedergym/VoltageControl-v0"
EVERY_KIND = {"id": "feedergym/VoltageControl-v1", "scenario": "suburb-day+storage+switching"}
VERSIONS = pytest.mark.parametrize("version", [{"id": ID}, EVERY_KIND], ids=["v0", "v1"])


@VERSIONS
@pytest.mark.filterwarnings("error", "ignore:.*VoltageControl-v0 is out of date")
@pytest.mark.parametrize("engine", ["opendss", "batched"])
def test_gymnasium_has_no_complaint(version, engine):
    with gym.make(**version, engine=engine) as env:
        check_env(env.unwrapped, skip_render_check=engine == "batched")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rewards", ["agent", "team"])
def test_pettingzoo_has_no_complaint(village, rewards):
    world = village(communication={"packet_loss": 0.2}, sensing={"noise_pu": 0.001})
    parallel_api_test(parallel_env(world, rewards=rewards), num_cycles=30)
    parallel_seed_test(lambda: parallel_env(world, rewards=rewards), num_cycles=30)


@pytest.mark.filterwarnings("error")
def test_pettingzoo_has_no_complaint_about_version_1():
    world = parallel_env(EVERY_KIND["scenario"], steps=20, sun={"hours": (6, 17)}).world
    parallel_api_test(parallel_env(world), num_cycles=30)
    parallel_seed_test(lambda: parallel_env(world), num_cycles=30)


@VERSIONS
def test_stable_baselines_only_remarks_on_the_shapes(version):
    if not os.environ.get("CI"):
        pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_checker import check_env as check

    with gym.make(**version) as env, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check(env)
    assert [str(one.message) for one in caught if "unconventional shape" not in str(one.message)] == []


def test_common_wrappers(village):
    env = gym.make(ID, scenario=village())
    env = gym.wrappers.RecordEpisodeStatistics(gym.wrappers.FlattenObservation(env))
    observation, _ = env.reset(seed=0)
    assert observation in env.observation_space and observation.ndim == 1
    steps = [env.step(np.zeros((14, 2))) for _ in range(12)]
    assert steps[-1][4]["episode"]["l"] == 12
    assert steps[-1][4]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps))
