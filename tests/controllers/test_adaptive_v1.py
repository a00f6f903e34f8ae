"""Our law for version 1."""

import functools
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from feedergym.controllers import make_controller
from feedergym.controllers.adaptive_v1.law import AdaptiveV1
from feedergym.envs import InputError
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv

LINE = """
New Circuit.line basekv=12.47 pu=1.03 bus1=source r1=0.01 x1=0.01 r0=0.01 x0=0.01
New Line.long bus1=source bus2=end r1={0} x1={1} r0={0} x0={1} c1=0 c0=0 length=1 normamps={2}
New Load.end bus1=end kv=12.47 kw=1 kvar=0
New PVSystem.plant bus1=end kv=12.47 pmpp=2000 kva=2200
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@functools.cache
def day(variants, name="adaptive-v1"):
    """Sums of ``info`` over the daylight of three test days of the suburb."""
    window = {"steps": 1560, "sun": {"hours": (5, 5)}, "split": "test"}
    envs = VoltageControlVectorEnv(3, f"suburb-day{variants}", **window)
    policy, rows, totals = make_controller(name, envs), envs.reset(seed=0)[0], {}
    for _ in range(envs.scenario.steps):
        rows, reward, terminated, _, infos = envs.step(policy(rows))
        assert not terminated.any()
        for key, values in (infos | {"outside": infos["cost"] > 0, "return": reward}).items():
            totals[key] = totals.get(key, 0) + values.sum()
    return totals


@pytest.mark.slow
def test_it_holds_the_limits_with_few_taps():
    ours, none = day(""), day("", "none")
    assert ours["outside"] < 0.02 * 3 * 1560 < 0.1 * none["outside"]
    assert ours["curtailed_kw"] < 0.06 * ours["available_kw"]
    assert ours["tap_operations"] < 1.5 * none["tap_operations"]


@pytest.mark.slow
def test_it_uses_batteries_and_taps_where_they_are_agents():
    assert day("+storage")["curtailed_kw"] < 0.5 * day("")["curtailed_kw"]
    assert day("+switching")["tap_operations"] < 0.5 * day("", "none")["tap_operations"]
    assert max(day(variant)["outside"] for variant in ("+storage", "+switching")) < 0.02 * 3 * 1560


def test_a_liar_costs_it_little():
    assert day("+liar")["return"] > 1.5 * day("")["return"]


def settled(tmp_path, *line, **changes):
    (tmp_path / "line.dss").write_text(LINE.format(*line))
    settings = {"environment_version": 1, "step_s": 30.0, "steps": 150, "sun": {"source": "constant"}}
    env = VoltageControlEnv(tmp_path / "line.dss", engine="batched", **settings | changes)
    policy, rows = make_controller("adaptive-v1", env, drift_pu=0.0), env.reset(seed=0)[0]
    for _ in range(env.scenario.steps):
        rows, *_, info = env.step(policy(rows))
    return info, env.simulation.fleet


@pytest.mark.parametrize("step_s", [30.0, 0.5])
def test_one_plant_settles_where_the_closed_form_has_the_voltage_at_its_target(tmp_path, step_s):
    info, fleet = settled(tmp_path, 4, 2, 999, step_s=step_s, steps=400)
    assert 1.045 < info["v_max_pu"] < 1.05
    assert fleet.q_kvar[0, 0] == pytest.approx(-0.44 * 2200, rel=1e-3)
    power = np.linspace(0, 2000, 20001) + 1j * fleet.q_kvar[0, 0]
    end_kv = 12.47 * info["v_max_pu"]
    source_kv = np.abs(end_kv - (4.01 + 2.01j) * power.conj() / 1000 / end_kv)
    assert fleet.p_kw[0, 0] == pytest.approx(power.real[np.abs(source_kv - 12.47 * 1.03).argmin()], abs=5)


def test_it_curtails_for_a_rating_and_absorbs_nothing_in_vain(tmp_path):
    info, fleet = settled(tmp_path, 0.1, 0.1, 60)
    assert info["max_loading"] == pytest.approx(0.97, abs=0.002)
    assert fleet.q_kvar[0, 0] == 0


def test_it_does_nothing_where_nothing_is_needed(tmp_path):
    info, _ = settled(tmp_path, 0.1, 0.1, 999)
    assert info["curtailed_kw"] == info["reactive_kvar"] == 0


def test_each_agent_acts_on_its_own_rows_alone():
    env = VoltageControlEnv(
        "suburb-day+storage+switching", engine="batched", steps=40, sun={"hours": (12, 12)}
    )
    policy, misled = (make_controller("adaptive-v1", env) for _ in range(2))
    rows, own = env.reset(seed=0)[0], np.arange(len(env.agent_names)) % 2 == 0
    for _ in range(40):
        action = policy(rows)
        np.testing.assert_array_equal(misled(np.where(own[:, None], rows, rows[::-1]))[own], action[own])
        rows = env.step(action)[0]
    assert action in env.action_space


def test_version_0_is_refused_with_the_fix():
    with pytest.raises(InputError, match="VoltageControl-v1"):
        make_controller("adaptive-v1", gym.make("feedergym/VoltageControl-v0"))


def test_the_manual_gives_the_defaults():
    page = (Path(__file__).parents[2] / "docs/adaptive-v1.md").read_text(encoding="utf-8")
    stated = re.findall(r"^\| `(\w+)` \| ([\d.]+) \|", page, re.MULTILINE)
    assert {key: float(value) for key, value in stated} == vars(AdaptiveV1())


def test_any_rows_give_an_action_in_the_space():
    env = VoltageControlEnv("suburb-day+storage+switching", engine="batched", steps=2)
    policy, space = make_controller("adaptive-v1", env), env.observation_space
    space.seed(0)
    with np.errstate(all="raise", under="ignore"):
        for rows in space.low, space.high, 0 * space.low, *(space.sample() for _ in range(20)):
            assert policy(rows) in env.action_space
