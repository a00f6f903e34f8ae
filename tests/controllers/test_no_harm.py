"""`coordinated` and `adaptive` on feeders where their premises fail."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from feedergym.controllers import make_controller
from feedergym.controllers.registry import setting_of
from feedergym.envs import COLUMN, parallel_env
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.harm.comparison import scores
from feedergym.experiments.harm.feeders import generated
from feedergym.experiments.runner import run_episode

ID = "feedergym/VoltageControl-v0"
LAWS = "coordinated", "adaptive"
WIRE = "r1=0.6 x1=0.6 r0=1.0 x0=1.5 units=km"
SPUR = f"""
New Transformer.spur buses=[mid low] kvs=[11 3.3] kvas=[400 400] xhl=4 %loadloss=2
New Line.spur bus1=low bus2=farm {WIRE} length=1.8
New Load.farm bus1=farm kv=3.3 kw=360 pf=0.9
"""
MODELS = {
    # The source stands at the limit, and only PV keeps the spur inside.
    "weak-spur": f"""
New Circuit.c basekv=11 pu=1.0492 bus1=s
New Line.head bus1=s bus2=gate {WIRE} length=0.2
New Line.trunk bus1=gate bus2=mid {WIRE} length=4
New Load.mid bus1=mid kv=11 kw=500 pf=0.95
{SPUR}""",
    # Absorbing for the high voltage behind the booster sinks the spur.
    "boost-and-spur": f"""
New Circuit.c basekv=11 pu=1.02 bus1=s
New Line.trunk bus1=s bus2=before r1=6 x1=4.5 r0=9 x0=12
New Transformer.boost buses=[before mid] kvs=[11 11] kvas=[6000 6000] xhl=0.1 %loadloss=0.01 taps=[1 1.1]
New Load.mid bus1=mid kv=11 kw=900 pf=0.98
{SPUR}""",
    # Through the neutral, PV on one phase lowers another.
    "four-wire": """
New Circuit.c basekv=0.4 bus1=s mvasc3=300 mvasc1=300
New Line.street phases=4 bus1=s.1.2.3.0 bus2=home.1.2.3.4 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.3|0.06 0.3|0.06 0.06 0.3|0.06 0.06 0.06 0.3]
~ xmatrix=[0.9|0.55 0.9|0.55 0.55 0.9|0.55 0.55 0.55 0.9]
New Load.home phases=1 bus1=home.2.4 kv=0.23 kw=1.5 pf=0.95 vminpu=0.5 vmaxpu=1.5
New PVSystem.roof phases=1 bus1=home.2.4 kv=0.23 pmpp=25 kva=22
""",
    "low-without-pv": """
New Circuit.c basekv=11 bus1=s
New Line.trunk bus1=s bus2=mill r1=1.5 x1=5 r0=4 x0=13
New Load.mill bus1=mill kv=11 kw=2000 pf=0.85
""",
    # Near its rating, each kW that the plant curtails frees several kvar.
    "plant": """
New Circuit.c basekv=11 pu=1.045 bus1=s
New Line.grid bus1=s bus2=gate r1=1.7 x1=1.7 r0=1.7 x0=1.7
New Transformer.plant buses=[gate plant] kvs=[11 0.4] kvas=[4000 4000] xhl=5 %loadloss=2
New PVSystem.plant bus1=plant kv=0.4 pmpp=4000 kva=4400
New PVSystem.shed bus1=gate kv=11 pmpp=10 kva=11
""",
    # The regulator raises its target as the plant absorbs.
    "compensated": f"""
New Circuit.c basekv=11 bus1=s
New Transformer.reg buses=[s out] kvs=[11 11] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=52.92 ctprim=300 r=2 x=8
New Line.trunk bus1=out bus2=end {WIRE} length=3
New Load.end bus1=end kv=11 kw=600 pf=0.95
New PVSystem.plant bus1=end kv=11 pmpp=3000 kva=3300
""",
}


@pytest.fixture
def world_of(tmp_path):
    def build(name, **changes):
        path = tmp_path / f"{name}.dss"
        path.write_text(f"{MODELS[name]}\nSet VoltageBases=[11 3.3 0.4]\nCalcVoltageBases")
        return build_world(load_scenario(path, **{"steps": 200} | changes))

    return build


def harmless_scores(world):
    found = scores(world, LAWS, 4)
    assert [law for law in LAWS if found[law].is_worse_than(found["none"])] == [], found
    return found


@pytest.mark.parametrize(
    ("name", "least_within_percent", "most_curtailed_percent"),
    [("weak-spur", 90, 1), ("boost-and-spur", 40, 70), ("four-wire", 80, 60), ("low-without-pv", 95, 0.1)],
)
def test_they_help_where_the_premises_fail(world_of, name, least_within_percent, most_curtailed_percent):
    world = world_of(name)
    assert bool(len(world.base_violations)) == (name != "four-wire")
    found = harmless_scores(world)
    for law in LAWS:
        assert found[law].within_percent > least_within_percent, found
        assert found[law].curtailed_percent < most_curtailed_percent, found


@pytest.mark.parametrize("seed", range(8))
def test_they_do_no_harm_on_generated_feeders(seed):
    scenario = generated(seed)
    coarse = {"steps": 288, "step_s": 300} if scenario.step_s > 1 else {"steps": 150}
    harmless_scores(build_world(scenario.updated(**coarse)))


@pytest.mark.parametrize("law", LAWS)
def test_they_let_go_at_night(world_of, law):
    sun = {"source": "constant", "stop_s": 1800.0}
    env = VoltageControlEnv(world_of("compensated", step_s=30, steps=80, sun=sun))
    policy, rows, infos = make_controller(law, env), env.reset(seed=0)[0], []
    for _ in range(80):
        rows, *_, info = env.step(policy(rows))
        infos.append(info)
    assert max(info["reactive_kvar"] for info in infos[:55]) > 100
    assert [info["reactive_kvar"] for info in infos[63:]] == [0] * 17
    assert infos[-1]["violation_pu"] == 0 and not policy(rows).any()


def test_coordinated_settles_on_a_plant_near_its_rating(world_of):
    world = world_of("plant", sun={"source": "constant"})
    highest = run_episode(world, "coordinated").trajectory["v_max_pu"]
    assert highest[0] > 1.07 and highest[-60:].max() < 1.05 and np.ptp(highest[-20:]) < 1e-3


def test_a_voltage_that_is_low_without_pv_is_reported_as_it_is(world_of):
    rows, info = VoltageControlEnv(world_of("low-without-pv", sun={"source": "constant", "level": 0})).reset()
    assert info["v_min_pu"] < 0.94
    assert 1 + 0.05 * rows[0, COLUMN["network_min"]] == pytest.approx(info["v_min_pu"], abs=1e-5)


@pytest.mark.parametrize("law", LAWS)
def test_other_rows_are_taken_too_and_leave_the_memory_alone(world_of, law):
    world, actions = world_of("weak-spur"), []
    for disturbed in False, True:
        agents = parallel_env(world)
        policy, rows, taken = make_controller(law, agents), agents.reset(seed=0)[0], []
        for _ in range(30):
            taken.append(policy(rows))
            if disturbed:
                whole, (name, row) = np.array(list(rows.values())), next(iter(rows.items()))
                np.testing.assert_array_equal(policy({name: row})[name], policy(row))
                np.testing.assert_array_equal(policy(np.stack([whole, whole]))[1, 0], policy(row))
                policy(whole + 1)
            rows = agents.step(taken[-1])[0]
        actions.append(taken)
    np.testing.assert_equal(*actions)


def test_a_controller_pickles_even_if_its_environment_does_not():
    with gym.make(ID, steps=5, reward_function=lambda outcome: 0.0) as env:
        policy, rows = make_controller("coordinated", env), env.reset(seed=0)[0]
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(policy))(rows), policy(rows))


def test_a_scenario_has_the_features_of_its_version():
    scenario = load_scenario("suburb", environment_version=1, message_size=2)
    assert setting_of(scenario).features == VoltageControlEnv(scenario).features
