"""Meters, noise and inference."""

import numpy as np
import pytest

from feedergym.envs import COLUMN
from feedergym.envs.comms.inference import infer, interpolation
from feedergym.envs.single import VoltageControlEnv


def sensors_of(world):
    nodes = world.plan.stations.nodes
    return np.unique(nodes[nodes >= 0])


def solved_voltages(world):
    """True voltages before and after all inverters absorb and curtail."""
    env = VoltageControlEnv(world)
    env.reset(seed=0)
    before = env.simulation.voltage_pu[0].copy()
    env.step(np.tile([-0.5, 0.5], (len(world.inverters), 1)))
    return before, env.simulation.voltage_pu[0].copy()


def test_meters_report_each_period_after_the_leaders_delay(village, bench):
    world = village(sensing={"meter_period_s": 4.8}, communication={"cluster_delay_s": 1.4})
    run = bench(world)
    node = np.setdiff1d(np.flatnonzero(world.monitored), sensors_of(world))[0]
    for step in range(1, 36):
        run.voltage_pu[node] = 1 + step / 1000
        rows = run.run()[0]
        taken = max(step - 3, 0) // 10 * 10
        assert run.layer.readings.metered[0, node] == 1 + taken / 1000
        assert rows[:, COLUMN["meter_age"]] == pytest.approx((step - taken) / 10)
        assert run.layer.readings.error_pu[0] == pytest.approx((step - taken) / 1000)


def test_noise_is_normal_and_independent(village, bench):
    world = village(sensing={"noise_pu": 0.002, "meter_period_s": 1})
    run, sensed, metered = bench(world), [], []
    for _ in range(300):
        run.run(2)
        sensed.append(run.layer.buffers.sent[0, :, :3][world.plan.stations.nodes >= 0])
        metered.append(run.layer.readings.metered[0].copy())
    for readings in sensed, metered:
        error = (np.array(readings) - 1) / 0.002
        slack = 4.5 / np.sqrt(error.size)
        for statistic in error, error[1:] * error[:-1], error[:, 1:] * error[:, :-1]:
            assert abs(statistic.mean()) < slack
        assert error.std() == pytest.approx(1, abs=slack)
        assert (np.abs(error) < 1).mean() == pytest.approx(0.6827, abs=slack)


@pytest.mark.parametrize("form", ["weighted", "ratio"])
@pytest.mark.parametrize("clusters", [1, 4, 12])
def test_stations_infer_what_the_public_function_does(village, bench, form, clusters):
    world = village(sensing={"inference": form}, communication={"clusters": clusters})
    before, after = solved_voltages(world)
    expected = infer(interpolation(world.network, sensors_of(world)), before, after, form)
    run = bench(world, before)
    run.voltage_pu[:] = after
    rows, watched = run.run(15)[-1], world.plan.watched
    assert run.layer.readings.error_pu[0] == pytest.approx(np.abs(expected - after)[world.monitored].max())
    for name, worst in ("max", np.max), ("min", np.min):
        local = [
            worst(expected[nodes]) for nodes in np.split(watched.entry_node, watched.entry_start[1:15])[:-1]
        ]
        np.testing.assert_allclose(1 + 0.05 * rows[:, COLUMN[f"local_{name}"]], local, atol=4e-7)
        network = 1 + 0.05 * rows[:, COLUMN[f"network_{name}"]]
        np.testing.assert_allclose(network, worst(expected[world.monitored]), atol=4e-7)
    # Were the inferred voltages the truth, no estimate of any node would be in error.
    run.voltage_pu[:] = expected
    run.run()
    assert run.layer.readings.error_pu[0] < 1e-12


def test_inference_beats_the_stale_reading(village, bench):
    errors = {}
    for form in "weighted", "stale":
        world = village(sensing={"inference": form})
        before, after = solved_voltages(world)
        run = bench(world, before)
        run.voltage_pu[:] = after
        run.run(5)
        errors[form] = run.layer.readings.error_pu[0]
    unmeasured = np.setdiff1d(np.flatnonzero(world.monitored), sensors_of(world))
    assert errors["stale"] == pytest.approx(np.abs(after - before)[unmeasured].max())
    assert errors["weighted"] < errors["stale"] / 2


def test_between_two_sensors_a_change_is_linear_in_impedance(village):
    network = village().network
    start, middle, end, beyond = (network.nodes.names.index(f"t{k}.1") for k in (5, 6, 8, 10))
    spans = np.abs([network.nodes.impedance_pu[network.nodes.names.index(f"t{k}.1")] for k in (6, 7, 8)])
    metered = np.ones(len(network.nodes))
    sensed = np.full_like(metered, np.nan)
    sensed[[start, end]] = 1.01, 1.04
    found = infer(interpolation(network, np.array([start, end])), metered, sensed)
    assert found[middle] == pytest.approx(1.01 + 0.03 * spans[0] / spans.sum())
    assert found[beyond] == pytest.approx(1.04) and found[network.nodes.names.index("t6.2")] == 1
