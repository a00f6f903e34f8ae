"""The built-in laws on the inverters of version 1."""

import numpy as np
import pytest

from feedergym.baselines.learned import SHIPPED, load_policy
from feedergym.controllers import make_controller
from feedergym.controllers.capability import utilisation_for
from feedergym.controllers.registry import LAWS, setting_of
from feedergym.controllers.view import View
from feedergym.envs.single import VoltageControlEnv

FEEDER = """New Circuit.c basekv=12.47 pu={source_pu} MVAsc3=1e6 MVAsc1=1e6
New Line.a bus1=sourcebus bus2=a r1=0.6 x1=0.5 r0=1.0 x0=1.6 c1=0 c0=0 length={km}
New Load.a bus1=a kV=12.47 kW=300 kvar=100 vminpu=0.7 vmaxpu=1.3
New PVSystem.p bus1=a kV=12.47 Pmpp=3000 kVA=3000 {properties}
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture
def feeder(tmp_path):
    def make(source_pu, km, sun=1.0, properties="", **changes):
        path = tmp_path / "feeder.dss"
        path.write_text(FEEDER.format(source_pu=source_pu, km=km, properties=properties))
        steady = {"sun": {"source": "constant", "level": sun}, "demand": {"source": "constant"}}
        return VoltageControlEnv(path, environment_version=1, **steady | changes)

    return make


def run(env, controller, steps):
    """The first inverter's voltage, and P + jQ over its rating, after each step."""
    rows, voltages, powers = env.reset(seed=0)[0], [], []
    for _ in range(steps):
        rows = env.step(controller(rows))[0]
        view = View(rows[0], setting_of(env))
        voltages.append(float(view.voltage))
        powers.append(complex(view.real_power, view.reactive_power))
    return np.array(voltages), np.array(powers)


@pytest.mark.parametrize("name", ["volt-var", "volt-var-watt"])
@pytest.mark.parametrize(
    ("source_pu", "sun", "step_s"),
    [
        (1.03, 1, 30),
        (1.03, 0.7, 1),
        (1.055, 1, 1),
        (1.0, 1, 30),
        (0.94, 0.3, 30),
        (0.93, 0.1, 1),
        (0.94, 0, 30),
    ],
)
def test_the_steady_state_is_that_of_opender(feeder, epri_inverter, name, source_pu, sun, step_s):
    env = feeder(source_pu, 5, sun, step_s=step_s, inverters={"trips": False})
    voltages, powers = run(env, make_controller(name, env), 80)
    theirs = epri_inverter(1000, QV_MODE_ENABLE=True, PV_MODE_ENABLE=name != "volt-var", PV_CURVE_P2=0)
    assert powers[-1] == pytest.approx(theirs(sun, voltages[-1]), abs=1e-4)
    assert sun == 0 or abs(powers[-1].imag) > 0.05


@pytest.mark.parametrize("capability", ["standard", "circle"])
@pytest.mark.parametrize(("inverter_s", "law_s"), [(5, 5), (0, 5), (5, 20), (5, 0)])
def test_there_is_one_lag_and_it_is_the_slower(feeder, capability, inverter_s, law_s):
    inverters = {"capability": capability, "reactive_response_s": inverter_s}
    env = feeder(1.07, 1e-4, 0.9, step_s=1, inverters=inverters)
    powers = run(env, make_controller("volt-var-watt", env, response_s=law_s), 30)[1]
    time_s = np.arange(1, 31)
    q = -0.44 * 5 / 6 * (1 - 10 ** (-time_s / max(inverter_s, law_s)))
    np.testing.assert_allclose(powers, 0.75 + 0.15 * 10 ** (-time_s / 10) + 1j * q, atol=2e-4)


@pytest.mark.parametrize("capability", ["standard", "circle"])
def test_volt_var_stops_at_a_models_limit(feeder, capability):
    env = feeder(
        1.04, 2, properties="kvarmax=900 kvarmaxabs=300", step_s=2, inverters={"capability": capability}
    )
    powers = run(env, make_controller("volt-var", env), 60)[1]
    assert powers[-5:] == pytest.approx([np.sqrt(0.99) - 0.1j] * 5, abs=1e-4)


@pytest.mark.parametrize("sun", [0.15, 0.6, 1])
def test_a_law_gets_the_reactive_power_that_it_asks_for(feeder, sun):
    env = feeder(1.0, 1, sun, inverters={"reactive_response_s": 0})
    view = View(env.reset(seed=0)[0], setting_of(env))
    utilisation = utilisation_for(view, np.array([-0.3]), view.real_power)
    env.step(np.array([[utilisation[0], 0]]))
    assert env.simulation.fleet.q_kvar[0, 0] == pytest.approx(-900)


@pytest.mark.parametrize("name", [name for name in (*LAWS, *SHIPPED) if not name.endswith("-v1")])
def test_every_controller_runs_and_leaves_the_battery_alone(feeder, name):
    env = feeder(1.02, 4, step_s=30, storage={})
    controller = make_controller(name, env) if name in LAWS else load_policy(name).controller(env)
    voltages, powers = run(env, controller, 60)
    assert not env.simulation.fleet.setpoints[0, 1].any()
    if name in ("coordinated", "adaptive", *SHIPPED):
        assert voltages[-20:].max() <= 1.05 and powers[-20:].real.min() > 0.7
