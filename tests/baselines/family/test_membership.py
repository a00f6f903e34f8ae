import itertools

import numpy as np
import opendssdirect
import pytest

from feedergym.baselines.family import circuits, membership
from feedergym.baselines.learned import load_policy
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.files import scenario_toml
from feedergym.envs.scenarios.scenario import Feeder
from feedergym.envs.scenarios.world import build_world, feeder_script
from feedergym.envs.single import VoltageControlEnv


def violations(world, curtailment):
    env = VoltageControlEnv(world)  # On OpenDSS, which the trial does not use.
    action = np.tile([0, curtailment], (len(world.inverters), 1))
    found = []
    for seed in range(8):
        env.reset(seed=seed)
        found.append([env.step(action)[4]["violation_pu"] for _ in range(20)][-1])
    env.close()
    return np.array(found)


@pytest.mark.slow
def test_members_need_control_and_can_be_written_as_scenario_files(tmp_path):
    for world in itertools.islice(membership.members(0), 3):
        assert violations(world, 0).any() and not violations(world, 1).any()
    (tmp_path / "member.toml").write_text(scenario_toml(world.scenario))
    again = build_world(load_scenario(tmp_path / "member.toml"))
    assert again.inverters.rating_kva == pytest.approx(world.inverters.rating_kva)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["generalist", "generalist-v1"])
def test_the_family_is_that_of_the_shipped_policy_and_validation_shares_no_feeder(name):
    metadata = load_policy(name).metadata
    version = metadata["observation_version"]
    first = next(membership.members(version)).scenario
    held_out = membership.validation_worlds(version, 1)[0].scenario
    assert first.name == metadata["scenarios"][0] and first.environment_version == version
    assert held_out.feeder != first.feeder and held_out.split == "validation"


def test_a_home_on_a_floating_neutral_moves_the_other_phases_the_opposite_way():
    drawn = (circuits.low_voltage_network(np.random.default_rng(seed)) for seed in itertools.count())
    feeder = next(one for one in drawn if any("nphases=4" in command for command in one["commands"]))
    dss = opendssdirect.NewContext()
    dss.Text.Commands(list(feeder_script(Feeder(**feeder)).commands))

    def to_neutral_v(command):
        dss.Text.Commands([command, "Solve"])
        dss.Circuit.SetActiveBus("lv1")
        phasors = np.array(dss.Bus.Voltages()).view(complex)
        return np.abs(phasors[:3] - phasors[3])

    before = to_neutral_v("Set Tolerance=1e-8")
    rise = to_neutral_v("New Generator.pv phases=1 bus1=lv1.1.4 kv=0.23 kw=20 pf=1") - before
    assert rise[0] > 0 > rise[1:].sum()
    dss.Basic.ClearAll()


@pytest.mark.parametrize(
    ("changes", "version", "words"),
    [
        ({"limits": {"v_max_pu": 1.2}}, 0, "without control.*more PV"),
        ({"limits": {"v_min_pu": 1.02}}, 0, "even with all PV curtailed.*base case"),
        ({}, 1, "--environment-version 1"),
        ({"environment_version": 1, "message_size": 2}, 1, "message_size"),
    ],
)
def test_a_users_feeder_that_teaches_nothing_is_refused_with_the_reason(changes, version, words):
    with pytest.raises(InputError, match=f"suburb cannot join the family.*{words}"):
        membership.admit(build_world(load_scenario("suburb", **changes)), version)
