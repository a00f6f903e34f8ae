"""Generators as agents, and agents wherever they connect."""

import pickle

import numpy as np
import opendssdirect
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario, scenario_toml
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.runner import run_episode

GENERATORS = (
    "New Generator.Farm_1 bus1=b kv=12.47 kw=900 pf=1 conn=delta",
    "New Generator.farm_2 bus1=a.2 phases=1 kv=7.2 kw=200 pf=1 kva=250 maxkvar=60 minkvar=-40 vminpu=0.8",
    "New Generator.diesel bus1=a kv=12.47 kw=100 pf=0.9",
)
PLANT_AT_SUBSTATION = """
New Circuit.c basekv=13.2 pu=1.045 bus1=s
New Reactor.grid bus1=s bus2=pcc r=2 x=2
New Transformer.plant phases=3 buses=[pcc plant] kvs=[13.2 0.48] kvas=[5000 5000] xhl=5 %loadloss=2
New PVSystem.plant bus1=plant kv=0.48 pmpp=5000 kva=5500
New Transformer.small phases=3 buses=[pcc t] kvs=[13.2 0.48] kvas=[100 100] xhl=3 taps=[1 0.95]
New Line.drop bus1=t bus2=roof r1=0.3 x1=0.1 r0=0.9 x0=0.3 length=0.03 units=km
New PVSystem.roof bus1=roof kv=0.48 pmpp=10 kva=11
Set VoltageBases=[13.2 0.48]
CalcVoltageBases
"""
STEADY = {"sun": {"source": "constant", "level": 1}, "demand": {"source": "constant"}}


def plain_voltages_pu(commands, names):
    dss = opendssdirect.NewContext()
    dss.Text.Commands(commands)
    found = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    dss.Basic.ClearAll()
    return [found[name] for name in names]


def monitored_buses(world):
    return {world.network.buses.names[bus] for bus in world.network.nodes.bus[world.monitored]}


@pytest.mark.parametrize("engine", ["opendss", "batched"])
def test_named_generators_are_the_agents_and_give_the_models_own_voltages_in_full_sun(trunk, engine):
    path = trunk(*GENERATORS)
    env = VoltageControlEnv(
        path, engine=engine, steps=3, solar={"generators": ["Generator.FARM_*"]}, **STEADY
    )
    world, names = pickle.loads(pickle.dumps(env.world)), env.world.network.nodes.names
    assert world.inverters.names == ("farm_1", "farm_2")
    assert world.inverters.rating_kva == pytest.approx([990, 250])
    assert any("(2) are run as PV systems" in note and note.endswith("used: VMinpu.") for note in world.notes)

    model, solve = path.read_text(), "\nSet Tolerance=1e-9\nSolve"
    episode = run_episode(env, "none", final_script=True)
    for commands in model + solve, episode.final_script:
        np.testing.assert_allclose(episode.to_ground_pu, plain_voltages_pu(commands, names), atol=1e-5)
    dark = f"{model}\nDisable Generator.farm_1\nDisable Generator.farm_2{solve}"
    np.testing.assert_allclose(world.base_voltage_pu, plain_voltages_pu(dark, names), atol=1e-5)

    env.reset(seed=0)
    for direction, kvar in (1, 60), (-1, -40):
        env.step(np.array([[0, 0], [direction, 0]]))
        assert env.simulation.fleet.q_kvar[0, 1] == pytest.approx(kvar)


def test_the_setting_is_suggested_and_shows_only_when_set(trunk):
    scenario = load_scenario(trunk(*GENERATORS))
    assert any('generators = ["farm_1", "farm_2", "diesel"]' in note for note in build_world(scenario).notes)
    assert "generators =" not in scenario_toml(scenario)
    assert "generators =" in scenario_toml(scenario.updated(solar={"generators": ["diesel"]}))


def test_generators_join_pv_systems_and_sites_even_under_the_same_name(trunk):
    path = trunk(*GENERATORS, "New PVSystem.diesel bus1=a kv=12.47 pmpp=10 kva=10")
    solar = {"generators": ["diesel"], "sites": [{"bus": "b", "peak_kw": 5}]}
    assert build_world(load_scenario(path, solar=solar)).inverters.names == (
        "pv0",
        "diesel",
        "diesel_generator",
    )


@pytest.mark.parametrize(
    ("command", "solar", "message"),
    [
        ("", {"generators": ["farm"]}, "no generator 'farm' in service. It has farm_1, farm_2, diesel."),
        ("Disable Generator.*", {"generators": ["*"]}, "It has none"),
        ("Edit Generator.diesel kw=0", {"generators": ["*"]}, "Generator.diesel has kW=0"),
        ("", {"generators": ["*"], "placement": "random"}, 'need placement "existing"'),
    ],
)
def test_mistakes_with_generators_are_named(trunk, command, solar, message):
    with pytest.raises(InputError, match=message):
        build_world(load_scenario(trunk(*GENERATORS, command), solar=solar))


@pytest.mark.parametrize("monitored", ["all", "customers"])
def test_an_agents_terminals_are_monitored_and_heard_of(tmp_path, monitored):
    (tmp_path / "model.dss").write_text(PLANT_AT_SUBSTATION)
    world = build_world(
        load_scenario(tmp_path / "model.dss", steps=100, limits={"monitored": monitored}, **STEADY)
    )
    assert {"plant", "roof"} <= monitored_buses(world) and "s" not in monitored_buses(world)
    idle, controlled = (run_episode(world, name) for name in ("none", "adaptive"))
    plant = world.network.nodes.names.index("plant.1")
    assert idle.metrics["worst_v_max"] == pytest.approx(idle.judged_pu[plant])
    assert idle.judged_pu[plant] > 1.1 and controlled.judged_pu[plant] < 1.05


def test_a_bus_that_the_user_excludes_stays_so_with_a_note(trunk):
    world = build_world(load_scenario(trunk(), limits={"excluded_buses": ["B"]}))
    assert "b" not in monitored_buses(world)
    assert any("Agents at limits.excluded_buses (1" in note for note in world.notes)
