"""The slopes that training follows, against finite differences of the simulation itself."""

import numpy as np
import pytest
from scipy.special import expit

from feedergym.baselines.family.gradient import LimitGradient, by_action, carried
from feedergym.controllers.registry import setting_of
from feedergym.controllers.view import View
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.simulation import Simulation

SOFTNESS_PU, NUDGE = 0.0001, 1e-3


def rounded(excess, softness, unit):
    return expit(excess / softness) + np.logaddexp(0, excess / softness) * softness / unit


@pytest.mark.parametrize(
    ("changes", "level", "action"),
    [
        ({"limits": {"v_max_pu": 1.02}}, 0.25, (-0.05, 0.1)),
        ({"limits": {"v_min_pu": 0.99, "v_max_pu": 1.2}}, 0.2, (-0.1, 0.1)),
        ({"environment_version": 1, "limits": {"v_max_pu": 1.02}}, 0.25, (-0.1, 0.1)),
        (
            {
                "environment_version": 1,
                "limits": {"v_max_pu": 1.2},
                "ratings": {"ampacities": {"Line.t9": 30}},
            },
            0.4,
            (-0.5, 0.1),
        ),
    ],
    ids=["high", "low", "standard inverters", "overload"],
)
def test_slopes_agree_with_finite_differences(changes, level, action):
    sun, demand = {"source": "constant", "level": level}, {"source": "constant"}
    world = build_world(load_scenario("suburb", sun=sun, demand=demand, step_s=30, **changes))
    agents, limits = len(world.inverters), world.scenario.limits
    nudges = np.vstack([np.zeros(2 * agents), NUDGE * np.eye(2 * agents)]).reshape(-1, agents, 2)
    simulation, everyone = Simulation(world, len(nudges), "batched"), np.ones(len(nudges), dtype=bool)
    simulation.reset([0] * len(nudges), everyone)
    simulation.step(action + nudges, everyone)

    info = dict(zip(simulation.info_names, simulation.summary.T, strict=True))
    cost = rounded(info["v_max_pu"] - limits.v_max_pu, SOFTNESS_PU, 0.01)
    cost += rounded(limits.v_min_pu - info["v_min_pu"], SOFTNESS_PU, 0.01)
    cost += rounded(info.get("max_loading", 0) - 1, 10 * SOFTNESS_PU, 0.1)
    expected = ((cost[1:] - cost[0]) / NUDGE).reshape(agents, 2)
    by_p, by_q = LimitGradient(world)(simulation, SOFTNESS_PU)[0]
    found = by_action(View(simulation.observer.rows[0], setting_of(world.scenario)), by_p, by_q)
    assert np.abs(expected).max(axis=0).min() > 0.05
    # The sensitivities are those of the feeder without PV, whose loads keep their currents.
    largest = np.abs(expected).max(axis=0)
    assert (np.abs(found - expected).max(axis=0) < 0.15 * largest + 0.02 * largest.max()).all()


def test_a_branch_carries_what_is_beyond_it_on_that_phase():
    world = build_world(load_scenario("suburb-day"))
    shares = carried(world, world.inverters.ports)[world.equipment.ratings.elements.index("Line.t9")]
    by_name = dict(zip(world.inverters.names, shares.T, strict=True))
    assert by_name["farm_a"] == pytest.approx([0, 0, 0])  # At t8.
    assert by_name["farm_c"] == pytest.approx([1 / 3] * 3)  # At t10.
    head = carried(world, world.inverters.ports)[world.equipment.ratings.elements.index("Line.t1")]
    assert head[:, world.inverters.names.index("barn_a")] == pytest.approx([0, 0, 1])
    assert head.sum(axis=0) == pytest.approx(1)


def test_a_branch_that_closes_a_loop_carries_nothing(tmp_path):
    lines = [f"New Line.{a}{b} bus1={a} bus2={b} length=1 units=km" for a, b in ("sa", "bs", "ab")]
    commands = ["New Circuit.ring basekv=12.47 bus1=s", *lines, "New Load.a bus1=a kV=12.47 kW=100"]
    (tmp_path / "ring.dss").write_text("\n".join([*commands, "Set VoltageBases=[12.47]", "CalcVoltageBases"]))
    solar = {"sites": [{"bus": bus, "peak_kw": 100} for bus in "ab"]}
    world = build_world(load_scenario(tmp_path / "ring.dss", environment_version=1, solar=solar))
    shares = carried(world, world.inverters.ports).sum(axis=1).round(3).tolist()
    assert dict(zip(world.equipment.ratings.elements, shares, strict=True)) == {
        "Line.sa": [1, 0],
        "Line.bs": [0, 1],
        "Line.ab": [0, 0],
    }
