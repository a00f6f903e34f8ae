"""A battery's energy, its limits and what the reward pays for."""

import numpy as np
import opendssdirect
import pytest

OWN = (
    "New Storage.s bus1=e kv=12.47 kwrated=400 kva=420 kwhrated=300 %stored=60 %reserve=15 "
    "%effcharge=92 %effdischarge=85 %idlingkw=0"
)
AT_ONCE = {"reactive_response_s": 0, "real_response_s": 0}
TERMS = "reward_curtailment", "reward_battery_losses", "reward_depletion"


@pytest.mark.parametrize("seed", range(6))
def test_energy_balances_and_limits_hold_whatever_the_actions(bench, seed):
    random = np.random.default_rng(seed)
    step_s, (inward, outward) = [2, 30, 900][seed % 3], random.uniform(0.7, 1, 2)
    capacity, initial = 500 * step_s / 3600 * 5, random.uniform(0.2, 1)
    storage = {
        "sites": [{"bus": "e", "power_kw": 500, "rating_kva": 520, "capacity_kwh": capacity}],
        "charge_efficiency": inward,
        "discharge_efficiency": outward,
        "reserve": 0.2,
        "initial_charge": initial,
    }
    capability = ["standard", "circle"][seed % 2]
    ours = bench(step_s=step_s, storage=storage, inverters={"capability": capability})
    energy, charges, depletion = initial * capacity, [], 0.0
    for action in np.repeat(random.uniform(-1.5, 1.5, (25, 1, 1, 2)), 10, axis=0):
        foreseen = ours.simulation.devices["battery"].preview(np.tile(action, (1, 2, 1)))
        power = 1000 * ours.step(*action.ravel())
        assert power == pytest.approx(complex(foreseen.p_kw[0, 1], foreseen.q_kvar[0, 1]))
        energy -= step_s / 3600 * (power.real / outward if power.real > 0 else power.real * inward)
        assert ours.info["stored_kwh"] == pytest.approx(energy)
        assert ours.info["battery_kw"] == pytest.approx(abs(power.real))
        assert abs(power.real) <= 500 + 1e-9 and abs(power) <= 520 + 1e-9
        assert capability == "circle" or abs(power.imag) <= 0.44 * 520 + 1e-9
        seen = [ours.seen(name) for name in ("state_of_charge", "charge_gained", "battery_power")]
        assert seen == pytest.approx(
            [energy / capacity, energy / capacity - initial, -power.real / 500], abs=1e-6
        )
        charges.append(energy / capacity)
        # Wherever the episode is cut short, it has paid for what is missing, in minutes of the PV's peak.
        depletion += ours.info["reward_depletion"]
        missing_kwh = max(initial * capacity - energy, 0) * outward
        assert depletion == pytest.approx(-missing_kwh / 1000 * 60, abs=1e-9)
    assert (min(charges), max(charges)) == pytest.approx((0.2, 1))


def test_it_follows_the_storage_of_plain_opendss(bench, line):
    ours, dss = bench(OWN, step_s=60, storage={}, inverters=AT_ONCE), opendssdirect.NewContext()
    dss.Text.Commands(line(OWN).read_text() + "Edit Storage.s dispmode=external\nSolve")
    dss.Text.Command("Set mode=daily stepsize=60 number=1 tolerance=1e-9")
    for share in [0.5] * 10 + [-1] * 20 + [0] * 3 + [1] * 10 + [-0.75] * 40 + [1] * 50:
        ours.step(0, share)
        state = ["discharging", "idling", "charging"][int(np.sign(share)) + 1]
        dss.Text.Command(
            f"Edit Storage.s %charge={100 * abs(share)} %discharge={100 * abs(share)} state={state}"
        )
        dss.Solution.Solve()
        dss.Circuit.SetActiveElement("Storage.s")
        stored_kwh = float(dss.Properties.Value("kwhstored"))
        assert ours.info["stored_kwh"] == pytest.approx(stored_kwh, abs=1e-3)
        if 45 < stored_kwh < 300:  # In the step that reaches a limit, OpenDSS keeps the whole power.
            voltage = ours.simulation.voltage_pu[0]
            np.testing.assert_allclose(voltage, dss.Circuit.AllBusMagPu(), atol=1e-5)
    assert stored_kwh == 300
    dss.Basic.ClearAll()


def test_a_cycle_costs_the_energy_that_it_loses_and_its_wear(bench):
    ours = bench(
        step_s=60, storage={"initial_charge": 0.5}, inverters=AT_ONCE, reward={"curtailment": 3, "wear": 0.2}
    )
    for shares in [1] * 10 + [-(0.95**2)] * 10, [-(0.95**2)] * 10 + [1] * 10:
        ours.env.reset(seed=0)
        energy = wear = 0.0
        for share in shares:
            ours.step(0, share)
            energy += sum(ours.info[term] for term in TERMS)
            wear += ours.info["reward_wear"]
        assert ours.info["stored_kwh"] == pytest.approx(500)
        assert (energy, wear) == pytest.approx((-3 * 5 * (1 - 0.95**2), -0.2 * 5 * (1 + 0.95**2)))


def test_a_battery_far_larger_than_the_pv_pays_in_full(bench):
    ours = bench("Edit PVSystem.p pmpp=5 kva=5\n" + OWN, step_s=60, storage={}, inverters=AT_ONCE)
    ours.step(0, -1)
    assert ours.info["reward_depletion"] == pytest.approx(-400 / 5)


def test_it_has_reactive_power_at_night_and_at_full_power(bench):
    ours = bench(storage={}, inverters=AT_ONCE)
    ours.sun[:] = 0
    assert ours.step() == 0
    assert [ours.step(1, 0), ours.step(-1, -1)] == pytest.approx([0.2464j, 0.5 - 0.2464j])
    assert ours.seen("battery_hours") == pytest.approx(0.2)
    assert ours.env.state() in ours.env.state_space


def test_its_power_responds_in_the_response_time(bench):
    ours = bench(step_s=1, storage={})
    assert [ours.step(0, 1) for _ in range(10)][-1] == pytest.approx(-0.45)


def test_a_stuck_battery_goes_on_charging_until_it_is_full(bench):
    fault = {"kind": "stuck", "inverter": "battery_p", "start_s": 1000}
    ours = bench(step_s=900, storage={"initial_charge": 0.5}, faults=[fault])
    powers = [ours.step(0, share).real for share in (1, -1, -1, -1, -1, -1)]
    assert powers == pytest.approx([-0.5] * 4 + [-0.5 * (4 / 0.95 - 4), 0], abs=1e-9)


def test_one_that_starts_below_its_reserve_gets_no_energy_from_nowhere(bench):
    ours = bench(OWN + " %stored=5", step_s=60, storage={})
    assert ours.step(0, -1) == 0 and ours.info["stored_kwh"] == pytest.approx(15)
