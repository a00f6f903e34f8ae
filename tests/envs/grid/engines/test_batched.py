"""What the batched engine adds to the engines' contract."""

import gc
from dataclasses import replace

import numpy as np
import pytest

from feedergym.envs.grid import datasets
from feedergym.envs.grid.engines.batched import engine as batched_engine
from feedergym.envs.grid.engines.batched.engine import BatchedEngine, Unsupported
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.grid.synthetic.design import FeederDesign
from feedergym.envs.grid.synthetic.generator import generate

LINE = "r1=0.3 x1=0.6 r0=0.7 x0=1.6 units=km"
WYE = ((1, 0), (2, 0), (3, 0))
INVERTERS = [(900, "b", WYE), (200, "a", ((1, 2),))]
ZIPV = "model=8 zipv=[0.3 0.5 0.2 0.6 -0.3 0.7 {}]"


def feeder(*elements, source_pu=1.0):
    return "\n".join(
        [
            f"New Circuit.small basekv=12.47 pu={source_pu} bus1=source mvasc3=200 mvasc1=180",
            f"New Line.first bus1=source bus2=a length=3 {LINE}",
            f"New Line.second bus1=a bus2=b length=2 {LINE}",
            "New Load.base bus1=a kv=12.47 kw=900 pf=0.9",
            *elements,
            "Set VoltageBases=[12.47 0.48]",
            "CalcVoltageBases",
        ]
    )


def connections(kind, settings):
    ways = [
        "bus1=b kv=12.47",
        "bus1=b kv=12.47 conn=delta",
        "bus1=b.1 phases=1 kv=7.2",
        "bus1=b.2.3 phases=1 kv=12.47 conn=delta",
        "bus1=b.1.3 phases=1 kv=12.47",
        "bus1=b.1.2 phases=2 kv=12.47",
    ]
    return [f"New {kind}.way{k} {way} {settings}" for k, way in enumerate(ways)]


def draw(circuit, batch, seed):
    """From light load with strong export to heavy load with absorption."""
    random, kva = np.random.default_rng(seed), circuit.inverters.rating_kva
    stress = np.linspace(0, 1, batch)[:, None]
    return (
        (0.2 + 1.5 * stress) * random.uniform(0.5, 1.5, (batch, len(circuit.network.loads))),
        (1 - stress) * random.uniform(0.5, 1, (batch, len(kva))) * kva,
        (0.4 - 0.8 * stress) * random.uniform(0, 1, (batch, len(kva))) * kva,
    )


def everyone(batch):
    return np.ones(batch, bool)


def assert_matches_plain_opendss(circuit, plain):
    engine = BatchedEngine(circuit, 3)
    for seed in range(2):  # The second solve starts in single precision.
        inputs = draw(circuit, 3, seed)
        solution = engine.solve(*inputs, everyone(3))
        assert solution.converged.all()
        for row in range(3):
            expected = plain.solve(*(each[row] for each in inputs))
            np.testing.assert_allclose(solution.voltage_pu[row], expected, rtol=0, atol=1e-6)
            assert solution.losses_kw[row] == pytest.approx(plain.dss.Circuit.Losses()[0] / 1e3, abs=2e-3)


def at_customers(network):
    """Inverters at about 300 loads at most, together up to as large as the whole load."""
    loads = network.loads
    chosen = np.arange(0, len(loads), max(3, len(loads) // 300))
    kw = loads.kw[chosen]
    return loads.ports.take(chosen), np.minimum(kw * loads.kw.sum() / kw.sum(), kw + 100)


@pytest.mark.parametrize("source_pu", [0.4, 0.7, 1.02, 1.3])
@pytest.mark.parametrize(
    "settings",
    [
        *(f"model={model} vminpu=0.85 vmaxpu=1.15" for model in range(1, 8)),
        "model=4 cvrwatts=0.7 cvrvars=3.4 vminpu=0.55 vmaxpu=1.5",
        "model=1 vminpu=0.2 vlowpu=0.6",
        "model=1 vminpu=0 vlowpu=0",
        ZIPV.format(0),
        ZIPV.format(0.6),
    ],
)
def test_load_models(make_circuit, plain_opendss, settings, source_pu):
    text = feeder(*connections("Load", f"kw=60 kvar=25 {settings}"), source_pu=source_pu)
    circuit = make_circuit(text, [(100, "b", WYE)])
    assert_matches_plain_opendss(circuit, plain_opendss(circuit))


def test_a_zipv_load_halfway_through_dropping_out(make_circuit, plain_opendss):
    load = f"New Load.zip bus1=source kv=12.47 kw=30 kvar=10 {ZIPV.format(0.8)}"
    circuit = make_circuit(feeder(load, source_pu=0.803), [])
    assert_matches_plain_opendss(circuit, plain_opendss(circuit))


@pytest.mark.parametrize("source_pu", [0.75, 1.02, 1.25])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        *(("Generator", f"kw=80 kvar=30 model={model}") for model in (1, 2, 4, 5)),
        ("Storage", "kwrated=90 kva=100 kwhrated=400 %stored=50 state=discharging pf=0.95"),
        ("Storage", "kwrated=90 kva=100 kwhrated=400 %stored=50 state=charging"),
        ("Storage", "kwrated=90 kva=100 kwhrated=400"),
        ("PVSystem", "pmpp=80 kva=100 pf=0.9"),
    ],
)
def test_generators_storage_and_pv(make_circuit, plain_opendss, kind, settings, source_pu):
    circuit = make_circuit(feeder(source_pu=source_pu), [(100, "b", WYE)])
    circuit = replace(circuit, script=circuit.script.extended(*connections(kind, settings)))
    assert_matches_plain_opendss(circuit, plain_opendss(circuit))


NETWORKS = {
    "mesh": [f"New Line.loop bus1=source bus2=b length=4 {LINE}"],
    "second source": ["New Vsource.other bus1=b basekv=12.47 pu=1.01 angle=-1 z1=[1 4] z2=[2 3] z0=[2 6]"],
    "current source": ["New Isource.injection bus1=b amps=20 angle=15"],
    "fault": ["New Fault.tree bus1=b.2 phases=1 r=150"],
    "tiny impedance": [
        "New Line.switch bus1=b bus2=c r1=1e-7 x1=0 r0=1e-7 x0=0 c1=0 c0=0 length=1",
        "New Load.beyond bus1=c kv=12.47 kw=400",
    ],
    "floating delta": [
        "New Transformer.bank buses=[b c] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4",
        "New Load.three bus1=c conn=delta kv=0.48 kw=150",
        "New Load.one bus1=c.1.2 phases=1 conn=delta kv=0.48 kw=90",
    ],
    "floating wye": ["New Load.star bus1=b.1.2.3.4 kv=12.47 kw=300 model=2"],
    "open phase": [
        f"New Line.broken bus1=b bus2=c length=1 {LINE}",
        "New Load.beyond bus1=c kv=12.47 kw=200",
        "Open Line.broken 1 2",
    ],
    "open delta load": ["New Load.vee bus1=b.1.2.3 phases=2 conn=delta kv=12.47 kw=300"],
}


@pytest.mark.parametrize("name", NETWORKS)
def test_networks(make_circuit, plain_opendss, name):
    circuit = make_circuit(feeder(*NETWORKS[name]), INVERTERS)
    assert_matches_plain_opendss(circuit, plain_opendss(circuit))


def test_a_circuit_with_nothing_connected(make_circuit, plain_opendss):
    circuit = make_circuit(feeder("Disable Load.base", "New Capacitor.bank bus1=b kv=12.47 kvar=600"), [])
    assert_matches_plain_opendss(circuit, plain_opendss(circuit))


def assert_matches_reference(circuit):
    engine, reference = BatchedEngine(circuit, 3), OpenDSSEngine(circuit, 3, 1e-9)
    for seed in range(2):
        inputs = draw(circuit, 3, seed)
        found, expected = engine.solve(*inputs, everyone(3)), reference.solve(*inputs, everyone(3))
        assert expected.converged.all()
        assert found.converged.all()
        np.testing.assert_allclose(found.voltage_pu, expected.voltage_pu, rtol=0, atol=1e-6)
        np.testing.assert_allclose(found.losses_kw, expected.losses_kw, rtol=2e-3)
    reference.close()


@pytest.mark.parametrize("name", datasets.FEEDERS)
def test_public_feeders(public_data, make_circuit, name):
    assert_matches_reference(make_circuit(datasets.feeder_script(name), at_customers))


@pytest.mark.parametrize("seed", range(2))
def test_generated_feeders(make_circuit, seed):
    assert_matches_reference(make_circuit(generate(FeederDesign(seed=seed)), at_customers))


def test_stays_accurate_and_on_the_upper_branch_near_collapse(make_circuit):
    """With V = 1 - X Q / V behind a pure reactance, V = (1 + sqrt(1 - 4 X Q)) / 2."""
    text = """
    New Circuit.nose basekv=10 bus1=source r1=0 x1=10 r0=0 x0=10
    Set VoltageBases=[10]
    CalcVoltageBases
    """
    engine = BatchedEngine(make_circuit(text, [(500, "source", WYE)]), 1)
    for share in [*np.linspace(0.5, 0.995, 60), 0.2, 0.99, 0.9]:
        solution = engine.solve(
            np.ones((1, 0)), np.zeros((1, 1)), np.full((1, 1), -2500 * share), everyone(1)
        )
        assert solution.converged[0]
        np.testing.assert_allclose(solution.voltage_pu, (1 + np.sqrt(1 - share)) / 2, rtol=0, atol=1e-6)
    assert not engine.solve(
        np.ones((1, 0)), np.zeros((1, 1)), np.full((1, 1), -2510.0), everyone(1)
    ).converged


@pytest.mark.parametrize("settings", ["model=1", "model=4 cvrwatts=0.7 vminpu=0.6", ZIPV.format(0.7)])
def test_bits_depend_on_neither_position_nor_batch_mates(make_circuit, settings):
    circuit = make_circuit(feeder(*connections("Load", f"kw=400 kvar=150 {settings}")), INVERTERS)
    batch = 19
    together, alone = BatchedEngine(circuit, batch), [BatchedEngine(circuit, 1) for _ in range(batch)]
    for seed in range(4):
        load_scale, p_kw, q_kvar = inputs = draw(circuit, batch, seed)
        load_scale[3 + seed] *= 12
        p_kw[9 + seed], q_kvar[seed] = np.nan, -1e6
        mask = np.arange(batch) % 5 != seed + 1
        solution = together.solve(*inputs, mask)
        assert 10 < solution.converged[mask].sum() < mask.sum()
        for row, engine in enumerate(alone):
            single = engine.solve(*(each[[row]] for each in inputs), mask[[row]])
            for found, expected in zip(solution, single, strict=True):
                np.testing.assert_array_equal(found[row], expected[0])
            np.testing.assert_array_equal(together.phasors(row), engine.phasors(0))


def test_a_collapse_far_from_the_settled_load(make_circuit, plain_opendss):
    circuit = make_circuit(feeder("New Load.big bus1=b kv=12.47 kw=9000 pf=0.9"), [])
    inputs = np.full((1, 2), 7.0), np.zeros((1, 0)), np.zeros((1, 0))
    solution, plain = BatchedEngine(circuit, 1).solve(*inputs, everyone(1)), plain_opendss(circuit)
    plain.dss.Text.Commands(["Set LoadMult=7", "Solve"])
    assert solution.voltage_pu.min() < 0.5
    np.testing.assert_allclose(solution.voltage_pu[0], plain.voltage_pu(), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("New Generator.holder bus1=b kv=12.47 kw=100 model=3", "Generator.holder.*Model=3"),
        ("New Generator.limited bus1=b kv=12.47 kw=100 model=7", "Generator.limited.*Model=7"),
        ("New IndMach012.motor bus1=b kv=12.47 kw=100", "no model of IndMach012.motor"),
        ("New Storage.even bus1=b kv=12.47 balanced=yes", "Balanced"),
        ("Open Load.base 1 2", "open conductor"),
        ("Edit Load.star rneut=0", "Rneut"),
        ("Set Year=5 %Growth=3", "differs from OpenDSS by"),
    ],
)
def test_refuses_what_it_cannot_represent(make_circuit, command, reason):
    circuit = make_circuit(feeder(*NETWORKS["floating wye"]), INVERTERS)
    with pytest.raises(Unsupported, match=reason):
        BatchedEngine(replace(circuit, script=circuit.script.extended(command)), 1)


REGULATOR = [
    "New Transformer.reg buses=[b c] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1",
    "New Load.beyond bus1=c kv=12.47 kw=100",
    "New Capacitor.bank bus1=c kv=12.47 kvar=100",
]


@pytest.mark.parametrize(
    ("commands", "reason"),
    [
        (
            [f"New RegControl.{name} transformer=reg winding=2" for name in "xy"],
            "reg has more than one control",
        ),
        (["New CapControl.x capacitor=bank element=Load.beyond type=kvar"], "current of load.beyond"),
        (
            ["New Line.off bus1=a bus2=c enabled=no", "New CapControl.x capacitor=bank element=Line.off"],
            "disabled",
        ),
        (["Edit Capacitor.bank r=2", "New CapControl.x capacitor=bank element=Line.first"], "resistance"),
        (
            [
                "New AutoTrans.auto buses=[c d] conns=[s w] kvs=[12.47 7] kvas=[500 500] xhx=5",
                "New RegControl.x transformer=auto winding=2 ptratio=34",
            ],
            "autotransformer",
        ),
    ],
)
def test_refuses_controls_that_it_cannot_represent(make_circuit, commands, reason):
    circuit = make_circuit(feeder(*REGULATOR, *commands), INVERTERS, live_controls=True)
    with pytest.raises(Unsupported, match=reason):
        BatchedEngine(circuit, 1)
    assert OpenDSSEngine(circuit).solve(*draw(circuit, 1, 0), everyone(1)).converged[0]


def test_engines_share_one_model_for_as_long_as_the_circuit_lives(make_circuit, monkeypatch):
    built, build = [], batched_engine.build_model
    monkeypatch.setattr(batched_engine, "build_model", lambda circuit: built.append(1) or build(circuit))
    circuit = make_circuit(feeder(), INVERTERS)
    engines, key = [BatchedEngine(circuit, batch) for batch in (1, 9)], id(circuit)
    inputs = draw(circuit, 9, 0)
    assert len(built) == 1
    del circuit
    gc.collect()
    assert key not in batched_engine._models
    assert engines[1].solve(*inputs, everyone(9)).converged.all()
