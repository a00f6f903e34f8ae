"""What every engine must do."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.grid import datasets
from feedergym.envs.grid.engines.batched.engine import BatchedEngine
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.grid.engines.reference.export import final_script

ENGINES = [OpenDSSEngine, BatchedEngine]

# Every connection and every way of stating a load, under a LoadMult that some loads ignore.
MIXED = """
New Circuit.mixed basekv=12.47 pu=1.02 bus1=source mvasc3=200 mvasc1=200
New Line.trunk bus1=source bus2=a r1=0.3 x1=0.6 r0=0.7 x0=1.6 length=4 units=km
New Transformer.regulator buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.02
New RegControl.regulator transformer=regulator winding=2 vreg=122 band=2 ptratio=60
New Line.far bus1=r bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.6 length=3 units=km
New Capacitor.bank bus1=b kv=12.47 kvar=300
New Reactor.shunt bus1=a kv=12.47 kvar=50 rp=90000
New Transformer.pole phases=1 windings=3 buses=[b.1 home.1.0 home.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=0.2
New Transformer.pad buses=[b shop.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4
New Reactor.earth phases=1 bus1=shop.4 bus2=shop.0 r=0.5 x=0.01
New Line.tie bus1=b bus2=cut r1=0.3 x1=0.6 r0=0.7 x0=1.6 length=0.1 units=km
New Line.beyond bus1=cut bus2=island r1=0.3 x1=0.6 r0=0.7 x0=1.6 length=1 units=km
New Loadshape.day npts=2 interval=12 mult=[0.3 0.5]
New Load.by_pf bus1=a kv=12.47 kw=500 pf=0.9 daily=day
New Load.leading bus1=a.2 phases=1 kv=7.2 kw=90 pf=-0.95 model=2
New Load.by_kvar bus1=b conn=delta kv=12.47 kw=300 kvar=120 model=5
New Load.by_kva bus1=b.3 phases=1 kv=7.2 kva=120 pf=0.85
New Load.allocated bus1=b.2 phases=1 kv=7.2 xfkva=150 allocationfactor=0.6 pf=0.92
New Load.billed bus1=a.1 phases=1 kv=7.2 kwh=15000 cfactor=3 pf=0.95
New Load.fixed bus1=a.1.3 phases=1 conn=delta kv=12.47 kw=80 pf=1 status=fixed
New Load.exempt bus1=a.3 phases=1 kv=7.2 kw=70 pf=0.9 status=exempt
New Load.reactive bus1=b.1 phases=1 kv=7.2 kw=0 kvar=40
New Load.disabled bus1=b kv=12.47 kw=900 enabled=no
New Load.home bus1=home.1.2 phases=1 kv=0.24 kw=12 pf=0.95
New Load.shop bus1=shop.1.4 phases=1 kv=0.277 kw=40 pf=0.9
New Load.stranded bus1=island kv=12.47 kw=100 pf=0.9
New Generator.pv0 bus1=a kv=12.47 kw=60 pf=1
Set VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
Open Line.tie 1
Set LoadMult=0.8
""".replace("\n~", "")
WYE = ((1, 0), (2, 0), (3, 0))
INVERTERS = [
    (600, "b", WYE),
    (400, "a", ((1, 2), (2, 3), (3, 1))),
    (100, "b", ((2, 0),)),
    (100, "a", ((2, 3),)),
    (15, "home", ((1, 2),)),
    (90, "shop", ((1, 4), (2, 4), (3, 4))),
    (20, "shop", ((2, 4),)),
]
WEAK = """
New Circuit.weak basekv=12.47 bus1=source
New Line.line bus1=source bus2=end r1=3 x1=6 r0=3 x0=6 c1=0 c0=0 length=1
New Load.idle bus1=source kv=12.47 kw=10
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture(scope="module")
def circuit(make_circuit):
    return make_circuit(MIXED, INVERTERS)


@pytest.fixture(params=ENGINES, ids=lambda engine: engine.__name__)
def make_engine(request):
    return request.param


def draw(circuit, batch, seed):
    """Random loads, real power and reactive power."""
    random, kva = np.random.default_rng(seed), circuit.inverters.rating_kva
    return (
        random.uniform(0.3, 1.3, (batch, len(circuit.network.loads))),
        random.uniform(0, 1, (batch, len(kva))) * kva,
        random.uniform(-0.5, 0.5, (batch, len(kva))) * kva,
    )


def solve(engine, inputs, episodes=None):
    """A copy of the solution."""
    mask = np.ones(len(inputs[0]), bool) if episodes is None else np.array(episodes)
    solution = engine.solve(*inputs, mask)
    return type(solution)(*(array.copy() for array in solution))


def assert_same(first, second, rows=slice(None)):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(a[rows], b[rows])


def assert_agrees(engine, plain, inputs):
    solution = solve(engine, inputs)
    assert solution.converged.all()
    assert not solution.tap_operations.any()
    for row in range(len(inputs[0])):
        expected = plain.solve(*(each[row] for each in inputs))
        np.testing.assert_allclose(solution.voltage_pu[row], expected, rtol=0, atol=3e-6)
        error_v = np.abs(engine.phasors(row) - plain.phasors())
        assert (error_v / plain.circuit.network.nodes.base_v).max() < 3e-6
        branches = plain.dss.PDElements
        percent = dict(zip(branches.AllNames(), branches.AllPctNorm(), strict=True))
        expected = [percent[name] / 100 for name in engine.ratings.elements]
        assert len(expected) == sum(
            map(plain.circuit.network.element_counts.get, ("line", "transformer"), (0, 0))
        )
        np.testing.assert_allclose(engine.loading()[row], expected, rtol=1e-4, atol=1e-5)
        assert solution.losses_kw[row] == pytest.approx(plain.dss.Circuit.Losses()[0] / 1e3, rel=1e-4)


def assert_exports(engine, plain, inputs, path, verb="Redirect"):
    solution = solve(engine, inputs)
    text = final_script(plain.circuit, *(each[0] for each in inputs), engine.control_commands(0))
    assert text.startswith("Clear\n")
    assert text.endswith("\nSolve\n")
    path.write_text(text)
    for command in f'{verb} "{path}"', "Solve":
        plain.dss.Text.Command(command)
        np.testing.assert_allclose(plain.voltage_pu(), solution.voltage_pu[0], rtol=0, atol=1e-5)


def test_agrees_with_plain_opendss(make_engine, circuit, plain_opendss):
    engine, plain = make_engine(circuit, 3), plain_opendss(circuit)
    for seed in range(3):
        assert_agrees(engine, plain, draw(circuit, 3, seed))


def test_loads_come_back_from_zero(make_engine, circuit, plain_opendss):
    engine, plain = make_engine(circuit, 1), plain_opendss(circuit)
    load_scale, p_kw, q_kvar = draw(circuit, 1, 0)
    for factor in 0, 1, 1, -0.2, 1:
        assert_agrees(engine, plain, (factor * load_scale, p_kw, q_kvar))


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123", "eulv", "ckt5"])
def test_public_feeders(make_engine, name, public_data, make_circuit, plain_opendss, tmp_path):
    def at_loads(network):
        chosen = np.arange(0, len(network.loads), 3)
        return network.loads.ports.take(chosen), 2 * network.loads.kw[chosen]

    circuit = make_circuit(datasets.feeder_script(name), at_loads)
    engine, plain = make_engine(circuit, 1), plain_opendss(circuit)
    assert_agrees(engine, plain, draw(circuit, 1, 0))
    assert_exports(engine, plain, draw(circuit, 1, 1), tmp_path / "final.dss")


def test_runs_without_inverters(make_engine, make_circuit, plain_opendss):
    circuit = make_circuit(MIXED, [])
    assert_agrees(make_engine(circuit, 1), plain_opendss(circuit), draw(circuit, 1, 0))


@pytest.mark.parametrize(("p_kw", "q_kvar", "low", "high"), [(500, -5700, 0.6, 0.7), (15e3, 12e3, 1.45, 1.6)])
def test_delivers_commanded_power_in_deep_violations(make_engine, make_circuit, p_kw, q_kvar, low, high):
    circuit = make_circuit(WEAK, [(2000, "end", WYE)])
    engine = make_engine(circuit, 1)
    solution = solve(engine, (np.ones((1, 1)), np.full((1, 1), float(p_kw)), np.full((1, 1), float(q_kvar))))
    assert solution.converged[0]
    assert low < solution.voltage_pu[0, -1] < high
    source_v, end_v = engine.phasors(0).reshape(2, 3)
    delivered_kva = end_v @ np.conj((end_v - source_v) / (3 + 6j)) / 1e3
    assert delivered_kva == pytest.approx(complex(p_kw, q_kvar), rel=2e-5)


@pytest.mark.parametrize(("source_pu", "low", "high"), [(0.62, 0.55, 0.7), (1.5, 1.4, 1.6)])
def test_exported_inverters_deliver_their_power(
    make_engine, circuit, plain_opendss, tmp_path, source_pu, low, high
):
    circuit = replace(circuit, script=circuit.script.extended(f"Edit Vsource.source pu={source_pu}"))
    inputs, plain = draw(circuit, 1, 0), plain_opendss(circuit)
    assert_exports(make_engine(circuit, 1), plain, inputs, tmp_path / "final.dss")
    assert low < plain.voltage_pu()[circuit.network.nodes.names.index("b.1")] < high
    delivered = [np.array(plain.dss.CktElement.Powers()).view(complex).sum() for _ in plain.dss.Generators]
    np.testing.assert_allclose(-np.array(delivered[1:]), inputs[1][0] + 1j * inputs[2][0], rtol=1e-5)


@pytest.mark.parametrize("verb", ["Redirect", "Compile"])
def test_final_script(make_engine, circuit, plain_opendss, tmp_path, verb):
    load_scale, p_kw, q_kvar = draw(circuit, 1, 0)
    p_kw[0, :2] = q_kvar[0, 1:3] = load_scale[0, 0] = 0
    inputs = load_scale, p_kw, q_kvar
    assert_exports(make_engine(circuit, 1), plain_opendss(circuit), inputs, tmp_path / "final.dss", verb)


def test_an_island_stays_dead(make_engine, circuit, make_circuit, plain_opendss, tmp_path):
    stranded = make_circuit(MIXED, [*INVERTERS, (50, "island", WYE)])
    load_scale, p_kw, q_kvar = inputs = draw(stranded, 1, 0)
    found = solve(make_engine(stranded, 1), inputs)
    expected = solve(make_engine(circuit, 1), (load_scale, p_kw[:, :-1], q_kvar[:, :-1]))
    assert found.converged[0]
    assert found.voltage_pu[0, circuit.network.nodes.names.index("island.1")] < 1e-6
    np.testing.assert_allclose(found.voltage_pu, expected.voltage_pu, rtol=0, atol=1e-6)
    assert_exports(make_engine(stranded, 1), plain_opendss(circuit), inputs, tmp_path / "final.dss")


@pytest.mark.parametrize(
    ("argument", "value"), [(2, -1e6), (1, 1e300), (1, np.nan), (2, np.inf), (0, np.nan), (0, np.inf)]
)
def test_a_failure_is_reported_contained_and_forgotten(make_engine, circuit, argument, value):
    engine, healthy = make_engine(circuit, 3), make_engine(circuit, 3)
    first, second, bad = draw(circuit, 3, 0), draw(circuit, 3, 1), draw(circuit, 3, 1)
    bad[argument][1, 0] = value
    before, phasors = solve(engine, first), engine.phasors(1)
    solve(healthy, first)

    failed = solve(engine, bad)
    assert failed.converged.tolist() == [True, False, True]
    assert_same(failed, solve(healthy, second), [0, 2])
    assert_same(failed[:2], before[:2], 1)
    np.testing.assert_array_equal(engine.phasors(1), phasors)

    engine.reset(np.array([False, True, False]))
    assert_same(solve(engine, first), before, 1)


def test_solves_again_after_a_failure_without_a_reset(make_engine, circuit, plain_opendss):
    engine, (load_scale, p_kw, q_kvar) = make_engine(circuit, 1), draw(circuit, 1, 0)
    assert not solve(engine, (load_scale, p_kw, q_kvar - 1e6)).converged[0]
    assert_agrees(engine, plain_opendss(circuit), (load_scale, p_kw, q_kvar))


def test_masked_episodes_stand_still(make_engine, circuit):
    engine, skipping = make_engine(circuit, 2), make_engine(circuit, 2)
    before = solve(engine, draw(circuit, 2, 0))
    after = solve(engine, draw(circuit, 2, 1), [True, False])
    assert_same(after, before, 1)
    assert (after.voltage_pu[0] != before.voltage_pu[0]).any()
    solve(skipping, draw(circuit, 2, 0))
    assert_same(solve(engine, draw(circuit, 2, 2)), solve(skipping, draw(circuit, 2, 2)), 1)


def test_reset_gives_the_same_bits_and_spares_other_episodes(make_engine, circuit):
    engine, unreset = make_engine(circuit, 2), make_engine(circuit, 2)
    steps = [draw(circuit, 2, seed) for seed in range(4)]
    first = [solve(engine, inputs) for inputs in steps]
    for inputs in steps:
        solve(unreset, inputs)
    engine.reset(np.array([True, False]))
    for inputs, expected in zip(steps, first, strict=True):
        again = solve(engine, inputs)
        assert_same(again, expected, 0)
        assert_same(again, solve(unreset, inputs), 1)


def test_instances_are_independent_also_in_threads(make_engine, circuit):
    def run(seed):
        engine = make_engine(circuit, 1)
        solutions = [solve(engine, draw(circuit, 1, seed + step)) for step in range(30)]
        engine.close()
        engine.close()
        return solutions[-1]

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(run, range(3)))
    for seed, solution in enumerate(together):
        assert_same(solution, run(seed))


def test_a_pickled_copy_continues_bit_for_bit(make_engine, circuit):
    engine = make_engine(circuit, 2)
    first = solve(engine, draw(circuit, 2, 0))
    copy = pickle.loads(pickle.dumps(engine))
    np.testing.assert_array_equal(copy.phasors(1), engine.phasors(1))
    for seed, mask in (1, [True, False]), (2, [True, True]):
        assert_same(solve(copy, draw(circuit, 2, seed), mask), solve(engine, draw(circuit, 2, seed), mask))
    copy.reset(np.ones(2, bool))
    assert_same(solve(copy, draw(circuit, 2, 0)), first)


def test_misshapen_input_is_refused(make_engine, circuit):
    load_scale, p_kw, q_kvar = draw(circuit, 1, 0)
    with pytest.raises(InputError, match="shapes"):
        solve(make_engine(circuit, 1), (load_scale[:, 1:], p_kw, q_kvar))
    with pytest.raises(InputError, match="batch"):
        make_engine(circuit, 0)
