"""What agents hear of the regulator above them, and their effect on it."""

import numpy as np
import pytest

from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.instruments.regulator_news import regulators_above
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv


def news(env, rows):
    named = {feature.name: rows[:, column] for column, feature in enumerate(env.features)}
    return {name.removeprefix("regulator_"): value for name, value in named.items() if "regulator_" in name}


@pytest.mark.parametrize("engine", ["opendss", "batched"])
def test_an_agent_hears_its_regulator_a_step_later_and_one_above_it_hears_nothing(forked, engine):
    env = VoltageControlEnv(forked(), engine=engine)
    env.reset(seed=0)
    positions = set()
    for step in range(20):
        error, position = env.simulation.engine.relay_errors()[0, 0], env.simulation.engine.positions()[0, 0]
        heard = news(env, env.step(np.array([[-1.0 if step < 10 else 1, 0], [0, 0]]))[0])
        assert [heard[name][0] for name in ("heard", "position", "high", "low", "age")] == pytest.approx(
            [1, position / 16, error, error, 0.1], abs=1e-6
        )
        assert not any(values[1] for values in heard.values())
        positions.add(position)
    assert len(positions) > 1


def test_a_regulator_that_is_an_agent_knows_its_own_error_at_once(forked):
    env = VoltageControlEnv(forked(variants="+switching"), engine="batched")
    env.reset(seed=0)
    heard = news(env, env.step(np.array([[-1.0, 0], [0, 0], [1, 1]]))[0])
    assert heard["high"][2] == pytest.approx(env.simulation.engine.relay_errors()[0, 0], abs=1e-6)
    assert heard["manual"].tolist() == [0, 0, 1]
    assert heard["age"].tolist() == pytest.approx([0.1, 0, 0])
    assert abs(heard["high"][0] - heard["high"][2]) > 0.1


def test_an_agent_knows_whose_the_extremes_are_and_what_the_regulator_will_undo(forked):
    """Against power flows in which a fine regulator has settled."""
    fine = (
        "Edit Transformer.reg numtaps=2000",
        "Edit RegControl.reg band=0.05 delay=0 tapdelay=0 maxtapchange=999",
    )
    env = VoltageControlEnv(forked(*fine, limits={"excuse_base_case": False}), engine="opendss")
    env.reset(seed=0)
    far = env.world.network.nodes.names.index("e.1")

    def settle(utilisation, curtailment):
        for _ in range(4):
            rows = env.step(np.tile([utilisation, curtailment], (2, 1)))[0]
        named = {feature.name: rows[:, column] for column, feature in enumerate(env.features)}
        return named, (env.simulation.voltage_pu[0, far] - 1) / 0.05

    row, voltage = settle(0, 0)
    assert row["max_regulated"].tolist() == [1, 0]
    assert not row["min_regulated"].any()
    assert row["max_at_inverter"].all()
    for name, power, action in ("dp", "real_power", (0, 0.2)), ("dq", "reactive_power", (-0.3, 0)):
        other, moved = settle(*action)
        slope = (moved - voltage) / (other[power] - row[power])[0]
        assert row[f"max_settled_{name}"] == pytest.approx(slope, abs=0.05 * row[f"max_dv_{name}"].item(0))
        assert abs(slope) < 0.5 * row[f"max_dv_{name}"][0]


def test_regulators_in_series_are_ranked_from_the_node(forked):
    second = (
        "New Transformer.two phases=3 buses=[e g] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.1",
        "New RegControl.two transformer=two winding=2 vreg=125.5 band=1 ptratio=60",
        "CalcVoltageBases",
    )
    env = VoltageControlEnv(forked(*second, variants="+switching"), engine="batched")
    rows = env.reset(seed=0)[0]
    ranks = rows[:, [feature.name for feature in env.features].index("max_regulated")]
    assert dict(zip(env.agent_names, ranks, strict=True)) == {
        "far": 0.5, "side": 0, "regulator_reg": 0.5, "regulator_two": 1,
    }  # fmt: skip


def finite_differences(world, agent):
    """(2, regulators) The errors' change with the agent's kW and kvar, in OpenDSS with the taps held."""
    engine, one = OpenDSSEngine(world.circuit, 1), np.ones(1, bool)
    engine.reset(one)
    load, errors = np.full((1, len(world.network.loads)), world.circuit.load_scale), []
    for p_kw, q_kvar in (0, 0), (0, 0), (10, 0), (0, 10):
        unit = np.eye(len(world.inverters))[[agent]]
        engine.solve(load, p_kw * unit, q_kvar * unit, one)
        errors.append(engine.relay_errors()[0].copy())
        engine.command(engine.switchgear.positions(engine.switchgear.settled)[None].astype(float))
    engine.close()
    return (np.array(errors[2:]) - errors[1]) / 10


@pytest.mark.parametrize(
    "change",
    [
        "",
        "Edit RegControl.reg r=0 x=0 bus=d",
        "Edit RegControl.reg r=0 x=0 ldc_z=3",
        "Edit RegControl.reg ptphase=max",
        "Edit Transformer.reg conns=[delta delta] ppm=10\nEdit RegControl.reg ptratio=104",
    ],
)
def test_the_effect_on_the_relay_is_that_of_finite_differences(forked, change):
    env = VoltageControlEnv(forked(change), engine="opendss")
    heard = news(env, env.reset(seed=0)[0])
    far, side = (
        finite_differences(env.world, agent)[:, 0] * env.world.inverters.rating_kva[agent] / 10
        for agent in range(2)
    )
    close = {"abs": 0.05 * np.abs(far).max()}
    assert [heard["own_dp"][0], heard["own_dq"][0]] == pytest.approx(far, **close)
    assert [heard["fleet_dp"][0], heard["fleet_dq"][0]] == pytest.approx(far + side, **close)
    assert heard["fleet_dq"][0] > heard["own_dq"][0]


def test_each_terminal_has_the_nearest_regulator_on_its_phase(public_data):
    buses = "83", "114.1", "33.1", "66", "56.2"
    sites = [{"bus": bus, "peak_kw": 100} for bus in buses]
    world = build_world(load_scenario("ieee123-day", solar={"sites": sites}))
    agent, regulator = regulators_above(world)
    names = np.array([name.removeprefix("regulator_") for name in world.equipment.switchgear.names])
    found = [" ".join(sorted(names[regulator[agent == number]])) for number in range(len(buses))]
    assert found == ["reg4a reg4b reg4c", "reg4a", "reg3a", "reg1a", "reg1a"]
    rises = world.sensitivity.response(
        world.inverters.ports, world.equipment.relays[list(names).index("reg4a")]
    )
    expected = finite_differences(world, 1)[:, list(names).index("reg4a")]
    assert rises[:, 1] == pytest.approx(expected, rel=0.1)
