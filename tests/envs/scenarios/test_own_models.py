"""Awkward circuits run with no scenario file, and plain OpenDSS agrees with where they end."""

from pathlib import Path

import numpy as np
import opendssdirect
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.runner import run_episode

MODELS = Path(__file__).parent / "models"
AGENTS = {
    "dead_parts": 3, "floating_delta": 1, "loads_in_substation": 1, "neutral_50hz": 3, "no_lines": 1,
    "no_loads": 1, "odd_names": 4, "one_bus": 1, "open_delta": 6, "resources": 3, "secondary_network": 2,
    "shapes": 1, "sources_and_loops": 4, "trunk": 3, "two_buses": 1, "voltage_holding_generator": 3,
}  # fmt: skip
REGULATOR = (
    "Edit Line.l2 bus1=r",
    "New Transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001",
    "New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60",
    "CalcVoltageBases",
)


def run_and_replay(path, **changes):
    world = build_world(load_scenario(path, steps=20, **changes))
    episode = run_episode(world, "coordinated", final_script=True)
    assert episode.failure is None
    dss = opendssdirect.NewContext()
    dss.Text.Commands(episode.final_script)
    plain = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    dss.Basic.ClearAll()
    np.testing.assert_allclose(episode.to_ground_pu, [plain[n] for n in world.network.nodes.names], atol=2e-5)
    return world, episode


@pytest.mark.parametrize("name", sorted(path.stem for path in MODELS.iterdir()))
def test_a_bare_model_runs(name):
    before = set(MODELS.iterdir())
    world, episode = run_and_replay(MODELS / f"{name}.dss")
    assert len(world.inverters) == AGENTS[name]
    assert episode.metrics["final_curtailment"] < 0.05
    assert set(MODELS.iterdir()) == before


def test_a_negative_load_keeps_its_power_factor_as_it_varies(trunk):
    run_and_replay(trunk("New Load.mill bus1=c kv=12.47 kw=-400 kvar=150"), demand={"source": "diverse"})


def test_loads_that_share_a_name_are_told_apart(trunk):
    path = trunk("Set AllowDuplicates=yes", "New Load.a bus1=c kv=12.47", "~ kw=300")
    loads = run_and_replay(path, demand={"source": "diverse"})[0].network.loads
    assert dict(zip(loads.names, loads.kw, strict=True)) == {"a": 500, "b": 700, "c": 600, "a_2": 300}


def test_generators_without_supply_are_switched_off(trunk):
    stranded = "New Line.z bus1=c bus2=d switch=y", "Open Line.z 1", "New Generator.g bus1=d kv=12.47 kw=90"
    expected_pu = build_world(load_scenario(trunk())).base_voltage_pu
    world, _ = run_and_replay(trunk(*stranded, "New Storage.s bus1=nowhere kv=12.47"))
    np.testing.assert_allclose(world.base_voltage_pu[:12], expected_pu, atol=1e-5)
    assert any("without supply (2" in note for note in world.notes)


def test_pv_is_placed_if_the_models_own_has_no_rating(trunk):
    world = build_world(load_scenario(trunk("New PVSystem.p bus1=c kv=12.47 kva=90 pmpp=0")))
    assert world.inverters.names == ("pv_a", "pv_b", "pv_c")


def test_without_loads_or_pv_there_is_nothing_to_control(trunk):
    with pytest.raises(InputError, match=r"no energised load.*solar\.sites"):
        build_world(load_scenario(trunk("Disable Load.*")))


def test_regulators_act_unless_the_script_turns_them_off(trunk):
    acting, _ = run_and_replay(trunk(*REGULATOR))
    off, _ = run_and_replay(trunk(*REGULATOR, "Set ControlMode=OFF"))
    output, source = (off.network.nodes.names.index(node) for node in ("r.1", "a.1"))
    assert acting.circuit.live_controls and not off.circuit.live_controls
    assert acting.base_voltage_pu[output] == pytest.approx(124 / 120, abs=1 / 120)
    assert off.base_voltage_pu[output] == pytest.approx(off.base_voltage_pu[source], abs=1e-4)


def test_load_shapes_are_followed_on_request():
    levels = {}
    for source in "constant", "feeder":
        env = VoltageControlEnv(MODELS / "shapes.dss", demand={"source": source}, sun={"hours": (12, 12)})
        env.reset(seed=0)
        levels[source] = env.simulation.load_scale.mean()
        assert any("load shapes" in note for note in env.world.notes) == (source == "constant")
    assert levels == pytest.approx({"constant": 1, "feeder": 0.1}, abs=0.005)


@pytest.mark.parametrize("name", ["37Bus/ieee37.dss", "34Bus/ieee34Mod1.dss", "123Bus/IEEE123Master.dss"])
def test_public_models_are_not_curtailed_for_their_base_case(public_data, name):
    _, episode = run_and_replay(public_data / "Version8/Distrib/IEEETestCases" / name)
    assert episode.metrics["final_curtailment"] < 0.2
