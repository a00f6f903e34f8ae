"""Copies of an environment: which episodes they go on to, and their weather."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest

from feedergym.envs import COLUMN, InputError, parallel_env
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv

CLOUDY = {"steps": 60, "step_s": 10, "sun": {"min_clearness": 0}}


def sun(env, steps):
    idle = np.zeros(env.action_space.shape)
    return np.array([env.step(idle)[0][..., COLUMN["available_power"]] for _ in range(steps)])


def test_a_pettingzoo_copy_finishes_its_episode_and_then_draws_its_own(village):
    env = parallel_env(village())
    env.reset(seed=0)
    stored = pickle.dumps(env)
    copies = [env, pickle.loads(stored), pickle.loads(stored), copy.deepcopy(env)]
    while env.agents:
        actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        assert len({str(one.step(actions)[1:]) for one in copies}) == 1
    assert len({str(one.reset()[1]) for one in copies}) == 4
    assert len({str((one.reset(seed=1)[1], one.reset()[1])) for one in copies}) == 1


def test_a_gymnasium_copy_keeps_its_generator_and_says_so_once(village):
    env = VoltageControlEnv(village())
    unused = copy.deepcopy(env)
    env.reset(seed=0)
    twin, seeded = copy.deepcopy(env), copy.deepcopy(env)
    with pytest.warns(UserWarning, match="same episodes"):
        assert twin.reset()[1] == env.reset()[1]
    with warnings.catch_warnings(action="error"):
        twin.reset(), unused.reset(), seeded.reset(seed=1), seeded.reset()


def test_fresh_weather_starts_at_the_truth_and_then_parts_from_it(village):
    envs = VoltageControlVectorEnv(16, village(**CLOUDY))
    envs.reset(seed=0)
    now = sun(envs, 5)[-1]
    conditions, every = envs.simulations[0].conditions, np.ones(16, dtype=bool)
    present = conditions.sample(np.full(16, 50.0), every)[1].copy()
    planner, again, other = (copy.deepcopy(envs) for _ in range(3))
    for one, seed in (planner, 1), (again, 1), (other, 100):
        one.redraw_weather(seed)
    assert planner.simulations[0].conditions.sample(np.full(16, 50.0), every)[1] == pytest.approx(present)
    truth, imagined = sun(envs, 55), sun(planner, 55)
    assert (imagined == sun(again, 55)).all() and (imagined != sun(other, 55)).any()
    error = np.abs(imagined - truth).mean(axis=(1, 2))
    assert error[-20:].mean() > np.abs(truth[-20:] - now).mean() / 2 > 0.01
    assert (planner.simulations[0].load_scale == envs.simulations[0].load_scale).all()

    single = VoltageControlEnv(envs.world, engine="batched")
    with pytest.raises(gym.error.ResetNeeded):
        single.redraw_weather()
    single.reset(seed=3)
    sun(single, 5)
    with pytest.raises(InputError, match="from 0 up"):
        single.redraw_weather(-1)
    single.redraw_weather(4)
    assert (sun(single, 55) == imagined[:, 3]).all()
    single.reset(seed=3)
    assert (sun(single, 60)[5:] == truth[:, 3]).all()


def test_fresh_weather_in_a_series_is_another_day_of_the_split_at_the_same_hour(village, tmp_path):
    def recorded(days):
        levels = np.repeat(np.linspace(0.3, 0.9, days), 24) + np.tile(np.arange(24) / 1000, days)
        lines = [
            f"2021-06-{1 + hour // 24:02} {hour % 24:02}:00,{level}" for hour, level in enumerate(levels)
        ]
        (tmp_path / "sun.csv").write_text("\n".join(["time,pv", *lines]))
        return {"source": "file", "file": str(tmp_path / "sun.csv"), "hours": (12, 12)}

    env = VoltageControlEnv(village(sun=recorded(15)))
    env.reset(seed=0)
    before = env.simulation.conditions.describe(0)["sun_offset_s"]
    env.redraw_weather(0)
    after = env.simulation.conditions.describe(0)["sun_offset_s"]
    assert after != before and (after - before) % 86400 == 0 and after // 86400 % 5 in (0, 3, 4)

    env = VoltageControlEnv(village(sun=recorded(1)))
    env.reset(seed=0)
    with pytest.raises(InputError, match="no other weather"):
        env.redraw_weather()
