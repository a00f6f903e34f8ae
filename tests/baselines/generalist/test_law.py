"""The shipped generalists, as they act."""

from dataclasses import replace

import numpy as np
import pytest

from feedergym.baselines.family import membership
from feedergym.baselines.learned import load_policy
from feedergym.controllers import make_controller
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of
from feedergym.experiments.episodes.find_controller import built_in_controllers, find_controller

NOON = {"hours": (11, 12), "min_clearness": 0.8}


def actions(env, controller, steps, seed=0):
    rows, taken = env.reset(seed=seed)[0], []
    for _ in range(steps):
        taken.append(controller(rows))
        rows = env.step(taken[-1])[0]
    return np.array(taken)


@pytest.mark.parametrize("name", ["generalist", "generalist-v1"])
def test_it_was_trained_on_generated_feeders_alone_and_says_what_was_privileged(name):
    policy = load_policy(name)
    assert all(scenario.startswith(f"{membership.PREFIX}train-") for scenario in policy.metadata["scenarios"])
    assert "true voltages" in policy.privileged and "--family" in policy.metadata["command"]


def test_it_beats_the_law_that_it_corrects_on_a_feeder_that_it_never_saw():
    world = build_world(load_scenario("suburb", split="test", steps=150))
    ours, theirs = (evaluate(world, find_controller(name), 8) for name in ("generalist", "adaptive"))
    assert mean_of(ours, "return") > mean_of(theirs, "return")


@pytest.mark.parametrize(
    ("name", "scenario", "sun"), [("generalist", "suburb", {}), ("generalist-v1", "suburb-day+storage", NOON)]
)
def test_an_episode_in_a_batch_gets_the_very_actions_that_it_gets_alone(name, scenario, sun):
    world, policy = build_world(load_scenario(scenario, sun=sun, steps=12)), load_policy(name)
    batch, single = VoltageControlVectorEnv(3, world), VoltageControlEnv(world, engine="batched")
    together = actions(batch, find_controller(name).for_batch(batch), 12)
    np.testing.assert_array_equal(together[:, 2], actions(single, policy.controller(single), 12, seed=2))


@pytest.mark.parametrize(
    ("name", "law", "scenario", "changes"),
    [
        ("generalist", "adaptive", "suburb", {"step_s": 30}),
        ("generalist", "adaptive", "suburb", {"sun": {"source": "constant", "level": 0}}),
        ("generalist-v1", "adaptive-v1", "suburb-day+storage+switching", {}),
    ],
    ids=["unfamiliar steps", "dark", "night"],
)
def test_the_law_decides_where_the_network_is_out_of_its_depth(name, law, scenario, changes):
    env = VoltageControlEnv(scenario, engine="batched", **changes)
    ours = actions(env, load_policy(name).controller(env), 20)
    np.testing.assert_array_equal(ours, actions(env, make_controller(law, env), 20))


def test_a_network_that_makes_things_worse_is_overruled():
    policy = load_policy("generalist")
    harmful = replace(
        policy,
        weights=(*policy.weights[:-1], 0 * policy.weights[-1]),
        biases=(*policy.biases[:-1], np.float32([0.6, -0.6])),  # Inject, and stop curtailing.
    )
    env = VoltageControlEnv("suburb", engine="batched", sun={"source": "constant"})
    rows, controller, highest = env.reset(seed=0)[0], harmful.controller(env), []
    for _ in range(150):
        rows, *_, info = env.step(controller(rows))
        highest.append(info["v_max_pu"])
    assert max(highest[:15]) > 1.07 and min(highest[15:]) <= 1.05


def test_on_version_1_it_drives_batteries_and_taps():
    morning = {"hours": (8, 8), "min_clearness": 0.8}
    env = VoltageControlVectorEnv(4, "suburb-day+storage+switching", sun=morning, step_s=60, steps=240)
    taken, kinds = actions(env, load_policy("generalist-v1").controller(env), 240), np.array(env.agent_kinds)
    batteries, regulators = taken[:, :, kinds == "battery"], taken[:, :, kinds == "regulator"]
    assert batteries.any(axis=(0, 1, 2)).all()
    assert (regulators[..., 0] == -1).any() and (regulators[..., 1] > 0).all()


def test_version_0_refuses_the_policy_of_version_1():
    assert "generalist-v1" in built_in_controllers(1).keys() - built_in_controllers(0).keys()
    with pytest.raises(InputError, match="--environment-version 1"):
        load_policy("generalist-v1").controller(load_scenario("suburb"))


LINE = """
New Circuit.line bus1=source basekv=0.4 pu={source_pu} mvasc3=400 mvasc1=400
New LineCode.four nphases=4 units=km rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .3]
~ xmatrix=[.8|.5 .8|.5 .5 .8|.5 .5 .5 .8]
New Line.stub phases=4 bus1=source.1.2.3.0 bus2=near.1.2.3.4 linecode=four length=0.002 units=km
New Line.long phases=4 bus1=near.1.2.3.4 bus2=far.1.2.3.4 linecode=four length=1.1 units=km
{devices}
Set VoltageBases=[0.4]
CalcVoltageBases
"""


def on_a_line(folder, source_pu, devices):
    """The metrics of no control and of the policy, over an hour of full sun."""
    (folder / "line.dss").write_text(LINE.format(source_pu=source_pu, devices=devices))
    changes = {"environment_version": 1, "step_s": 30, "steps": 120, "sun": {"source": "constant"}}
    world = build_world(load_scenario(folder / "line.dss", inverters={"trips": False}, **changes))
    return [evaluate(world, find_controller(name), 1)[0] for name in ("none", "generalist-v1")]


def test_on_version_1_it_curtails_a_plant_that_pulls_the_other_phases_low(tmp_path):
    home = "New Load.home phases=1 bus1=far.1.4 kv=0.23 kw=1 vminpu=0.5 vmaxpu=1.5"
    none, ours = on_a_line(
        tmp_path, 1, f"{home}\nNew PVSystem.pv phases=1 bus1=far.1.4 kv=0.23 pmpp=25 kva=25"
    )
    assert none["controllable_ratio"] == 0 and ours["controllable_ratio"] > 0.7


def test_on_version_1_it_does_not_curtail_for_a_source_at_the_limit(tmp_path):
    devices = """New Load.works phases=3 bus1=far.1.2.3.4 kv=0.4 kw=30 pf=1 vminpu=0.5 vmaxpu=1.5
    New PVSystem.pv phases=3 bus1=far.1.2.3.4 kv=0.4 pmpp=20 kva=22"""
    none, ours = on_a_line(tmp_path, 1.0499, devices)
    assert none["controllable_ratio"] == ours["controllable_ratio"] == 1 and ours["curtailed_fraction"] < 0.01
