"""What only the OpenDSS engine does: live controls, and looking after its contexts."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from feedergym.envs.grid import datasets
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
def test_follows_opendss_in_time_mode(circuit, plain_opendss, start_s):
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

    engine = OpenDSSEngine(circuit)
    run(engine, [BASE] * (start_s + 1))
    voltage_pu, operations, found_kw = run(engine, SWINGS)
    np.testing.assert_allclose(voltage_pu, expected, rtol=0, atol=3e-6)
    np.testing.assert_array_equal(operations[1:], moves.sum(axis=1))
    np.testing.assert_allclose(found_kw, losses_kw, rtol=1e-4)


@pytest.mark.parametrize("step_s", [0.1, 1.0, 10.0])
def test_the_first_tap_waits_for_its_delay(circuit, step_s):
    waiting = round(30 / step_s)
    _, operations, _ = run(OpenDSSEngine(replace(circuit, step_s=step_s)), [BASE] + [HEAVY] * (waiting + 1))
    assert np.flatnonzero(operations).tolist() == [1 + waiting]


def test_a_long_step_holds_all_the_operations_of_its_seconds(circuit):
    steps = [HEAVY, SUNNY, HEAVY]
    long_pu, long_operations, _ = run(OpenDSSEngine(replace(circuit, step_s=300.0)), [BASE, *steps])
    short_pu, short_operations, _ = run(OpenDSSEngine(circuit), [BASE, *np.repeat(steps, 300, axis=0)])
    assert long_operations[1:].min() > 3
    np.testing.assert_array_equal(long_operations[1:], short_operations[1:].reshape(3, 300).sum(axis=1))
    np.testing.assert_allclose(long_pu, short_pu[::300], rtol=0, atol=3e-6)


def test_the_first_solve_settles_at_once_and_counts_nothing(circuit, plain_opendss):
    plain = plain_opendss(circuit)
    frozen_pu = plain.solve(*inputs(HEAVY))
    plain.dss.Text.Command("Set ControlMode=Static MaxControlIter=100")
    voltage_pu, operations, _ = run(OpenDSSEngine(circuit), [HEAVY] * 60)
    assert not operations.any()
    np.testing.assert_allclose(voltage_pu[0], plain.solve(*inputs(HEAVY)), rtol=0, atol=3e-6)
    assert np.abs(voltage_pu[0] - frozen_pu).max() > 0.02


@pytest.mark.parametrize("past", [10, 36, 60, 90, 100, 140])
def test_reset_is_exact_and_compiles_nothing(circuit, past, monkeypatch):
    engine = OpenDSSEngine(circuit)
    expected = run(OpenDSSEngine(circuit), SWINGS[3:])
    run(engine, SWINGS[:past])
    monkeypatch.delattr(context, "run")
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, SWINGS[3:]), expected)


@pytest.mark.parametrize(
    "extra",
    [
        "reversible=yes revneutral=yes revdelay=10",
        "\nNew Generator.held bus1=a kv=12.47 kw=200 model=3 vpu=1.05 maxkvar=100 minkvar=-100",
    ],
    ids=["reversed regulator", "voltage-holding generator"],
)
def test_reset_is_exact_with_state_that_opendss_hides(make_circuit, extra):
    engine = OpenDSSEngine(make_circuit(REGULATED.format(extra), INVERTERS, live_controls=True, step_s=20.0))
    steps = [(0.0, 0.0), HEAVY, HEAVY, HEAVY, SUNNY, SUNNY, SUNNY]
    expected = run(engine, steps)
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, steps), expected)


def test_a_failed_step_keeps_the_positions_and_a_reset_forgets_it(circuit):
    engine = OpenDSSEngine(circuit)
    expected = run(engine, SWINGS[:100])
    commands, phasors = engine.control_commands(0), engine.phasors(0)
    assert not engine.solve(np.ones((1, 1)), np.zeros((1, 1)), np.full((1, 1), -1e6), ONLY).converged[0]
    assert engine.control_commands(0) == commands
    np.testing.assert_array_equal(engine.phasors(0), phasors)
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, SWINGS[:100]), expected)


@pytest.mark.parametrize("past", [0, 20, 36, 80])
def test_a_pickled_copy_keeps_its_running_delays(circuit, past):
    engine = OpenDSSEngine(circuit)
    run(engine, [BASE, *SWINGS[:past]])
    copy = pickle.loads(pickle.dumps(engine))
    (found_pu, found, _), (expected_pu, expected, _) = (run(each, SWINGS[past:]) for each in (copy, engine))
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_allclose(found_pu, expected_pu, rtol=0, atol=3e-6)


@pytest.mark.parametrize("past", [70, 120])
def test_final_script_has_the_taps_and_capacitors(circuit, plain_opendss, past):
    engine, plain = OpenDSSEngine(circuit), plain_opendss(circuit)
    voltage_pu, *_ = run(engine, SWINGS[:past])
    plain.dss.Text.Commands(final_script(circuit, *inputs(SWINGS[past - 1]), engine.control_commands(0)))
    np.testing.assert_allclose(plain.voltage_pu(), voltage_pu[-1], rtol=0, atol=1e-5)


def test_other_controls_stay_frozen(circuit, make_circuit):
    fused = REGULATED.format("\nNew Fuse.fuse monitoredobj=Line.trunk ratedcurrent=30")
    found = run(OpenDSSEngine(make_circuit(fused, INVERTERS, live_controls=True)), SWINGS)
    np.testing.assert_allclose(found[0], run(OpenDSSEngine(circuit), SWINGS)[0], rtol=0, atol=3e-6)


@pytest.mark.parametrize("live", [False, True])
def test_keeps_the_networks_node_order(circuit, live):
    circuit = replace(circuit, live_controls=live)
    commands = list(circuit.script.commands)
    commands.insert(1, commands.pop(next(i for i, line in enumerate(commands) if "Capacitor.bank" in line)))
    shuffled = replace(circuit, script=replace(circuit.script, commands=tuple(commands)))
    found, expected = (run(OpenDSSEngine(each), [HEAVY])[0] for each in (shuffled, circuit))
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-6)


def test_contexts_go_back_once_when_closed_or_dropped(circuit, monkeypatch):
    released, release = [], context.release
    monkeypatch.setattr(context, "release", lambda dss: released.append(release(dss)))
    closed, dropped = OpenDSSEngine(circuit, 2), OpenDSSEngine(circuit, 3)
    closed.close()
    with pytest.raises(RuntimeError, match="closed"):
        run(closed, [BASE])
    assert len(released) == 2
    del closed, dropped
    assert len(released) == 5


def test_losses_stay_precise_beside_a_busbar(make_circuit):
    script = """
    New Circuit.stiff basekv=34.5 bus1=source
    New Line.busbar bus1=source bus2=a r1=1e-8 x1=1e-8 r0=3e-8 x0=2e-8 c1=0 c0=0 length=1
    New Line.line bus1=a.1 bus2=b.1 phases=1 rmatrix=[4] xmatrix=[8] cmatrix=[0] length=1
    New Load.town bus1=b.1 phases=1 kv=19.92 kw=1000 kvar=0
    Set VoltageBases=[34.5]
    CalcVoltageBases
    """
    engine, none = OpenDSSEngine(make_circuit(script, [])), np.zeros((1, 0))
    losses_kw = engine.solve(np.ones((1, 1)), none, none, ONLY).losses_kw[0]
    assert losses_kw == pytest.approx(4 * abs(1e6 / engine.phasors(0)[-1]) ** 2 / 1e3, rel=1e-5)


def test_regulators_in_series_follow_opendss_on_ieee123(public_data, make_circuit, plain_opendss):
    circuit = make_circuit(datasets.feeder_script("ieee123"), [], live_controls=True)
    engine, plain, none = OpenDSSEngine(circuit), plain_opendss(circuit), np.zeros((1, 0))
    plain.dss.Text.Command("Set Mode=Time StepSize=1 Number=1 ControlMode=Time MaxControlIter=100")
    operations = 0
    for scale in [1.0] + [0.3] * 50 + [1.2] * 50:
        load_scale = np.full((1, len(circuit.network.loads)), scale)
        solution = engine.solve(load_scale, none, none, ONLY)
        operations += solution.tap_operations[0]
        expected = plain.solve(load_scale[0], none[0], none[0])
        np.testing.assert_allclose(solution.voltage_pu[0], expected, rtol=0, atol=3e-6)
    assert operations > 20


def test_a_bank_of_several_steps_is_reset_and_exported(make_circuit, plain_opendss):
    script = REGULATED.format("").replace("kv=12.47 kvar=400", "kv=12.47 numsteps=3 kvar=[300 300 300]")
    circuit = make_circuit(script.replace("on=500", "on=250"), INVERTERS, live_controls=True, step_s=300.0)
    engine, plain = OpenDSSEngine(circuit), plain_opendss(circuit)
    steps, in_service = [BASE, (3.0, 0.0), (0.1, 0.0), (2.0, 0.0)], []
    for step in steps:
        voltage_pu, *_ = run(engine, [step])
        plain.dss.Text.Commands(final_script(circuit, *inputs(step), engine.control_commands(0)))
        np.testing.assert_allclose(plain.voltage_pu(), voltage_pu[0], rtol=0, atol=1e-5)
        plain.dss.Capacitors.First()
        in_service.append(sum(plain.dss.Capacitors.States()))
    assert in_service == [1, 3, 0, 2]
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, steps), run(OpenDSSEngine(circuit), steps))
