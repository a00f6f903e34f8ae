import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from feedergym.controllers import make_controller
from feedergym.controllers.registry import LAWS
from feedergym.controllers.view import View
from feedergym.envs import COLUMN, FEATURES, InputError

STEADY = {"sun": {"source": "constant"}, "demand": {"source": "constant"}, "steps": 120, "engine": "batched"}
VERSIONS = ["feedergym/VoltageControl-v0", "feedergym/VoltageControl-v1"]


def settle(name, env_id, changes=None, **settings):
    with gym.make(env_id, **STEADY | (changes or {})) as env:
        policy, (rows, _) = make_controller(name, env, **settings), env.reset(seed=0)
        for _ in range(STEADY["steps"]):
            rows, *_ = env.step(policy(rows))
    return View(rows, policy.setting)


@pytest.mark.parametrize("env_id", VERSIONS)
def test_one_power_factor_is_held_everywhere_even_at_the_rating(env_id):
    view = settle("power-factor", env_id, {"solar": {"oversize": 1.0}}, lowest=0.93, highest=0.93)
    apparent = np.hypot(view.real_power, view.reactive_power)
    np.testing.assert_allclose(view.real_power / apparent, 0.93, atol=1e-4)
    np.testing.assert_allclose(apparent, np.minimum(view.available_power / 0.93, 1), atol=1e-4)
    assert (view.reactive_power < 0).all()


def test_each_sites_power_factor_cancels_its_share_of_the_rise():
    view = settle("power-factor", VERSIONS[0], compensation=0.3, lowest=0.1)
    rise, fall = view.fleet_dv_dp * view.real_power, -view.fleet_dv_dq * view.reactive_power
    np.testing.assert_allclose(fall, 0.3 * rise, rtol=1e-4)


@pytest.mark.parametrize("env_id", VERSIONS)
@pytest.mark.parametrize("limit", [1.05, 1.035])
def test_local_settles_at_the_scenarios_own_limit_and_curtails_last(env_id, limit):
    margins = {"margin_pu": 0.002, "p_margin_share": 0, "q_margin_share": 0, "most_fall_pu": 1}
    farm = {"sites": [{"bus": "t10", "peak_kw": 5000}]}
    view = settle("local", env_id, {"limits": {"v_max_pu": limit}, "solar": farm}, **margins)
    assert view.voltage.max() == pytest.approx(limit - 0.002, abs=1e-4)
    assert (view.reactive_utilisation[view.curtailment > 0.01] < -0.99).all()


@pytest.mark.parametrize("name", ["power-factor", "local"])
def test_no_message_changes_the_action(name):
    own = ("voltage", "available", "real", "reactive", "curtailment", "own", "fleet", "peak")
    heard = [COLUMN[feature.name] for feature in FEATURES if not feature.name.startswith(own)]
    with gym.make(VERSIONS[0], **STEADY) as env:
        policy, (rows, _) = make_controller(name, env), env.reset(seed=0)
    changed = rows.copy()
    changed[:, heard] = np.nan
    assert policy(rows).any()
    np.testing.assert_array_equal(policy(changed), policy(rows))


def test_bounds_on_the_power_factor_must_be_in_order():
    with gym.make(VERSIONS[0], **STEADY) as env, pytest.raises(InputError, match="lowest <= highest"):
        make_controller("power-factor", env, highest=0.8)


@pytest.mark.parametrize("name", ["power-factor", "local", "feedback"])
def test_the_manual_gives_the_defaults(name):
    page = (Path(__file__).parents[2] / "docs" / "rivals.md").read_text(encoding="utf-8")
    section = page.split(f"\n## `{name}`\n")[1].split("\n## ")[0]
    stated = re.findall(r"^\| `(\w+)` \| ([\d.]+) \|", section, re.MULTILINE)
    assert {key: float(value) for key, value in stated} == vars(LAWS[name][0]())


def test_local_does_not_set_the_phases_of_a_low_voltage_feeder_swinging(public_data):
    envs = gym.make_vec(VERSIONS[0], 1, scenario="eulv")
    policy, (rows, _), highest = make_controller("local", envs), envs.reset(seed=4), []
    for _ in range(300):
        rows, *_, infos = envs.step(policy(rows))
        highest.append(infos["v_max_pu"])
    assert np.max(highest[50:]) < 1.055


def test_local_absorbs_only_so_much_for_a_voltage_that_the_sun_does_not_cause():
    night = {"sun": {"source": "constant", "level": 0}, "limits": {"v_min_pu": 0.8, "v_max_pu": 0.9}}
    view = settle("local", VERSIONS[0], night, most_fall_pu=0.01)
    dv_dq = np.maximum(view.fleet_dv_dq, view.own_dv_dq)
    np.testing.assert_allclose(view.reactive_power * dv_dq, -0.01, atol=1e-5)
