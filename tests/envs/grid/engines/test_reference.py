"""What only the OpenDSS engine does: devices with hidden state, and looking after its contexts."""

import pickle

import numpy as np
import pytest

from feedergym.envs.grid.engines.reference import episodes
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.grid.opendss import context

REGULATED = """
New Circuit.regulated basekv=12.47 bus1=source
New Line.trunk bus1=source bus2=a r1=2 x1=4 r0=4 x0=8 length=1
New Transformer.regulator buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.regulator transformer=regulator winding=2 vreg=120 band=2 delay=30
New Load.town bus1=b kv=12.47 kw=1000 kvar=400
New Generator.held bus1=a kv=12.47 kw=200 model=3 vpu=1.05 maxkvar=100 minkvar=-100
Set VoltageBases=[12.47]
CalcVoltageBases
"""
ONLY = np.ones(1, bool)


@pytest.fixture(scope="module")
def circuit(make_circuit):
    return make_circuit(REGULATED, [], live_controls=True, step_s=5.0)


def run(engine, loads):
    none = np.zeros((1, 0))
    return [engine.solve(np.full((1, 1), load), none, none, ONLY).voltage_pu.copy() for load in loads]


def test_reset_is_exact_with_a_generator_that_holds_its_voltage(circuit):
    engine, loads = OpenDSSEngine(circuit), [0.0, *[2.5] * 10, 0.3]
    expected = run(engine, loads)
    engine.reset(ONLY)
    np.testing.assert_equal(run(engine, loads), expected)


def test_a_copy_that_would_lose_a_running_delay_warns(circuit, monkeypatch):
    monkeypatch.setattr(episodes, "_REPLAY_BYTES", 20)
    engine = OpenDSSEngine(circuit)
    run(engine, [1.0, *[2.5] * 4])
    with pytest.warns(UserWarning, match="timing a delay"):
        pickle.dumps(engine)


def test_contexts_go_back_once_when_closed_or_dropped(make_circuit, monkeypatch):
    circuit = make_circuit(REGULATED.replace("model=3", "model=1"), [], live_controls=True)
    released, release = [], context.release
    monkeypatch.setattr(context, "release", lambda dss: released.append(release(dss)))
    closed, dropped = OpenDSSEngine(circuit, 2), OpenDSSEngine(circuit, 3)
    closed.close()
    with pytest.raises(RuntimeError, match="closed"):
        run(closed, [1.0])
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
