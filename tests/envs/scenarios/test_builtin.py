"""What the built-in scenarios promise, and what the controllers achieve on them."""

import functools

import numpy as np
import pytest

from feedergym.baselines.oracle import optimum
from feedergym.controllers import make_controller
from feedergym.envs.reward import INFO
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.vector import VoltageControlVectorEnv

BENCHMARK = ("suburb", "ieee13", "ieee34", "ieee123", "ieee8500", "ckt5", "eulv")


@pytest.fixture(params=BENCHMARK)
def name(request):
    if request.param != "suburb":
        request.getfixturevalue("public_data")
    return request.param


@functools.cache
def world_of(name):
    return build_world(load_scenario(name, split="test"))


def play(world, controller, episodes=8):
    """Each info value as (steps, episodes), and the last actions."""
    envs = VoltageControlVectorEnv(episodes, world)
    observations, _ = envs.reset(seed=0)
    if controller == "no-pv":
        actions = np.zeros(envs.action_space.shape)
        actions[..., 1] = 1
    infos = []
    for _ in range(world.scenario.steps):
        if controller != "no-pv":
            actions = make_controller(controller, envs)(observations)
        observations, _, failed, _, info = envs.step(actions)
        assert not failed.any()
        infos.append(info)
    envs.close()
    return {key: np.array([info[key] for info in infos]) for key in INFO} | {"actions": actions}


@functools.cache
def played(name, controller):
    return play(world_of(name), controller, 1 if name.endswith("paper") else 8)


def ratio(name, controller):
    return (played(name, controller)["violation_pu"] == 0).mean()


def final_curtailment(run):
    return run["curtailed_kw"][-1, 0] / run["available_kw"][-1, 0]


def test_healthy_without_pv_and_hard_with_it(name):
    assert ratio(name, "no-pv") == 1
    assert ratio(name, "none") <= 0.7
    energy = played(name, "none")["available_kw"].sum(axis=0)
    assert energy.std() > 0.05 * energy.mean()


@pytest.mark.parametrize("load", [0.9, 1.1])
def test_the_oracle_solves_full_sun(name, load):
    world = world_of(name)
    best = optimum(world, load * world.scenario.demand.scale, world.inverters.peak_kw)
    assert best.feasible
    assert best.curtailed_share < 0.6


def test_adaptive_is_within_limits_at_least_as_often_as_its_rivals(name):
    assert ratio(name, "adaptive") >= max(0.95, ratio(name, "coordinated"), ratio(name, "volt-var-watt"))


def test_coordinated_removes_nine_tenths_of_the_violation(name):
    assert (
        played(name, "coordinated")["violation_pu"].sum() < 0.1 * played(name, "none")["violation_pu"].sum()
    )


def test_on_the_suburb_only_coordination_fixes_both_extremes():
    world = build_world(load_scenario("suburb", sun={"source": "constant", "level": 0.9}, steps=200))
    none, q, both = (play(world, controller, 1) for controller in ("none", "q", "coordinated"))
    assert none["v_max_pu"][-1] > 1.08
    assert q["v_max_pu"][-1] < 1.05 and q["v_min_pu"][-1] < 0.95
    assert not both["violation_pu"][-50:].any()
    assert optimum(world, world.scenario.demand.scale, 0.9 * world.inverters.peak_kw).curtailed_share > 0


@pytest.mark.usefixtures("public_data")
class TestThePapersStepTest:
    name = "ieee8500-paper"

    def test_it_is_set_up_as_the_paper_says(self):
        world = world_of(self.name)
        clusters, buses = world.plan.clusters, world.network.buses
        assert (len(clusters), len(world.inverters)) == (49, 10)
        upper, lower = np.unique(world.plan.stations.cluster[:10])
        assert clusters.parent[lower] == upper
        assert world.inverters.peak_kw.sum() == pytest.approx(world.network.loads.kw.sum(), rel=1e-3)
        assert world.monitored.sum() == 8531 - buses.phases[buses.substation].sum() >= 8510
        none = played(self.name, "none")
        before = none["time_s"] <= 10
        assert not none["available_kw"][before].any() and not none["violation_pu"][before].any()

    def test_neither_no_control_nor_q_alone_will_do(self):
        assert played(self.name, "none")["v_max_pu"][-1] > 1.05
        assert played(self.name, "q")["violation_pu"][-1] > 0.005

    def test_coordinated_ends_within_limits_in_consensus(self):
        run = played(self.name, "coordinated")
        assert run["time_s"][-1] == pytest.approx(60)
        assert not run["violation_pu"][-200:].any()
        assert final_curtailment(run) <= 0.35
        utilisation, curtailment = run["actions"][0].T
        assert np.ptp(curtailment) < 0.01
        cluster = world_of(self.name).plan.stations.cluster[:10]
        assert all(np.ptp(utilisation[cluster == k]) < 0.01 for k in cluster)

    def test_the_printed_laws_run_away(self):
        run = played(self.name, "as-printed")
        assert final_curtailment(run) > 0.99 and run["v_min_pu"][-1] < 0.92

    def test_adaptive_settles_in_15_s_and_ends_near_the_equal_share_oracle(self):
        world, run = world_of(self.name), played(self.name, "adaptive")
        assert not run["violation_pu"][run["time_s"] >= 15].any()
        best = optimum(world, world.scenario.demand.scale, world.inverters.peak_kw, "equal")
        assert best.feasible
        assert abs(final_curtailment(run) - best.curtailed_share) <= 0.03
