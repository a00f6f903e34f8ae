"""Regulators and capacitor banks as agents."""

import numpy as np
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.single import VoltageControlEnv

MODEL = """
New Circuit.regulated basekv=12.47 bus1=source
New Line.trunk bus1=source bus2=a r1=1 x1=2 r0=2 x0=4 length=1
New Transformer.boost buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.boost transformer=boost winding=2 vreg=122 band=2 ptratio=60 delay=30 {}
New Line.far bus1=r bus2=b r1=0.5 x1=1 r0=1 x0=2 length=1
New Capacitor.bank bus1=b kv=12.47 kvar=400
New CapControl.bank capacitor=bank element=Line.far type=kvar on=300 off=-300 deadtime=60
New Load.town bus1=b kv=12.47 kw=1000 kvar=400
New PVSystem.farm bus1=b kv=12.47 pmpp=500 kva=550
Set VoltageBases=[12.47]
CalcVoltageBases
"""
AUTOMATIC, HOLD, UP, DOWN = (1, 0), (0.3, 1), (1, 1), (-1, 1)


@pytest.fixture(params=["opendss", "batched"])
def make(request, tmp_path):
    def make(control="", **changes):
        (tmp_path / "master.dss").write_text(MODEL.format(control))
        settings = {"step_s": 1.0, "steps": 400, "sun": {"source": "constant"}} | changes
        env = VoltageControlEnv(f"{tmp_path / 'master.dss'}+switching", engine=request.param, **settings)
        env.reset(seed=0)
        return env

    return make


def run(env, regulator, bank, steps):
    """Each step's positions, and the last step's results."""
    positions = []
    for _ in range(steps):
        result = env.step(np.array([(0, 0), regulator, bank], float))
        positions.append(env.simulation.engine.positions()[0].copy())
    return np.array(positions), result


def column(env, rows, name):
    return rows[:, [feature.name for feature in env.features].index(name)].tolist()


def test_they_are_the_last_agents_and_stations(make):
    env = make()
    assert env.agent_names == ("farm", "regulator_boost", "capacitor_bank")
    assert env.agent_kinds == ("pv", "regulator", "capacitor")
    assert env.world.plan.stations.names[:3] == env.agent_names
    rows, nodes = env.reset(seed=0)[0], env.world.network.nodes.names
    assert [column(env, rows, f"is_{kind}") for kind in env.agent_kinds] == np.eye(3).tolist()
    at_output = env.simulation.voltage_pu[0, nodes.index("r.1")]
    assert 1 + 0.05 * column(env, rows, "voltage")[1] == pytest.approx(at_output, abs=1e-5)


@pytest.mark.parametrize("control", ["", "tapwinding=1"])
def test_a_positive_number_raises_the_voltage_at_the_taps_speed_and_within_its_range(make, control):
    env = make(control)
    start, before = env.simulation.engine.positions()[0, 0], run(env, HOLD, HOLD, 1)[1][4]["v_max_pu"]
    positions, (rows, *_, info) = run(env, UP, HOLD, 60)
    moves = np.abs(np.diff(positions[:, 0], prepend=start))
    assert moves[:8].tolist() == [1, 0] * 4
    assert abs(positions[-1, 0]) == 16
    assert info["v_max_pu"] > before + 0.05
    assert column(env, rows, "position") == [0, 1, 1]


def test_manual_control_holds_and_automatic_control_takes_over_after_its_delay(make):
    env = make()
    start = env.simulation.engine.positions()[0, 0]
    run(env, DOWN, HOLD, 10)
    assert set(run(env, HOLD, HOLD, 60)[0][:, 0]) == {start - 5}
    back = run(env, AUTOMATIC, HOLD, 60)[0][:, 0]
    assert np.flatnonzero(back != start - 5)[0] == 30
    assert abs(back[-1] - start) <= 2


def test_a_bank_keeps_its_dead_time_whatever_is_asked(make):
    env = make()
    assert run(env, HOLD, DOWN, 1)[0][0, 1] == 0
    positions, _ = run(env, HOLD, UP, 70)
    assert np.flatnonzero(positions[:, 1])[0] == 59
    run(env, HOLD, DOWN, 1)
    assert column(env, run(env, HOLD, HOLD, 9)[1][0], "switching_wait")[2] == pytest.approx(50 / 600)


def test_each_operation_costs_the_same_at_any_step_length(make):
    for step_s in 2.0, 60.0:
        env = make(step_s=step_s, reward={"operations": 0.25})
        info = run(env, UP, DOWN, 1)[1][4]
        assert (info["tap_operations"], info["reward_operations"]) == (2, -0.5)
        assert env.simulation.devices["switching"].operations.tolist() == [[1, 1]]
        assert not env.simulation.fleet.q_kvar.any()


def test_a_stuck_regulator_keeps_its_last_command(make):
    env = make(faults=[{"kind": "stuck", "inverter": "regulator_boost", "start_s": 2}])
    start = env.simulation.engine.positions()[0, 0]
    run(env, HOLD, HOLD, 3)
    assert set(run(env, UP, HOLD, 20)[0][:, 0]) == {start}


def test_a_zero_action_is_the_feeder_without_switching():
    changes = {"steps": 120, "sun": {"hours": (9, 9)}, "environment_version": 1, "engine": "batched"}
    plain, switching = (VoltageControlEnv(f"suburb+day{more}", **changes) for more in ("", "+switching"))
    infos = []
    for env in plain, switching:
        env.reset(seed=3)
        infos.append([env.step(np.zeros(env.action_space.shape))[4] for _ in range(120)])
    assert sum(info["tap_operations"] for info in infos[0]) > 3
    for key in "v_max_pu", "v_min_pu", "tap_operations":
        assert [info[key] for info in infos[1]] == pytest.approx([info[key] for info in infos[0]], abs=1e-6)


def test_nothing_to_switch_gets_a_note_and_frozen_controls_are_refused(tmp_path):
    (tmp_path / "plain.dss").write_text(
        "\n".join(line for line in MODEL.splitlines() if "Control" not in line)
    )
    for engine in "opendss", "batched":
        env = VoltageControlEnv(f"{tmp_path / 'plain.dss'}+switching", engine=engine)
        env.reset(seed=0)
        assert env.step(np.ones((1, 2)))[4]["tap_operations"] == 0
    assert env.agent_kinds == ("pv",)
    assert any("adds no agent" in note for note in env.world.notes)
    with pytest.raises(InputError, match="needs live controls"):
        VoltageControlEnv("suburb+switching", feeder={"controls": "frozen"})
