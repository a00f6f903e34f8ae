"""A model's PV systems keep the limits that it states, as they do in plain OpenDSS."""

import gymnasium as gym
import numpy as np
import opendssdirect
import pytest

from feedergym.baselines.oracle import Oracle, optimum
from feedergym.baselines.training.difference_reward import Credit
from feedergym.controllers import make_controller
from feedergym.envs import COLUMN, InputError
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.episodes.find_controller import built_in_controllers
from feedergym.experiments.runner import run_episode

MODEL = """
New Circuit.c basekv=12.47 pu={source_pu} bus1=s
New LineCode.lc nphases=3 r1=0.4 x1=0.45 r0=0.9 x0=1.3 units=km
New Line.a bus1=s bus2=m linecode=lc length=3 units=km
New Line.b bus1=m bus2=e linecode=lc length=4 units=km
New Load.m bus1=m kv=12.47 kw=500 pf=0.97
New Load.e bus1=e kv=12.47 kw=300 pf=0.97
New XYCurve.eff npts=4 xarray=[0.1 0.2 0.4 0.8] yarray=[0.86 0.9 0.93 0.95]
New PVSystem.p bus1=e kv=12.47 pmpp=3000 kva=3300 {properties}
{more}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
FULL_SUN = {"source": "constant", "level": 1}


@pytest.fixture
def model(tmp_path):
    def write(properties, more="", source_pu=1.03):
        path = tmp_path / "model.dss"
        path.write_text(MODEL.format(properties=properties, more=more, source_pu=source_pu))
        return path

    return write


def drawn_properties(random):
    cut_out = random.integers(5, 25)
    stated = {
        "%Pmpp": random.integers(40, 100),
        "EffCurve": "eff",
        "kvarMax": random.integers(0, 2500),
        "kvarMaxAbs": random.integers(0, 2500),
        "VarFollowInverter": "yes",
        "%PminNoVars": random.integers(1, 30),
    }
    chosen = [f"{key}={value}" for key, value in stated.items() if random.random() < 0.6]
    if random.random() < 0.5:  # Between the cut-out and the start of the ramp, OpenDSS keeps its last Q.
        chosen.append(f"%PminNoVars={cut_out + 5} %PminkvarMax={random.integers(35, 70)}")
    return " ".join([*chosen, f"%CutOut={cut_out} %CutIn={cut_out + random.integers(0, 15)}"])


@pytest.mark.parametrize("seed", range(16))
def test_the_most_p_and_q_are_those_of_plain_opendss(model, seed):
    random = np.random.default_rng(seed)
    path = model(drawn_properties(random), source_pu=1.0)
    env = VoltageControlEnv(path)
    sun, loads = np.ones((1, 1)), np.ones((1, 2))
    env.simulation.conditions.sample = lambda *_: (loads, sun)
    env.reset(seed=0)
    dss = opendssdirect.NewContext()
    dss.Text.Commands(path.read_text() + "Edit PVSystem.p WattPriority=yes vminpu=0.5 vmaxpu=2")
    dss.Text.Command("Set Tolerance=1e-9 MaxIterations=100")
    for level in random.random(60) ** 2:
        sun[:], direction = level, random.choice([-1, 1])
        row = env.step(np.array([[direction, 0]]))[0][0]
        dss.Text.Commands(f"Edit PVSystem.p irradiance={level} kvar={direction * 9999}\nSolve")
        dss.Circuit.SetActiveElement("PVSystem.p")
        p, q = -np.array(dss.CktElement.TotalPowers())
        fleet = env.simulation.fleet
        assert (fleet.p_kw[0, 0], fleet.q_kvar[0, 0]) == pytest.approx((p, q), abs=0.01)
        seen = 3300 * row[[COLUMN["available_power"], COLUMN["reactive_limit"]]]
        assert seen == pytest.approx([p, abs(q)], abs=0.01)
    dss.Basic.ClearAll()


def test_opendss_defaults_are_no_limits_and_a_limit_stays_with_its_own_system(model):
    path = model("", "New PVSystem.q bus1=m kv=12.47 pmpp=1000 kva=1000 kvarmax=50 %cutout=30")
    env = VoltageControlEnv(path, sun={"source": "constant", "level": 0.1})
    env.reset(seed=0)
    assert env.step(np.array([[-0.5, 0], [-0.5, 0]]))[4]["curtailed_kw"] == 0
    assert env.simulation.fleet.p_kw[0] == pytest.approx([300, 0])
    assert env.simulation.fleet.q_kvar[0] == pytest.approx([-0.5 * np.sqrt(3300**2 - 300**2), -25])


def test_an_episode_cuts_out_alone_and_a_reset_forgets_it(model):
    envs = gym.make_vec("feedergym/VoltageControl-v0", 2, scenario=model("%cutin=30 %cutout=10"))
    simulation, sun = envs.simulations[0], np.full((2, 1), 0.2)
    simulation.conditions.sample = lambda *_: (np.ones((2, 2)), sun)
    envs.reset(seed=0)
    for sun[0] in 0.05, 0.2:
        envs.step(np.zeros((2, 1, 2)))
        assert simulation.fleet.p_kw[:, 0] == pytest.approx([0, 600])
    envs.reset(options={"reset_mask": np.array([False, True])})
    assert simulation.fleet.p_kw[:, 0] == pytest.approx([0, 600])
    envs.reset(options={"reset_mask": np.array([True, False])})
    assert simulation.fleet.p_kw[:, 0] == pytest.approx([600, 600])


@pytest.mark.parametrize("name", built_in_controllers())
def test_no_controller_passes_a_limit_and_the_final_script_has_what_was_delivered(model, name):
    env = VoltageControlEnv(model("kvarmax=100 kvarmaxabs=100 %pmpp=90"), steps=80, sun=FULL_SUN)
    episode = run_episode(env, name, final_script=True)
    trajectory = episode.trajectory
    assert trajectory["reactive_kvar"].max() <= 100 and trajectory["available_kw"].max() == 2700
    if name in ("coordinated", "adaptive", "volt-var", "oracle"):
        assert trajectory["reactive_kvar"][-1] == pytest.approx(100, abs=0.1)
    if name in ("coordinated", "adaptive", "oracle"):
        assert 1.044 < trajectory["v_max_pu"][-1] <= 1.05
    dss = opendssdirect.NewContext()
    dss.Text.Commands(episode.final_script)
    np.testing.assert_allclose(dss.Circuit.AllBusMagPu(), episode.to_ground_pu, atol=1e-5)
    dss.Basic.ClearAll()


@pytest.mark.parametrize("name", ["adaptive", "volt-var"])
def test_a_limit_that_is_not_reached_changes_no_laws_reactive_power(model, name):
    free, limited = (
        run_episode(VoltageControlEnv(model(text), steps=60, sun=FULL_SUN | {"level": 0.65}), name).trajectory
        for text in ("", "kvarmax=300 kvarmaxabs=1400")
    )
    assert free["reactive_kvar"][-1] > 100
    np.testing.assert_allclose(limited["reactive_kvar"], free["reactive_kvar"], atol=0.1)


def test_volt_var_turns_to_a_direction_with_another_limit(model):
    env = VoltageControlEnv(model("kvarmax=200 kvarmaxabs=0", source_pu=0.96), sun=FULL_SUN | {"level": 0.1})
    controller, (rows, _) = make_controller("volt-var", env), env.reset(seed=0)
    delivered = []
    for _ in range(60):
        rows = env.step(controller(rows))[0]
        delivered.append(env.simulation.fleet.q_kvar[0, 0])
    assert min(np.diff([0, *delivered])) > -1e-3 and delivered[-1] == pytest.approx(200)


@pytest.mark.parametrize(
    "properties",
    [
        "kvarmax=900 kvarmaxabs=100",
        "kvarmaxabs=0 %pmpp=80 effcurve=eff",
        "kvarmaxabs=400 %pminkvarmax=95",
        "kvarmaxabs=100 %pminnovars=80",
    ],
)
def test_the_oracle_finds_the_least_curtailment_that_a_bisection_does(model, properties):
    env = VoltageControlEnv(model(properties), sun=FULL_SUN, demand={"source": "constant"})
    low, high = 0.0, 1.0
    env.reset(seed=0)
    for _ in range(16):
        middle = (low + high) / 2
        within = env.step(np.array([[-1, middle]]))[4]["violation_pu"] == 0
        low, high = (low, middle) if within else (middle, high)
    best = optimum(env.world, 1.0, env.world.inverters.peak_kw)
    assert best.feasible and best.curtailed_share == pytest.approx(high, abs=2e-3) and high > 0.05
    oracle, (rows, _) = Oracle(env), env.reset(seed=0)
    for _ in range(3):
        rows, *_, info = env.step(oracle(rows))
        assert info["v_max_pu"] == pytest.approx(oracle.last.v_max_pu, abs=1e-6)
    assert info["violation_pu"] == 0 and oracle.last.curtailed_share == pytest.approx(high, abs=4e-3)


def test_training_credit_counts_only_the_reactive_power_that_there_is(model):
    changes = {"sun": FULL_SUN, "demand": {"source": "constant"}, "reward": {"losses": 0, "effort": 0}}
    env = VoltageControlEnv(model("kvarmaxabs=100"), **changes)
    env.reset(seed=0)
    idle, wanted = np.zeros((1, 1, 2)), np.array([[[-0.8, 0]]])
    without, with_q = (env.step(action[0])[1] for action in (idle, wanted))
    credit = Credit(env.world, 1e-4, caution=1, reactive=0, overshoot=0, levelling=0)
    assert 1.1 * credit(env.simulation, idle, wanted, idle)[0, 0] == pytest.approx(with_q - without, rel=0.15)


def test_properties_that_are_set_and_not_used_are_named(model):
    more = "New PVSystem.q like=p bus1=m temperature=40\nBatchEdit PVSystem..* WattPriority=yes"
    world = VoltageControlEnv(model("irrad=0.8 pf=0.95 P-TCurve=eff %R=10 kvarmax=9 %pmpp=50", more)).world
    [note] = [note for note in world.notes if "set and not used" in note]
    listed = note.partition(": ")[2].partition(". ")[0].split(", ")
    on_both = {f"{key} (on 2)" for key in ("Irradiance", "PF", "P-TCurve", "%R", "WattPriority")}
    assert set(listed) == on_both | {"Temperature (on 1)"}
    assert not any("not used" in note for note in VoltageControlEnv(model("pf=1")).world.notes)


def test_an_efficiency_curve_out_of_order_is_refused(model):
    with pytest.raises(InputError, match=r"XYCurve\.eff, the EffCurve of PVSystem\.p"):
        VoltageControlEnv(model("effcurve=eff", "Edit XYCurve.eff xarray=[0.1 0.4 0.2 0.8]"))
