"""What every engine must do with live controls."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.grid import datasets
from feedergym.envs.grid.engines.batched.engine import BatchedEngine
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.grid.engines.reference.export import final_script
from feedergym.envs.grid.opendss import context

REGULATED = """
New Circuit.regulated basekv=12.47 bus1=source
New Line.trunk bus1=source bus2=a r1=2 x1=4 r0=4 x0=8 length=1
New Transformer.regulator buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.02
New RegControl.regulator transformer=regulator winding=2 vreg=120 band=2 ptratio=60 delay=30 tapdelay=2 {}
New Line.far bus1=r bus2=b r1=0.5 x1=1 r0=1 x0=2 length=1
New Capacitor.bank bus1=b kv=12.47 kvar=400
New CapControl.bank capacitor=bank element=Line.far type=kvar on=500 off=-100 delay=45 delayoff=20 deadtime=60
New Loadshape.day npts=2 interval=12 mult=[0.3 0.5]
New Load.town bus1=b kv=12.47 kw=1000 kvar=400 daily=day duty=day vminpu=0.8 vmaxpu=1.2
Set VoltageBases=[12.47]
CalcVoltageBases
"""
INVERTERS = [(4000, "b", ((1, 0), (2, 0), (3, 0)))]
ONLY = np.ones(1, bool)

# Steps as (load scale, inverter kW).
BASE, HEAVY, SUNNY = (1.0, 0.0), (2.5, 0.0), (0.3, 3500.0)
SWINGS = [BASE] * 3 + [HEAVY] * 70 + [SUNNY] * 50 + [HEAVY] * 10 + [SUNNY] * 5 + [HEAVY] * 80 + [SUNNY] * 40


@pytest.fixture(scope="module")
def circuit(make_circuit):
    return make_circuit(REGULATED.format(""), INVERTERS, live_controls=True)


@pytest.fixture(params=[OpenDSSEngine, BatchedEngine], ids=lambda engine: engine.__name__)
def make_engine(request):
    return lambda circuit, batch=1: request.param(circuit, batch)


def inputs(step):
    return np.array([step[0]]), np.array([step[1]]), np.zeros(1)


def run(engine, steps):
    """Voltages, operations and losses, a row a step."""
    rows = []
    for step in steps:
        solution = engine.solve(*(each[None] for each in inputs(step)), ONLY)
        assert solution.converged[0]
        rows.append((solution.voltage_pu[0].copy(), solution.tap_operations[0], solution.losses_kw[0]))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("start_s", [0, 3560])
def test_follows_opendss_in_time_mode(make_engine, circuit, plain_opendss, start_s):
    plain = plain_opendss(circuit)
    dss = plain.dss
    dss.Text.Command("Set Mode=Time StepSize=1 Number=1 ControlMode=Time MaxControlIter=100")
    expected, positions, losses_kw = [], [], []
    for step in SWINGS:
        expected.append(plain.solve(*inputs(step)))
        losses_kw.append(dss.Circuit.Losses()[0] / 1e3)
        dss.RegControls.First()
        dss.Capacitors.First()
        positions.append((dss.RegControls.TapNumber(), dss.Capacitors.States()[0]))
    moves = np.abs(np.diff(positions, axis=0))
    assert moves[:, 0].sum() > 10
    assert moves[:, 1].sum() >= 3

    engine = make_engine(circuit)
    run(engine, [BASE] * (start_s + 1))
    voltage_pu, operations, found_kw = run(engine, SWINGS)
    np.testing.assert_allclose(voltage_pu, expected, rtol=0, atol=3e-6)
    np.testing.assert_array_equal(operations[1:], moves.sum(axis=1))
    np.testing.assert_allclose(found_kw, losses_kw, rtol=1e-4)


@pytest.mark.parametrize("step_s", [0.1, 1.0, 10.0])
def test_the_first_tap_waits_for_its_delay(make_engine, circuit, step_s):
    waiting = round(30 / step_s)
    _, operations, _ = run(make_engine(replace(circuit, step_s=step_s)), [BASE] + [HEAVY] * (waiting + 1))
    assert np.flatnonzero(operations).tolist() == [1 + waiting]


def test_a_long_step_holds_all_the_operations_of_its_seconds(make_engine, circuit):
    steps = [HEAVY, SUNNY, HEAVY]
    long_pu, long_operations, _ = run(make_engine(replace(circuit, step_s=300.0)), [BASE, *steps])
    short_pu, short_operations, _ = run(make_engine(circuit), [BASE, *np.repeat(steps, 300, axis=0)])
    assert long_operations[1:].min() > 3
    np.testing.assert_array_equal(long_operations[1:], short_operations[1:].reshape(3, 300).sum(axis=1))
    np.testing.assert_allclose(long_pu, short_pu[::300], rtol=0, atol=3e-6)


def test_the_first_solve_settles_at_once_and_counts_nothing(make_engine, circuit, plain_opendss):
    plain = plain_opendss(circuit)
    frozen_pu = plain.solve(*inputs(HEAVY))
    plain.dss.Text.Command("Set ControlMode=Static MaxControlIter=100")
    voltage_pu, operations, _ = run(make_engine(circuit), [HEAVY] * 60)
    assert not operations.any()
    np.testing.assert_allclose(voltage_pu[0], plain.solve(*inputs(HEAVY)), rtol=0, atol=3e-6)
    assert np.abs(voltage_pu[0] - frozen_pu).max() > 0.02


@pytest.mark.parametrize("past", [10, 36, 60, 90, 100, 140])
def test_reset_is_exact_and_compiles_nothing(make_engine, circuit, past, monkeypatch):
    engine = make_engine(circuit)
    expected = run(make_engine(circuit), SWINGS[3:])
    run(engine, SWINGS[:past])
    monkeypatch.delattr(context, "run")
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, SWINGS[3:]), expected)


def test_a_failed_step_keeps_the_positions_and_a_reset_forgets_it(make_engine, circuit):
    engine = make_engine(circuit)
    expected = run(engine, SWINGS[:100])
    commands, phasors = engine.control_commands(0), engine.phasors(0)
    assert not engine.solve(np.ones((1, 1)), np.zeros((1, 1)), np.full((1, 1), -1e6), ONLY).converged[0]
    assert engine.control_commands(0) == commands
    np.testing.assert_array_equal(engine.phasors(0), phasors)
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, SWINGS[:100]), expected)


REVERSIBLE = "reversible=yes revvreg=117 revdelay=10"


@pytest.mark.parametrize("mode", ["", REVERSIBLE, f"{REVERSIBLE} revneutral=yes", "cogen=yes revvreg=124"])
def test_a_pickled_copy_keeps_delays_dead_time_and_direction(make_engine, make_circuit, mode):
    script = REGULATED.format(mode).replace("deadtime=60", "deadtime=200")
    circuit = make_circuit(script, INVERTERS, live_controls=True, step_s=5.0)
    steps = [BASE, *[HEAVY] * 16, *[SUNNY] * 30, *[HEAVY] * 40]
    expected_pu, expected, _ = run(make_engine(circuit), steps)
    engine = make_engine(circuit)
    for step, voltage_pu, operations in zip(steps, expected_pu, expected, strict=True):
        engine = pickle.loads(pickle.dumps(engine))
        found_pu, found, _ = run(engine, [step])
        assert found == operations
        np.testing.assert_allclose(found_pu[0], voltage_pu, rtol=0, atol=3e-6)


@pytest.mark.parametrize("mode", ["", "revneutral=yes"])
def test_reset_turns_a_reversed_regulator_back(make_engine, make_circuit, mode, monkeypatch):
    script = REGULATED.format(f"{REVERSIBLE} {mode}").replace("CapControl.bank", "CapControl.regulator")
    engine = make_engine(make_circuit(script, INVERTERS, live_controls=True, step_s=20.0))
    steps = [(0.0, 0.0), *[HEAVY] * 4, *[SUNNY] * 3]
    expected = run(engine, steps)
    monkeypatch.delattr(context, "run")
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, steps), expected)


@pytest.mark.parametrize(("start_h", "switches_h"), [(0, [7, 20.5]), (6, [7, 20.5]), (19, [20.5, 31])])
def test_a_timed_bank_follows_the_episodes_clock(make_engine, make_circuit, start_h, switches_h):
    script = REGULATED.format("").replace("type=kvar on=500 off=-100", "type=time on=7 off=20.5")
    engine = make_engine(make_circuit(script, INVERTERS, live_controls=True, step_s=1800.0))
    engine.reset(ONLY, start_h * 3600.0)
    closed = [(run(engine, [BASE]), engine.positions()[0, 1])[1] for _ in range(48)]
    assert closed[0] == (7 <= start_h < 20.5)
    assert (start_h + np.flatnonzero(np.diff(closed)) / 2).tolist() == switches_h


def test_commanded_devices_go_there_at_once_and_stay_until_released(make_engine, circuit, plain_opendss):
    engine, plain = make_engine(circuit), plain_opendss(circuit)
    run(engine, [BASE])
    assert engine.switchgear.elements == ("Transformer.regulator", "Capacitor.bank")
    for wanted, reached in ([-3, 1], [-3, 1]), ([99, -1], [16, 0]), ([-3.2, 0], [-3, 0]):
        before = engine.positions()[0]
        engine.command([wanted])
        voltage_pu, operations, _ = run(engine, [HEAVY] * 100)
        assert engine.positions().tolist() == [reached]
        assert operations[0] == operations.sum() == np.abs(reached - before).sum()
        plain.dss.Text.Command(f"Edit RegControl.regulator tapnum={reached[0]}")
        plain.dss.Text.Commands(["Close Capacitor.bank 1", f"Edit Capacitor.bank states=[{reached[1]}]"])
        np.testing.assert_allclose(voltage_pu, [plain.solve(*inputs(HEAVY))] * 100, rtol=0, atol=3e-6)
    engine.command([[np.nan, np.nan]])
    operations = run(engine, [HEAVY] * 100)[1]
    assert np.flatnonzero(operations)[0] == 30
    assert engine.positions()[0, 1] == 1


def test_a_bank_opened_by_command_keeps_its_dead_time(make_engine, circuit):
    engine = make_engine(circuit)
    run(engine, [HEAVY])
    tap = engine.positions()[0, 0]
    engine.command([[tap, 0]])
    run(engine, [HEAVY])
    engine.command([[tap, np.nan]])
    assert np.flatnonzero(run(engine, [HEAVY] * 120)[1]).tolist() == [60 + 45 - 1]


def test_a_reset_forgets_commands_and_frozen_controls_take_none(make_engine, circuit):
    engine = make_engine(circuit)
    engine.command([[-5, 0]])
    run(engine, [BASE])
    assert engine.positions().tolist() == [[-5, 0]]
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, SWINGS[:80]), run(make_engine(circuit), SWINGS[:80]))
    with pytest.raises(InputError, match='controls = "live"'):
        make_engine(replace(circuit, live_controls=False)).command([[0, 0]])


@pytest.mark.parametrize("past", [20, 80, 135])
def test_a_copy_goes_on_like_its_original_which_it_leaves_alone(make_engine, circuit, past):
    engine, copy, untouched = (make_engine(circuit) for _ in range(3))
    run(copy, SWINGS[60:100])
    copy.loading()
    for each in engine, untouched:
        run(each, SWINGS[:past])
    copy.copy_from(engine)
    np.testing.assert_allclose(copy.loading(), untouched.loading(), rtol=1e-5)
    copied, original, expected = (run(each, SWINGS[past : past + 70]) for each in (copy, engine, untouched))
    assert expected[1].any()
    np.testing.assert_equal(original, expected)
    np.testing.assert_array_equal(copied[1], expected[1])
    np.testing.assert_allclose(copied[0], expected[0], rtol=0, atol=1e-5)


def test_loading_follows_the_taps(make_engine, circuit, plain_opendss):
    engine, plain = make_engine(circuit), plain_opendss(circuit)
    run(engine, SWINGS[:60])
    before = engine.loading().copy()
    engine = pickle.loads(pickle.dumps(engine))
    np.testing.assert_allclose(engine.loading(), before, rtol=1e-5)
    run(engine, SWINGS[60:120])
    plain.dss.Text.Commands(engine.control_commands(0))
    plain.solve(*inputs(SWINGS[119]))
    assert engine.ratings.elements == ("Line.trunk", "Transformer.regulator", "Line.far")
    np.testing.assert_allclose(100 * engine.loading()[0], plain.dss.PDElements.AllPctNorm()[:3], rtol=1e-5)


def test_an_episodes_bits_depend_on_neither_its_place_nor_its_batch(make_engine, make_circuit):
    circuit = make_circuit(REGULATED.format(REVERSIBLE), INVERTERS, live_controls=True, step_s=25.0)
    random, batch = np.random.default_rng(0), 11
    together, alone = make_engine(circuit, batch), [make_engine(circuit) for _ in range(batch)]
    operations = failures = 0
    for step in range(25):
        given = (
            random.uniform(0.2, 2.5, (batch, 1)),
            *random.uniform(0, 1, (2, batch, 1)) * [[[3500]], [[-900]]],
        )
        given[2][step % batch] *= 1e4 if step % 3 == 2 else 1
        mask, restarted = random.random(batch) < 0.85, random.random(batch) < 0.05
        commanded = np.where(random.random((batch, 2)) < 0.1, random.integers(0, 3, (batch, 2)), np.nan)
        together.reset(restarted)
        together.command(commanded)
        solution = together.solve(*given, mask)
        operations += solution.tap_operations.sum()
        failures += (mask & ~solution.converged).sum()
        for row, engine in enumerate(alone):
            engine.reset(restarted[[row]])
            engine.command(commanded[[row]])
            single = engine.solve(*(each[[row]] for each in given), mask[[row]])
            np.testing.assert_equal([each[row] for each in solution], [each[0] for each in single])
            np.testing.assert_array_equal(together.phasors(row), engine.phasors(0))
    assert operations > 200
    assert failures > 3


@pytest.mark.parametrize("past", [70, 120])
def test_final_script_has_the_taps_and_capacitors(make_engine, circuit, plain_opendss, past):
    engine, plain = make_engine(circuit), plain_opendss(circuit)
    voltage_pu, *_ = run(engine, SWINGS[:past])
    plain.dss.Text.Commands(final_script(circuit, *inputs(SWINGS[past - 1]), engine.control_commands(0)))
    np.testing.assert_allclose(plain.voltage_pu(), voltage_pu[-1], rtol=0, atol=1e-5)


def test_other_controls_stay_frozen(make_engine, circuit, make_circuit):
    fused = REGULATED.format("\nNew Fuse.fuse monitoredobj=Line.trunk ratedcurrent=30")
    found = run(make_engine(make_circuit(fused, INVERTERS, live_controls=True)), SWINGS)
    np.testing.assert_allclose(found[0], run(make_engine(circuit), SWINGS)[0], rtol=0, atol=3e-6)


@pytest.mark.parametrize("live", [False, True])
def test_keeps_the_networks_node_order(make_engine, circuit, live):
    circuit = replace(circuit, live_controls=live)
    commands = list(circuit.script.commands)
    commands.insert(1, commands.pop(next(i for i, line in enumerate(commands) if "Capacitor.bank" in line)))
    shuffled = replace(circuit, script=replace(circuit.script, commands=tuple(commands)))
    found, expected = (run(make_engine(each), [HEAVY])[0] for each in (shuffled, circuit))
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-6)


def test_regulators_in_series_follow_opendss_on_ieee123(
    make_engine, public_data, make_circuit, plain_opendss
):
    circuit = make_circuit(datasets.feeder_script("ieee123"), [], live_controls=True)
    engine, plain, none = make_engine(circuit), plain_opendss(circuit), np.zeros((1, 0))
    plain.dss.Text.Command("Set Mode=Time StepSize=1 Number=1 ControlMode=Time MaxControlIter=100")
    operations = 0
    for scale in [1.0] + [0.3] * 50 + [1.2] * 50:
        load_scale = np.full((1, len(circuit.network.loads)), scale)
        solution = engine.solve(load_scale, none, none, ONLY)
        operations += solution.tap_operations[0]
        expected = plain.solve(load_scale[0], none[0], none[0])
        np.testing.assert_allclose(solution.voltage_pu[0], expected, rtol=0, atol=3e-6)
    assert operations > 20


def test_a_bank_of_several_steps_is_reset_and_exported(make_engine, make_circuit, plain_opendss):
    script = REGULATED.format("").replace("kv=12.47 kvar=400", "kv=12.47 numsteps=3 kvar=[300 300 300]")
    circuit = make_circuit(script.replace("on=500", "on=250"), INVERTERS, live_controls=True, step_s=300.0)
    engine, plain = make_engine(circuit), plain_opendss(circuit)
    steps, in_service = [BASE, (3.0, 0.0), (0.1, 0.0), (2.0, 0.0)], []
    for step in steps:
        voltage_pu, *_ = run(engine, [step])
        plain.dss.Text.Commands(final_script(circuit, *inputs(step), engine.control_commands(0)))
        np.testing.assert_allclose(plain.voltage_pu(), voltage_pu[0], rtol=0, atol=1e-5)
        plain.dss.Capacitors.First()
        in_service.append(sum(plain.dss.Capacitors.States()))
    assert in_service == [1, 3, 0, 2]
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, steps), run(make_engine(circuit), steps))
