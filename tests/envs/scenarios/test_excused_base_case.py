"""Controllers are spared the violations that exist without PV, and no others."""

from pathlib import Path

import numpy as np
import pytest

from feedergym.controllers.registry import setting_of
from feedergym.controllers.view import View
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.runner import run_episode

SHAPES = Path(__file__).parent / "models/shapes.dss"
SUN = {"source": "constant", "hours": (12, 12)}
ROOF = "New PVSystem.roof bus1=c kv=12.47 kva=22 pmpp=20"


def curtailment(path, **changes):
    world = build_world(load_scenario(path, steps=200, sun=SUN, **changes))
    return run_episode(world, "coordinated").metrics["final_curtailment"]


def reported_max_pu(env, observation):
    return View(observation, setting_of(env)).network_max.max()


@pytest.mark.parametrize("source_pu", [1.0495, 1.06, 1.1])
def test_a_high_source_is_no_reason_to_curtail(trunk, source_pu):
    stiff = f"Edit Vsource.source pu={source_pu} mvasc3=1e5 mvasc1=1e5"
    path = trunk(stiff, "New Line.stub bus1=src bus2=stub linecode=oh length=0.2 units=km", ROOF)
    assert curtailment(path) < 0.01
    unexcused = curtailment(path, limits={"excuse_base_case": False})
    assert unexcused > 0.9 if source_pu > 1.05 else unexcused < 0.01


def test_nor_is_a_violation_that_comes_with_the_load_shape():
    assert not len(build_world(load_scenario(SHAPES)).base_violations)
    assert curtailment(SHAPES, demand={"source": "feeder"}) < 0.01
    assert curtailment(SHAPES, demand={"source": "feeder"}, limits={"excuse_base_case": False}) > 0.9


@pytest.mark.parametrize("room_pu", [1e-5, 1e-4, 3e-4])
def test_a_violation_that_pv_causes_is_reported_in_full(trunk, room_pu):
    path = trunk("Disable Load.*", "New PVSystem.p bus1=c kv=12.47 kva=110 pmpp=100")
    v_max_pu = build_world(load_scenario(path)).base_voltage_pu.max() + room_pu
    env = VoltageControlEnv(path, sun=SUN, limits={"v_max_pu": v_max_pu})
    observation, info = env.reset(seed=0)
    assert info["v_max_pu"] > v_max_pu
    assert reported_max_pu(env, observation) == pytest.approx(info["v_max_pu"], abs=2e-5)


def test_pv_that_worsens_an_excused_violation_is_held_back(trunk):
    path = trunk("Disable Load.*", "Edit Vsource.source pu=1.06", ROOF, "~ kva=6000 pmpp=6000")
    world = build_world(load_scenario(path, steps=200, sun=SUN))
    assert run_episode(world, "none").metrics["final_v_max"] > 1.09
    assert run_episode(world, "coordinated").metrics["final_v_max"] < 1.06 + 0.007


def test_allowances_change_only_when_meter_readings_arrive():
    env = VoltageControlEnv(
        SHAPES, step_s=60, steps=25, sun=SUN, demand={"source": "feeder"},
        communication={"cluster_delay_s": 120}, sensing={"meter_period_s": 600},
    )  # fmt: skip
    env.reset(seed=0)
    allowance_pu, changed = env.simulation.layer.readings.allowance_pu, []
    for step in range(1, 26):
        before = allowance_pu.copy()
        env.step(np.zeros((1, 2)))
        changed += [step] * bool((allowance_pu != before).any())
    assert changed == [12, 22]


def test_a_scenario_file_that_names_a_model_is_excused_unless_it_says_not(trunk):
    path = trunk().with_suffix(".toml")
    for line, expected in (
        ("", True),
        ("limits.v_min_pu = 0.9", True),
        ("limits.excuse_base_case = false", False),
    ):
        path.write_text(f'feeder.path = "model.dss"\n{line}')
        assert load_scenario(path, steps=5).limits.excuse_base_case is expected
