"""No observation knows anything before a meter or a message could have brought it."""

import numpy as np
import pytest

from feedergym.envs import COLUMN
from feedergym.envs.single import VoltageControlEnv

CONDITIONS = {
    "plain": {},
    "fine steps": {"step_s": 0.1},
    "ratio form": {"sensing": {"inference": "ratio"}},
    "rough": {
        "sensing": {"noise_pu": 0.002},
        "communication": {"packet_loss": 0.3, "outages": [{"start_s": 1, "stop_s": 4, "partition": True}]},
    },
}


def first_difference(rows, other):
    """(agents,) The first step at which any feature differs; infinite for never."""
    differs = (rows != other).any(axis=-1)
    return np.where(differs.any(axis=0), differs.argmax(axis=0), np.inf)


def effect(bench, world, nodes, change_pu, steps, after=0):
    """When each agent's row first shows that these nodes changed, counted from the change."""
    calm, struck = (bench(world, world.base_voltage_pu) for _ in range(2))
    for run in calm, struck:
        run.run(after)
    struck.voltage_pu[nodes] += change_pu
    return first_difference(calm.run(steps), struck.run(steps))


@pytest.mark.parametrize("changes", CONDITIONS.values(), ids=CONDITIONS)
def test_unmeasured_nodes_are_unseen_until_their_meters_report(village, bench, changes):
    step_s = changes.get("step_s", 0.5)
    world = village(**changes | {"sensing": changes.get("sensing", {}) | {"meter_period_s": 20 * step_s}})
    unmeasured = np.setdiff1d(np.flatnonzero(world.monitored), world.plan.stations.nodes)
    due = 19 + np.ceil(0.8 / step_s - 1e-9)  # The change comes in step 1, and the reading in step 20.
    for nodes in unmeasured, *np.random.default_rng(0).choice(unmeasured, 8):
        for change_pu in 0.2, -0.2:
            seen = effect(bench, world, nodes, change_pu, 60)
            assert seen.min() >= due and seen.max() < np.inf
    assert effect(bench, world, unmeasured, 0.2, 60).min() == due


@pytest.mark.parametrize("changes", CONDITIONS.values(), ids=CONDITIONS)
def test_a_measured_node_is_unseen_until_the_quickest_message_could_arrive(village, bench, changes):
    world = village(**changes)
    measured, quickest = world.plan.stations.nodes, bench(world).delay_steps()[:, :14]
    assert quickest.max() >= 2
    for node in np.unique(measured[measured >= 0]):
        bound = quickest[(measured == node).any(axis=1)].min(axis=0)
        seen = effect(bench, world, node, 0.2 if node % 2 else -0.2, 30, after=3)
        assert (seen >= bound).all() and (seen < np.inf).all()
        assert (seen[bound == 0] == 0).all()


def test_end_to_end_a_load_behind_a_transformer_is_unseen_until_its_meter_reports(village):
    """The two runs differ in a real power flow; only what the sensors feel of it gets through."""
    world = village(steps=40, sensing={"meter_period_s": 10}, demand={"source": "constant"})
    network, measured, runs = world.network, world.plan.stations.nodes, []
    homes = [k for k, bus in enumerate(network.loads.ports.bus) if "_h" in network.buses.names[bus]]
    load = next(k for k in homes if network.loads.ports.bus[k] not in world.plan.stations.bus)
    for extra_kw in 0, 150:
        env = VoltageControlEnv(world)
        env.reset(seed=0)
        sample = env.simulation.conditions.sample

        def switched_on(*arguments, sample=sample, extra_kw=extra_kw):
            scale, sun_pu = sample(*arguments)
            return scale + np.eye(scale.size)[load] * extra_kw / network.loads.kw[load], sun_pu

        env.simulation.conditions.sample = switched_on
        steps = [env.step(np.zeros((14, 2))) for _ in range(40)]
        estimate = 1 + 0.05 * np.array([step[0][:, COLUMN["network_min"]] for step in steps])
        sensed = env.simulation.voltage_pu[0, measured[measured >= 0]]
        runs.append((estimate, np.array([step[4]["v_min_pu"] for step in steps]), sensed))
    (calm_estimate, calm_truth, calm_sensed), (estimate, truth, sensed) = runs
    dip, felt = (calm_truth - truth).min(), np.abs(sensed - calm_sensed).max()
    assert np.abs(estimate - calm_estimate)[:21].max() < 1.05 * felt < 0.7 * dip
    assert np.abs(estimate - truth[:, None])[-1].max() < dip / 20


def test_end_to_end_a_distant_agents_news_takes_the_links_delay(village, bench):
    """A false report changes no power flow, so it can reach the others by messages alone."""
    plain = village(step_s=0.1, steps=40)
    fault = {"kind": "false-reports", "inverter": plain.inverters.names[0], "start_s": 0.45, "offset_pu": 0.2}
    runs = []
    for env in VoltageControlEnv(plain), VoltageControlEnv(plain, faults=[fault]):
        env.reset(seed=0)
        runs.append(np.array([env.step(np.zeros((14, 2)))[0] for _ in range(40)]))
    seen, run = first_difference(*runs)[1:] - 4, bench(plain)
    assert (seen >= run.delay_steps()[0, 1:14]).all() and seen.max() > 8
    assert (seen <= run.delay_steps(plain.plan.routes.relays[0])[0, 1:14]).all()
