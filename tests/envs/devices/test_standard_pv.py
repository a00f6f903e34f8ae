"""Capability, priority and response times, against EPRI's model and closed forms."""

import pickle

import numpy as np
import pytest

from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.simulation import Simulation

AT_ONCE = {"reactive_response_s": 0, "real_response_s": 0}
LIMITED = "Edit PVSystem.p kvarmax=300 kvarmaxabs=150 %pmpp=95 %cutin=12 %cutout=8 varfollowinverter=yes"


@pytest.mark.parametrize("kva", [1000, 1100, 1300])
def test_capability_and_priority_are_those_of_opender(bench, epri_inverter, kva):
    ours, random = bench(f"Edit PVSystem.p kva={kva}", inverters=AT_ONCE), np.random.default_rng(kva)
    plate = {"NP_VA_MAX": 100 * kva, "NP_Q_MAX_INJ": 44 * kva, "NP_Q_MAX_ABS": 44 * kva}
    for sun, curtailment in [(0, 0), (0.049, 0), (0.051, 0), (1, 0), (1, 0.9), *random.random((15, 2)) ** 2]:
        ours.sun[:], sign = sun, random.choice([-1, 1])
        limit = {"AP_LIMIT_ENABLE": True, "AP_LIMIT": sun * (1 - curtailment)}
        theirs = epri_inverter(1000, CONST_Q_MODE_ENABLE=True, CONST_Q=0.44 * sign, **plate, **limit)
        expected = theirs(sun, 1.0) * kva / 1000
        assert ours.step(sign, curtailment) == pytest.approx(expected, abs=1e-6)
        assert ours.seen("reactive_limit") == pytest.approx(abs(expected.imag) * 1000 / kva, abs=1e-6)
        assert ours.info["curtailed_kw"] == pytest.approx(1000 * (sun - expected.real), abs=1e-3)
        assert ours.step() == pytest.approx(sun)


def test_reactive_power_responds_as_in_opender(bench, epri_inverter):
    ours, theirs = bench(step_s=0.1), epri_inverter(0.1, CONST_Q_MODE_ENABLE=True, CONST_Q=0)
    ours.sun[:] = 0.6
    theirs(0.6, 1.0)
    for utilisation in -1, 0.5:
        theirs.inverter.der_file.CONST_Q = 0.44 * utilisation
        for _ in range(70):  # Its trapezoidal rule trails by half a step.
            assert ours.step(utilisation) == pytest.approx(theirs(0.6, 1.0), abs=0.016)


@pytest.mark.parametrize("step_s", [0.25, 5, 30])
def test_the_response_does_not_depend_on_the_step(bench, step_s):
    ours = bench(step_s=step_s)
    ours.sun[:] = 0.8
    for time_s in step_s * np.arange(1, 41):
        curtailment, q = 0.5 * (1 - 10 ** (-time_s / 10)), -0.44 * (1 - 10 ** (-time_s / 5))
        assert ours.step(-1, 0.5) == pytest.approx(complex(0.8 * (1 - curtailment), q))
        assert ours.seen("curtailment_in_effect") == pytest.approx(curtailment)


def test_the_sun_acts_at_once_and_takes_reactive_power_with_it(bench):
    ours = bench(step_s=1)
    for _ in range(40):
        ours.step(1)
    for ours.sun[:], expected in (0.1, 0.1 + 0.22j), (0, 0):
        assert ours.step(1) == pytest.approx(expected)


def test_settings_give_reactive_power_at_night(bench):
    ours = bench(inverters=AT_ONCE | {"reactive_pu": 0.6, "no_vars_below_pu": 0, "full_vars_from_pu": 0})
    ours.sun[:] = 0
    assert ours.step(-0.5) == pytest.approx(-0.3j)


@pytest.mark.parametrize("more", ["", LIMITED])
def test_the_circle_without_lags_or_trips_is_version_0_to_the_bit(bench, more):
    faults = [{"kind": "stuck", "start_s": 20, "stop_s": 30}]
    old = bench(more, environment_version=0, faults=faults)
    new = bench(more, faults=faults, inverters=AT_ONCE | {"capability": "circle", "trips": False})
    random, new.voltage_pu = np.random.default_rng(0), 1.3
    for _ in range(150):
        old.sun[:] = new.sun[:] = 1.2 * random.random() ** 2
        action = random.uniform(-1.2, 1.2, 2)
        old.step(*action), new.step(*action)
        for theirs, ours in zip(old.fleet, new.fleet, strict=True):
            np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("capability", ["standard", "circle"])
def test_a_models_limits_hold_and_the_next_step_can_be_foreseen(bench, capability):
    ours, random = bench(LIMITED, step_s=2, inverters={"capability": capability}), np.random.default_rng(1)
    device, powers = ours.simulation.devices["pv"], []
    for _ in range(200):
        ours.sun[:], action = min(1.5 * random.random() ** 2, 1), random.uniform(-2, [2, 0.5], (1, 1, 2))
        foreseen = device.preview(action, ours.sun)
        powers.append(power := ours.step(*action.ravel()))
        for theirs, now in zip(foreseen, ours.fleet, strict=True):
            np.testing.assert_array_equal(now, theirs)
        assert abs(power) <= 1 + 1e-12 and (power.real > 0 or power.imag == 0)
        most = device.capability_kvar(ours.fleet.p_kw, action[..., 0], device.running)
        assert most == pytest.approx(ours.fleet.reactive_limit_kvar)
    p, q = np.real(powers), np.imag(powers)
    assert p.max() == pytest.approx(0.95, abs=0.01) and -0.15 <= q.min() < -0.12 and 0.24 < q.max() <= 0.3


def test_an_episode_depends_on_neither_its_batch_nor_its_past_and_pickles(village):
    world = village(environment_version=1, storage={}, step_s=2, inverters={
        "overvoltage": [(1.02, 4)], "return_pu": (0.9, 1.02), "return_delay_s": 4, "return_ramp_s": 6,
    })  # fmt: skip
    random, one = np.random.default_rng(0), np.ones(1, bool)
    actions = random.uniform(-1, 1, (12, 2, len(world.inverters), 2))
    alone, batch = Simulation(world), Simulation(world, 2)
    batch.reset([7, 8], np.ones(2, bool))
    for action in actions[::-1]:
        batch.step(action, np.ones(2, bool))
    alone.reset([3], one), batch.reset([3], np.array([True, False]))
    trips = 0
    for step, action in enumerate(actions):
        batch = pickle.loads(pickle.dumps(batch)) if step == 5 else batch
        batch.step(-action, np.array([False, True]))
        alone.step(action[:1], one), batch.step(action, np.array([True, False]))
        np.testing.assert_array_equal(batch.observer.rows[0], alone.observer.rows[0])
        np.testing.assert_array_equal(batch.summary[0], alone.summary[0])
        np.testing.assert_array_equal(batch.state()[0], alone.state()[0])
        trips += alone.devices["protection"].trips[0]
    assert trips > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"capability": "circle", "reactive_pu": 0.3}, "`reactive_pu` has no effect"),
        ({"overvoltage": [(13, -1)]}, "0 to 86,400 seconds"),
        ({"overvoltage": [(1.04, 2)]}, "at or above return_pu's 1.05"),
        ({"undervoltage": [(21, 0.88)]}, "at or below return_pu's 0.917"),
        ({"return_pu": (1.05, 0.9)}, "lower voltage first"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_scenario("suburb", environment_version=1, inverters=settings)
