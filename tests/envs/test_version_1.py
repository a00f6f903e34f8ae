"""Version 1 on the three faces and both engines, and what it shares with version 0."""

import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from feedergym.baselines.learned import load_policy
from feedergym.controllers import make_controller
from feedergym.envs import FEATURES, InputError, parallel_env
from feedergym.envs.scenarios import load_scenario, scenario_toml
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.versions import V1

V0_ID, V1_ID = "feedergym/VoltageControl-v0", "feedergym/VoltageControl-v1"
EVERYTHING = "suburb-day+storage+switching"


@pytest.fixture(scope="module")
def world():
    changes = {"steps": 30, "sun": {"hours": (6, 17)}, "communication": {"packet_loss": 0.1}}
    return build_world(load_scenario(EVERYTHING, **changes))


def actions(env, count, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, *env.action_space.shape)).astype(np.float32)


def test_the_v1_id_takes_any_scenario_and_the_v0_id_names_the_other(tmp_path):
    env = gym.make(V1_ID, scenario="suburb", steps=2).unwrapped
    assert (env.scenario.environment_version, env.features) == (1, V1.features)
    assert env.features[: len(FEATURES)] == FEATURES
    assert gym.make(V1_ID, scenario=gym.make(V0_ID).unwrapped.world).unwrapped.features == V1.features
    (tmp_path / "mine.toml").write_text("feeder.design = {}\nsolar.count = 3\n[storage]\n")
    assert "battery" in gym.make(V1_ID, scenario=tmp_path / "mine.toml").unwrapped.agent_kinds
    for arguments in (
        {"scenario": "suburb-day"},
        {"scenario": "suburb+storage"},
        {"scenario": tmp_path / "mine.toml"},
        {"switching": {}},
        {"reward": {"wear": 1}},
    ):
        with pytest.raises(InputError, match=V1_ID):
            gym.make(V0_ID, **arguments)


def test_a_scenario_file_keeps_the_version_and_every_setting(world, tmp_path):
    (tmp_path / "again.toml").write_text(scenario_toml(world.scenario))
    assert load_scenario(tmp_path / "again.toml") == world.scenario
    assert "environment_version" not in scenario_toml(load_scenario("suburb"))


def test_the_engines_and_the_faces_agree(world):
    single, batched = (gym.make(V1_ID, scenario=world, engine=engine) for engine in ("opendss", "batched"))
    vector, agents = gym.make_vec(V1_ID, 9, scenario=world, threads=2), parallel_env(world, engine="batched")
    assert sorted(set(agents.agent_kinds)) == ["battery", "capacitor", "pv", "regulator"]
    for env, seed in (single, 7), (batched, 7), (vector, 0), (agents, 7):
        env.reset(seed=seed)
    for action in actions(vector, 29):
        rows, reward, *_, info = batched.step(action[7])
        assert rows in batched.observation_space
        assert batched.unwrapped.state() in batched.unwrapped.state_space
        assert reward == pytest.approx(sum(value for key, value in info.items() if key.startswith("reward_")))
        many = vector.step(action)
        np.testing.assert_equal((many[0][7], many[1][7]), (rows, reward))
        np.testing.assert_equal({key: many[4][key][7] for key in info}, info)
        np.testing.assert_array_equal(vector.state()[7], batched.unwrapped.state())
        by_name, rewards, *_ = agents.step(dict(zip(agents.agents, action[7], strict=True)))
        np.testing.assert_array_equal(list(by_name.values()), rows)
        assert np.isfinite(list(rewards.values())).all()
        assert single.step(action[7])[4] == pytest.approx(info, rel=1e-3, abs=1e-3)


def test_a_copy_continues_exactly_and_a_reset_forgets_everything(world):
    env = gym.make(V1_ID, scenario=world, engine="batched").unwrapped
    taken, first = actions(env, 30), env.reset(seed=1)
    expected = [env.step(action) for action in taken]
    np.testing.assert_equal(env.reset(seed=1), first)
    for action, result in zip(taken, expected, strict=True):
        env = pickle.loads(pickle.dumps(env))
        np.testing.assert_equal(env.step(action), result)


def test_every_feature_varies_somewhere(world):
    hard = {"communication": {"outages": [{"partition": True}]}, "inverters": {"overvoltage": [(1.06, 90)]}}
    envs = gym.make_vec(V1_ID, 16, scenario=world, **hard)
    rows = [envs.reset(seed=0)[0], *(envs.step(np.sign(actions(envs, 1)[0]))[0] for _ in range(29))]
    spread = np.ptp(np.reshape(rows, (-1, len(V1.features))), axis=0)
    assert [
        f.name for f, width in zip(V1.features, spread, strict=True) if not width and f not in FEATURES
    ] == []


def test_controllers_of_version_0_leave_other_kinds_at_zero(world):
    env = gym.make(V1_ID, scenario=world, engine="batched", sun={"hours": (12, 12)})
    solar = np.array(env.unwrapped.agent_kinds) == "pv"
    names = "coordinated", "adaptive", "volt-var-watt"
    for policy in *(make_controller(name, env) for name in names), load_policy("residual").controller(env):
        rows = env.reset(seed=0)[0]
        for _ in range(5):
            rows = env.step(action := policy(rows))[0]
        assert action[solar].any()
        assert not action[~solar].any()


def test_lasting_costs_scale_with_the_step():
    still = {"sun": {"source": "constant"}, "demand": {"source": "constant"}}
    infos = []
    for step_s in 60.0, 180.0:
        env = gym.make(V1_ID, scenario="suburb", step_s=step_s, steps=3, engine="batched", **still)
        env.reset(seed=0)
        infos.append([env.step(np.tile([-0.5, 0.4], (12, 1)))[4] for _ in range(2)][1])
    for key in "reward_curtailment", "reward_losses", "reward_reactive":
        assert infos[1][key] == pytest.approx(3 * infos[0][key], rel=1e-3)
    peak_kw = env.unwrapped.world.inverters.peak_kw.sum()
    assert infos[0]["reward_curtailment"] == pytest.approx(-infos[0]["curtailed_kw"] / peak_kw)
    weight = env.unwrapped.scenario.reward.reactive
    assert infos[0]["reward_reactive"] == pytest.approx(-weight * infos[0]["reactive_kvar"] / peak_kw)


def test_the_manual_lists_every_added_feature_and_number_of_info():
    page = (Path(__file__).parents[2] / "docs/version-1.md").read_text(encoding="utf-8")
    for column, (name, unit, low, high, meaning) in list(enumerate(V1.features))[len(FEATURES) :]:
        assert f"| {column} | `{name}` | {unit} | {low:g} to {high:g} | {meaning} |" in page
    assert len(re.findall(r"^\| \d+ \| `", page, re.MULTILINE)) == len(V1.added_features)
    assert [
        key for key in (*V1.added_info, *(term.key for term in V1.added_terms)) if f"`{key}`" not in page
    ] == []
