import numpy as np
import pytest
from opendssdirect import dss as opendss

from feedergym.controllers import make_controller
from feedergym.envs import parallel_env
from feedergym.envs.errors import InputError
from feedergym.envs.features import COLUMN, FEATURES
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.single import VoltageControlEnv

FEEDER = """New Circuit.weak basekv=12.47 pu=1.035 MVAsc3=200 MVAsc1=200
New Linecode.wire nphases=3 r1=0.6 x1=0.5 r0=1.0 x0=1.6 c1=0 c0=0 units=km
New Line.a bus1=sourcebus bus2=a linecode=wire length={km} units=km
New Line.b bus1=a bus2=b linecode=wire length={km} units=km
New Line.c bus1=b bus2=c linecode=wire length={km} units=km
New Load.b bus1=b kV=12.47 kW=300 kvar=100 vminpu=0.7 vmaxpu=1.3
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def weak_feeder(folder, km=4, step_s=1.0, buses="abc", peak_kw=1500):
    """An environment in steady full sun, with inverters no larger than their arrays."""
    path = folder / "weak.dss"
    path.write_text(FEEDER.format(km=km))
    sites = [{"bus": bus, "peak_kw": peak_kw, "rating_kva": peak_kw} for bus in buses]
    env = VoltageControlEnv(str(path), step_s=step_s, steps=400, solar={"sites": sites})
    env.simulation.conditions.sample = lambda *_: (np.ones((1, 1)), np.ones((1, len(sites))))
    return env


def run(env, name, steps):
    """(steps, inverters) Voltages, and P + jQ over rating."""
    controller, (observation, _) = make_controller(name, env), env.reset(seed=0)
    voltages, powers = [], []
    for _ in range(steps):
        observation = env.step(controller(observation))[0]
        voltages.append(1 + 0.05 * observation[:, COLUMN["voltage"]])
        powers.append(observation[:, COLUMN["real_power"]] + 1j * observation[:, COLUMN["reactive_power"]])
    return np.array(voltages), np.array(powers)


def open_loop(name, voltage_pu, step_s, sun):
    """P + jQ after each step of an inverter whose voltage nothing moves."""
    controller = make_controller(name, load_scenario("suburb", step_s=step_s, solar={"oversize": 1}))
    row, action, powers = np.zeros(len(FEATURES), np.float32), (0.0, 0.0), []
    for before, available in zip([sun[0], *sun], sun, strict=False):
        p = available * (1 - float(action[1]))
        powers.append(complex(p, action[0] * np.sqrt(1 - p * p)))
        values = {
            "voltage": (voltage_pu - 1) / 0.05,
            "available_power": available,
            "available_change": available - before,
            "real_power": p,
            "reactive_power": powers[-1].imag,
            "reactive_utilisation": action[0],
            "curtailment": action[1],
        }
        row[[COLUMN[key] for key in values]] = list(values.values())
        action = controller(row)
    return np.array(powers)


@pytest.mark.parametrize(
    ("voltage_pu", "p", "q"),
    [
        (0.90, 0.8, 0.44),
        (0.95, 0.8, 0.22),
        (0.98, 0.8, 0),
        (1.02, 0.8, 0),
        (1.05, 0.8, -0.22),
        (1.08, 0.5, -0.44),
        (1.11, 0.0, -0.44),
    ],
)
def test_the_curves_are_the_standards(voltage_pu, p, q):
    assert open_loop("volt-var-watt", voltage_pu, 60, [0.8] * 4)[-1] == pytest.approx(p + 1j * q, abs=1e-5)
    assert open_loop("volt-var", voltage_pu, 60, [0.8] * 4)[-1] == pytest.approx(0.8 + 1j * q, abs=1e-5)


@pytest.mark.parametrize("step_s", [0.1, 0.5, 5.0])
def test_ninety_percent_of_a_step_takes_the_response_time(step_s):
    time_s = np.arange(0, 15, step_s)
    power = open_loop("volt-var-watt", 1.09, step_s, [0.8] * len(time_s))
    assert power.imag == pytest.approx(-0.44 * (1 - 0.1 ** (time_s / 5)), abs=1e-5)
    assert power.real == pytest.approx(0.25 + 0.55 * 0.1 ** (time_s / 10), abs=1e-5)


def test_real_power_yields_to_reactive_power():
    assert open_loop("volt-var", 1.09, 60, [1.0] * 3)[-1] == pytest.approx(np.sqrt(1 - 0.44**2) - 0.44j)


def test_rising_sun_is_not_curtailed_and_does_not_drag_q():
    sun = np.r_[np.full(300, 0.2), np.linspace(0.2, 0.9, 20), 0.9]
    power = open_loop("volt-var-watt", 1.05, 0.1, sun)
    assert power.real == pytest.approx(sun)
    assert power[-1].imag == pytest.approx(-0.22, abs=1e-4)


NAMEPLATES = {
    "equal": [(1500, 1500, 1500)] * 3,
    "oversized": [(1500, 1650, 1650)] * 3,
    "each its own": [(1500, 1600, 1600), (1200, 2000, 2000), (1700, 2100, 2100)],
    "little reactive power": [(1500, 1500, 200), (1500, 1650, 0), (1500, 1650, 300)],
}


@pytest.mark.parametrize("nameplates", NAMEPLATES.values(), ids=NAMEPLATES)
@pytest.mark.parametrize(
    ("name", "mode"), [("volt-var", "mode=VOLTVAR"), ("volt-var-watt", "CombiMode=VV_VW")]
)
def test_the_steady_state_is_that_of_opendss_invcontrol(tmp_path, name, mode, nameplates):
    model = FEEDER.format(km=4) + "".join(
        f"New PVSystem.{bus} bus1={bus} kV=12.47 kVA={kva} Pmpp={kw} kvarMax={kvar} kvarMaxAbs={kvar} "
        "WattPriority=no vminpu=0.7 vmaxpu=1.3\n"
        for bus, (kw, kva, kvar) in zip("abc", nameplates, strict=True)
    )
    (tmp_path / "own.dss").write_text(model)
    env = VoltageControlEnv(tmp_path / "own.dss", step_s=1.0, sun={"source": "constant", "level": 1})
    voltages_pu, powers = run(env, name, 120)
    assert np.abs(powers[-5:] - powers[-1]).max() < 1e-5
    dss = opendss.NewContext()
    dss.Text.Commands(model + "New XYCurve.watt npts=4 Xarray=[0.5 1.06 1.1 1.5] Yarray=[1 1 0 0]")
    for bus, (_, kva, kvar) in zip("abc", nameplates, strict=True):
        y = 0.44 * kva / kvar if kvar else 0  # OpenDSS's curve is in units of kvarMax.
        dss.Text.Commands(
            f"""New XYCurve.{bus} npts=6 Xarray=[0.5 0.92 0.98 1.02 1.08 1.5] Yarray=[{y} {y} 0 0 {-y} {-y}]
            Edit PVSystem.{bus} kvarMax={kvar or 1} kvarMaxAbs={kvar or 1}
            New InvControl.{bus} DERList=[PVSystem.{bus}] {mode} vvc_curve1={bus} voltwatt_curve=watt
            ~ voltage_curvex_ref=rated RefReactivePower=VARMAX VoltwattYAxis=PMPPPU
            ~ deltaQ_factor=0.1 deltaP_factor=0.1
            ~ VarChangeTolerance=1e-5 VoltageChangeTolerance=1e-6 ActivePChangeTolerance=1e-5"""
        )
    dss.Text.Commands("Set MaxControlIter=2000 MaxIterations=200 Tolerance=1e-9\nSolve")
    for i, (bus, (_, kva, _)) in enumerate(zip("abc", nameplates, strict=True)):
        dss.Circuit.SetActiveElement(f"PVSystem.{bus}")
        assert powers[-1, i] == pytest.approx(-complex(*dss.CktElement.TotalPowers()) / kva, abs=1e-3)
        dss.Circuit.SetActiveBus(bus)
        assert voltages_pu[-1, i] == pytest.approx(np.mean(dss.Bus.puVmagAngle()[::2]), abs=1e-4)
    assert powers[-1, -1].imag < -0.1
    assert name == "volt-var" or powers[-1, -1].real < 0.7


def test_each_agent_gets_its_own_rated_power_under_pettingzoo_and_in_a_batch(tmp_path):
    (tmp_path / "weak.dss").write_text(FEEDER.format(km=1.5))
    sites = [{"bus": "c", "peak_kw": 1500, "rating_kva": kva} for kva in (1500, 3000)]
    agents = parallel_env(tmp_path / "weak.dss", solar={"sites": sites}, sun={"source": "constant"})
    controller, (named, _) = make_controller("volt-var-watt", agents), agents.reset(seed=0)
    rows = np.array(list(named.values()))
    expected = controller(rows)
    assert expected[:, 1].all()
    np.testing.assert_array_equal(controller(np.stack([rows] * 3))[2], expected)
    np.testing.assert_array_equal([controller({name: named[name]})[name] for name in named], expected)
    with pytest.warns(UserWarning, match="do not say whose they are"):
        assert controller(rows[0])[1] > expected[0, 1]


@pytest.mark.parametrize("name", ["volt-var", "volt-var-watt"])
@pytest.mark.parametrize("buses", ["abc", ("a.1", "b.2", "c.1", "c.2", "c.3")])
def test_a_weak_feeder_settles_at_one_point_whatever_the_step(tmp_path, name, buses):
    ends = []
    for step_s, steps in (0.1, 400), (2.0, 40), (10.0, 40), (60.0, 40):
        env = weak_feeder(tmp_path, 10, step_s, buses, 3000 / len(buses))
        voltage_pu, _ = run(env, name, steps)
        assert np.ptp(voltage_pu[-5:], axis=0).max() < 1e-4
        ends.append(voltage_pu[-1])
    assert np.ptp(ends, axis=0).max() < 3e-4


def test_half_second_steps_follow_the_continuous_response(tmp_path):
    fine, _ = run(weak_feeder(tmp_path, step_s=0.025), "volt-var-watt", 400)
    coarse, _ = run(weak_feeder(tmp_path, step_s=0.5), "volt-var-watt", 20)
    assert np.abs(coarse - fine[19::20]).max() < 0.1 * np.ptp(fine, axis=0).max()


def test_a_batch_is_its_rows(tmp_path):
    env = weak_feeder(tmp_path)
    controller, (rows, _) = make_controller("volt-var-watt", env), env.reset(seed=0)
    assert (controller(np.stack([rows, rows[::-1]]))[1, ::-1] == [controller(row) for row in rows]).all()


@pytest.mark.parametrize("setting", [{"v3_pu": 1.09}, {"reactive_pu": 44}, {"watt_end_pu": 1.06}])
def test_impossible_curves_are_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        make_controller("volt-var-watt", load_scenario("suburb"), **setting)
