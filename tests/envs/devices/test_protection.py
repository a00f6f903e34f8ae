"""Trips and the return to service, against EPRI's model."""

import numpy as np
import pytest


@pytest.mark.parametrize(("seed", "step_s"), [(0, 1), (1, 2), (2, 5), (3, 30), (4, 30)])
def test_trips_delay_and_ramp_are_those_of_opender(bench, epri_inverter, seed, step_s):
    short = {"return_delay_s": 40, "return_ramp_s": 30} if step_s < 30 else {}
    ours, random = bench(step_s=step_s, inverters=short), np.random.default_rng(seed)
    settings = {"ES_DELAY": 40, "ES_RAMP_RATE": 30} if short else {}
    theirs = epri_inverter(step_s, MC_ENABLE=False, **settings)
    ours.sun[:], longest = 0.8, max(30 // step_s, 3)
    voltages = [1.0]
    for abnormal in random.permutation([1.06, 1.11, 1.21, 0.9, 0.87, 0.45] * 2):
        voltages += [abnormal] * random.integers(1, longest)
        voltages += [1.0] * random.integers(0, 8 * longest)
    expected, trips, tripped = 0.8, [], [False]
    for voltage in voltages:  # Their output follows from a voltage in its own step, and ours in the next.
        ours.voltage_pu = voltage
        power = ours.step()
        if tripped[-1] or theirs.inverter.der_status in ("Continuous Operation", "Entering Service"):
            assert power == pytest.approx(expected, abs=1e-6)
        assert ours.info["curtailed_kw"] == pytest.approx(800 - 1000 * power.real)
        expected = theirs(0.8, float(voltage))
        tripped.append(theirs.inverter.der_status == "Trip")
        assert (ours.seen("in_service") == 0) == tripped[-1]
        trips.append(ours.info["trips"])
    assert trips == (np.diff(np.array(tripped, int)) > 0).tolist() and sum(trips) >= 2


@pytest.mark.parametrize("phases", [(1.0, 1.12, 1.0), (1.0, 1.0, 0.85)])
def test_one_phase_trips_it_whatever_its_sensor_says(bench, phases):
    lie = {"kind": "false-reports", "offset_pu": -0.1}
    ours, clearing_s = bench(step_s=0.1, faults=[lie], sensing={"noise_pu": 0.02}), 13 + 8 * (min(phases) < 1)
    ours.voltage_pu = phases
    for step in range(1, 10 * clearing_s):
        ours.step(-1)
        assert ours.seen("trip_progress") == pytest.approx(step / 10 / clearing_s)
    assert ours.step(-1).imag == pytest.approx(-0.44, abs=0.01) and ours.info["trips"] == 1
    assert ours.step(-1) == 0 and ours.info["trips"] == 0
    assert (ours.seen("reactive_limit"), ours.seen("return_wait")) == (0, 1)


def test_a_battery_trips_at_night_and_a_pv_system_does_not(bench):
    ours = bench(step_s=30, storage={}, inverters={"real_response_s": 0})
    ours.sun[:], ours.voltage_pu = 0, 1.15
    assert ours.step(0, 1) == pytest.approx(-0.5) and ours.info["trips"] == 1
    ours.voltage_pu = 1.0
    assert [ours.step(1, 1) for _ in range(10)] == [0] * 10
    assert [ours.step(0, 1) for _ in range(11)] == pytest.approx(-0.05 * np.arange(1, 12).clip(0, 10))


def test_the_reset_takes_no_time(bench):
    ours = bench(step_s=30)
    ours.voltage_pu = 1.25
    assert ours.env.reset(seed=0)[1]["trips"] == 0
    assert ours.step() == pytest.approx(1) and ours.info["trips"] == 1
