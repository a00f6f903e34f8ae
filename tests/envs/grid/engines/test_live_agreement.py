"""The batched engine's taps and capacitors move at the same steps as OpenDSS's own."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from feedergym.envs.grid import datasets
from feedergym.envs.grid.engines.batched.engine import BatchedEngine
from feedergym.envs.grid.engines.batched.load_models import any_jumps
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.grid.synthetic.design import FeederDesign
from feedergym.envs.grid.synthetic.generator import generate

ONLY = np.ones(1, bool)
WYE = ((1, 0), (2, 0), (3, 0))
TOLERANCE_PU = 1e-6


def nudged(circuit, factor):
    """A batched engine whose controls read every voltage and current too high by this factor."""
    engine = BatchedEngine(replace(circuit), 1)
    engine._model.switching.probes.constant[:] *= factor
    return engine


def compare(circuit, steps, clock_s=0.0):
    """Hold the batched engine to OpenDSS. Returns how far each device moved, and the steps of any parting.

    The two may part only at the edge of a band: that is, if controls that read higher or lower by the
    solver's tolerance do as OpenDSS does. The comparison then goes on with those.

    Where a load's power jumps there can be two solutions. Ours must then be one that OpenDSS stays at.
    """
    reference = OpenDSSEngine(circuit, 1, 1e-9)
    engines = [
        BatchedEngine(circuit, 1),
        nudged(circuit, 1 + TOLERANCE_PU),
        nudged(circuit, 1 - TOLERANCE_PU),
    ]
    for engine in reference, *engines:
        engine.reset(ONLY, clock_s)
    positions, partings = [], []
    for number, (*inputs, commanded) in enumerate(steps):
        solutions = {}
        for engine in reference, *engines:
            if commanded is not None:
                engine.command(commanded)
            solution = engine.solve(*inputs, ONLY)
            assert solution.converged[0]
            solutions[engine] = solution, (engine.positions().tolist(), solution.tap_operations[0])
        (expected, moves), first = solutions[reference], engines[0]
        engines = [engine for engine in engines if solutions[engine][1] == moves]
        assert engines, f"step {number}: {solutions[first][1]}, and OpenDSS has {moves}"
        partings += [number] * (engines[0] is not first)
        found = solutions[engines[0]][0]
        if np.abs(found.voltage_pu - expected.voltage_pu).max() >= TOLERANCE_PU:
            assert any_jumps(engines[0]._model.legs.curves), f"step {number}"
            flow = reference._episodes[0].flow
            flow.solved_v[flow.node] = engines[0].phasors(0)
            assert flow.solve()
            flow.judge(expected.voltage_pu[0])
        assert np.abs(found.voltage_pu - expected.voltage_pu).max() < TOLERANCE_PU, f"step {number}"
        np.testing.assert_array_equal(engines[0].operations(), reference.operations())
        np.testing.assert_allclose(engines[0].relay_errors(), reference.relay_errors(), rtol=0, atol=2e-3)
        assert found.losses_kw == pytest.approx(expected.losses_kw, rel=2e-3, abs=2e-3)
        positions.append(moves[0][0])
    reference.close()
    return np.abs(np.diff(positions, axis=0)).sum(axis=0), partings


def whole_day(circuit, seed):
    """Loads with an evening peak, and sun through clouds, with set-points that change in every step."""
    random, kva, loads = np.random.default_rng(seed), circuit.inverters.rating_kva, len(circuit.network.loads)
    cloud = utilisation = np.zeros(len(kva))
    for hour in np.arange(0, 24, circuit.step_s / 3600):
        load = 0.35 + 0.25 * np.sin(np.pi * hour / 24) ** 2 + 0.4 * np.exp(-((hour - 19) ** 2) / 6)
        cloud = 0.9 * cloud + random.normal(0, 0.3) + random.normal(0, 0.2, len(kva))
        utilisation = 0.9 * utilisation + random.normal(0, 0.03) + random.normal(0, 0.05, len(kva))
        p_kw = kva * max(np.sin(np.pi * (hour - 6) / 12), 0) * np.clip(1 - cloud, 0.2, 1)
        yield load * random.uniform(0.8, 1.2, (1, loads)), p_kw[None], (utilisation * kva)[None], None


def at_customers(network):
    chosen = np.arange(0, len(network.loads), max(3, len(network.loads) // 100))
    kw = network.loads.kw[chosen]
    return network.loads.ports.take(chosen), np.minimum(kw * network.loads.kw.sum() / kw.sum(), kw + 100)


@pytest.mark.parametrize(
    ("name", "step_s"),
    [
        ("ieee13", 30),
        ("ieee34", 60),
        ("ieee37", 60),
        ("ieee123", 60),
        ("ckt5", 300),
        ("ckt24", 900),
        ("ieee8500", 900),
    ],
)
def test_a_whole_day_on_a_public_feeder(public_data, make_circuit, name, step_s):
    script = datasets.feeder_script(name)
    if name == "ckt5":  # At their stock settings, its banks never move.
        script = script.extended("BatchEdit CapControl..* type=time onsetting=7 offsetting=22")
    circuit = make_circuit(script, at_customers, live_controls=True, step_s=step_s)
    assert compare(circuit, whole_day(circuit, 0))[0].sum() >= 2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_whole_day_on_a_generated_feeder(make_circuit, seed):
    circuit = make_circuit(generate(FeederDesign(seed=seed)), at_customers, live_controls=True, step_s=60.0)
    assert compare(circuit, whole_day(circuit, seed))[0].sum() > 20


def composed(random):
    """A feeder with two regulators in series and two banks, whose controls' settings are drawn."""

    def one(*choices):
        return choices[random.integers(len(choices))]

    def control(name, phases, delta):
        ratio = 103.9 if delta else 60
        remote = f"bus=far.{one(1, 2)}.3 remoteptratio={ratio * 0.99}"
        sensing = one("", "r=3 x=5", "r=2 x=-1", "ldc_z=3", remote)
        return (
            f"New RegControl.{name} transformer={name} winding=2 vreg={one(120, 122.5)} band={one(1, 2, 3)} "
            f"ptratio={ratio} ctprim=200 delay={one(0, 7, 15, 30.5)} tapdelay={one(0, 2, 2, 11)} "
            + sensing
            + one("", "", " vlimit=123", " inversetime=yes", " maxtapchange=1", " tapwinding=1")
            + one(
                "",
                "",
                " reversible=yes",
                " reversible=yes revneutral=yes",
                " cogen=yes",
                " cogen=y revneutral=y",
            )
            + f" revvreg=121 revband=2.5 revr=1 revx=2 rev_z=1 revthreshold=30 revdelay={one(5, 40)}"
            + (
                one("", " ptphase=2", " ptphase=max", " ptphase=min")
                if phases == 3 and sensing != remote
                else ""
            )
        )

    def regulator(name, before, after):
        taps = one(
            "", "mintap=0.95 maxtap=1.05 numtaps=16", "tap=1.013", "mintap=0.98 maxtap=1.03 numtaps=10"
        )
        tiny = f"xhl={one(0.001, 0.01, 1)} %loadloss=0.00001 wdg=2 {taps}"
        style = one("ganged", "ganged", "single", "delta")
        if style == "single":
            for k in 1, 2, 3:
                buses = f"buses=[{before}.{k} {after}.{k}]"
                yield f"New Transformer.{name}{k} phases=1 {buses} kvs=[7.2 7.2] {tiny}"
                yield control(f"{name}{k}", 1, False)
        else:
            conns = "conns=[delta delta]" * (style == "delta" and name == "second")
            rating = "kvs=[12.47 12.47] kvas=[6000 6000]"
            yield f"New Transformer.{name} buses=[{before} {after}] {conns} {rating} {tiny}"
            yield control(name, 3, bool(conns))

    def bank(name, bus, watched):
        size = one("kvar=450", "kvar=450", "numsteps=3 kvar=[200 200 200]", "kvar=450 states=[0]")
        connection = one("conn=wye", "conn=delta")
        ratio, phase = one(
            (103.9 if "delta" in connection else 60, one(1, 3)), (60, one("avg", "max", "min"))
        )
        yield f"New Capacitor.{name} bus1={bus} kv=12.47 {size} {connection}"
        yield (
            f"New CapControl.{name} capacitor={name} element={watched} ptratio={ratio} ptphase={phase} "
            f"delay={one(4, 20)} delayoff={one(3, 25)} deadtime={one(0, 70, 300)} "
            "ctratio=2 vmin=118 vmax=124 "
            + one(
                "type=voltage on=119 off=122",
                f"type=current on=40 off=25 ctphase={one(1, 2, 'avg', 'max', 'min')} terminal={one(1, 2)}",
                "type=kvar on=300 off=-200",
                "type=pf on=0.93 off=-0.98 pctminkvar=30",
                "on=0.8 off=-0.8 type=pf",
                one("type=time on=23.8 off=0.1", "type=time on=0.05 off=0.2"),
            )
            + one("", " voltoverride=yes", " voltoverride=yes vbus=near")
        )

    line = "r1=0.3 x1=0.6 r0=0.7 x0=1.6 units=km"
    first, second = list(regulator("first", "a", "b")), list(regulator("second", "near", "c"))
    return "\n".join(
        [
            "New Circuit.drawn basekv=12.47 bus1=source mvasc3=200 mvasc1=200",
            f"New Line.trunk bus1=source bus2=a length=3 {line}",
            f"New Line.middle bus1=b bus2=near length=4 {line}",
            f"New Line.last bus1=c bus2=far length=4 {line}",
            "New Load.near bus1=near.2 phases=1 kv=7.2 kw=400 kvar=150",
            "New Load.far bus1=far conn=delta kv=12.47 kw=1200 kvar=600",
            *first,
            *second,
            "Set VoltageBases=[12.47]",
            "CalcVoltageBases",
            *bank("one", "near", one("Line.middle", "Line.trunk")),
            *bank("two", "far", "Line.last"),
        ]
    )


def swings(random, devices, steps=120):
    level, commanded = np.zeros(3), np.full((1, devices), np.nan)
    for _ in range(steps):
        level = random.uniform(0, 1, 3) if random.random() < 0.2 else level
        commanded = np.where(random.random(devices) < 0.3, np.nan, commanded)
        commanded = np.where(random.random(devices) < 0.02, random.integers(0, 3, devices), commanded)
        load, p_kw, q_kvar = (level * [1.5, 2500, 800] + [0.1, 0, -400]) * random.uniform(0.97, 1.03, 3)
        yield np.full((1, 2), load), np.full((1, 1), p_kw), np.full((1, 1), q_kvar), commanded


def drawn(make_circuit, seed):
    random = np.random.default_rng(seed)
    inverter = [(3000, "far", ((1, 2), (2, 3), (3, 1)))]
    circuit = make_circuit(
        composed(random), inverter, live_controls=True, step_s=random.choice([3.0, 10, 30])
    )
    return compare(circuit, swings(random, len(BatchedEngine(circuit, 1).switchgear)), 85_500.0)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_controls_with_drawn_settings(make_circuit, seed):
    assert drawn(make_circuit, seed)[0].sum() > 5


UNUSUAL = {
    "delta-wye, with the high side regulated": (
        "New Transformer.t buses=[a b] conns=[delta wye] kvs=[12.47 4.16] kvas=[5000 5000] xhl=6",
        "New RegControl.t transformer=t winding=1 tapwinding=2 ptratio=103.9 vreg=119 band=3 r=2 x=4",
        "New Load.l bus1=b.1 phases=1 kv=2.4 kw=400",
    ),
    "wye-delta that leads": (
        "New Transformer.t buses=[a b] conns=[wye delta] kvs=[12.47 4.16] kvas=[5000 5000] leadlag=lead",
        "New RegControl.t transformer=t winding=2 ptratio=34.7 band=1 r=2 x=4",
        "New Load.l bus1=b.1.2 phases=1 conn=delta kv=4.16 kw=900",
    ),
    "wye-delta that lags": (
        "New Transformer.t buses=[a b] conns=[wye delta] kvs=[12.47 4.16] kvas=[5000 5000]",
        "New RegControl.t transformer=t winding=2 ptratio=34.7 band=1 r=2 x=4",
        "New Load.l bus1=b.1.2 phases=1 conn=delta kv=4.16 kw=900",
    ),
    "three windings": (
        "New Transformer.t windings=3 buses=[a b c] conns=[wye wye delta] kvs=[12.47 4.16 2]",
        "New RegControl.t transformer=t winding=2 ptratio=20 band=1",
        "New Load.l bus1=b kv=4.16 kw=600",
    ),
    "far from its set-point": (
        "New Transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01",
        "New RegControl.t transformer=t winding=2 vreg=122 band=4 tapdelay=20",
        "New Load.l bus1=b kv=12.47 kw=3000",
    ),
    "ungrounded bank": (
        "New Capacitor.c bus1=a bus2=a.4.4.4 kv=12.47 kvar=600",
        "New CapControl.c capacitor=c element=Line.trunk type=kvar on=500 off=-200 deadtime=20",
        "New Load.l bus1=a.1 phases=1 kv=7.2 kw=300",
    ),
    "bank that watches its own voltage": (
        "New Capacitor.c bus1=a.2 phases=1 kv=7.2 kvar=100",
        "New CapControl.c capacitor=c element=Capacitor.c type=voltage on=117 off=120 deadtime=20",
        "New Load.l bus1=a.2 phases=1 kv=7.2 kw=300",
    ),
    "bank that watches a regulator": (
        "New Transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01",
        "New RegControl.t transformer=t winding=2 band=1",
        "New Capacitor.c bus1=b kv=12.47 kvar=300",
        "New CapControl.c capacitor=c element=Transformer.t type=kvar on=200 off=-150 deadtime=20",
        "New Load.l bus1=b kv=12.47 kw=600 kvar=500",
    ),
    "devices that are disabled": (
        "New Transformer.off buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] enabled=no",
        "New RegControl.off transformer=off winding=2",
        "New Capacitor.off bus1=a kv=12.47 kvar=300 enabled=no",
        "New CapControl.off capacitor=off element=Line.trunk type=kvar on=200 off=-150",
        "New Transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01",
        "New RegControl.t transformer=t winding=2",
        "New Load.l bus1=b kv=12.47 kw=600",
    ),
    "regulator without supply": (
        "New Transformer.t buses=[cut b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01",
        "New RegControl.t transformer=t winding=2",
        "New Load.l bus1=a kv=12.47 kw=600",
    ),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_equipment(make_circuit, name):
    script = [
        "New Circuit.unusual basekv=12.47 bus1=source",
        "New Line.trunk bus1=source bus2=a r1=2 x1=4 r0=4 x0=8 length=1",
        "New Load.town bus1=a kv=12.47 kw=1000 kvar=500",
        *UNUSUAL[name],
        "Set VoltageBases=[12.47 4.16 2]",
        "CalcVoltageBases",
    ]
    circuit = make_circuit("\n".join(script), [(3000, "a", WYE)], live_controls=True, step_s=20.0)
    devices = len(BatchedEngine(circuit, 1).switchgear)
    assert compare(circuit, swings(np.random.default_rng(0), devices))[0].min() > 0


def test_a_regulator_settles_alike_from_any_distance(make_circuit):
    """It goes 70% of the way at once, rounded down, which at 10 taps rests on the last bit."""
    script = """
    New Circuit.far basekv=12.47 bus1=source pu={}
    New Transformer.t buses=[source b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 wdg=2 numtaps={}
    New Load.l bus1=b kv=12.47 kw=10
    Set VoltageBases=[12.47]
    CalcVoltageBases
    """
    step = np.ones((1, 1)), np.zeros((1, 0)), np.zeros((1, 0)), None
    for taps, wanted in itertools.product((32, 33, 40, 64), (-10, 10, 20)):
        circuit = make_circuit(script.format(1 - wanted * 0.2 / taps, taps), [], live_controls=True)
        control = f"New RegControl.t transformer=t winding=2 band={wanted * wanted * 0.0024 * 32 / taps + 6}"
        compare(replace(circuit, script=circuit.script.extended(control)), [step] * 2)


def test_the_engines_part_at_the_edge_of_a_band_and_nowhere_else(make_circuit):
    """With no load the regulator sees the source's voltage, so the band's edge can be put on it."""
    script = """
    New Circuit.edge basekv=12 bus1=source
    New Transformer.reg buses=[source b] kvs=[12 12] kvas=[9000 9000] xhl=0.1 ppm=0
    New Load.idle bus1=b kv=12 kw=0.000001 pf=1
    New RegControl.reg transformer=reg winding=2 ptratio={!r} vreg=119 band=2.1
    Set VoltageBases=[12]
    CalcVoltageBases
    """
    circuit = make_circuit(script.format(100 / 3**0.5), [], live_controls=True, step_s=30.0)
    steps = [(np.ones((1, 1)), np.zeros((1, 0)), np.zeros((1, 0)), None)] * 3
    for beyond_pu, parts in (3e-7, True), (3e-6, False):
        edge = f"Edit RegControl.reg band={2 - 240 * beyond_pu}"
        at_edge = replace(circuit, script=circuit.script.extended(edge))
        low, reference = nudged(at_edge, 1 - TOLERANCE_PU), OpenDSSEngine(at_edge)
        for engine in low, reference:
            engine.solve(*steps[0][:3], ONLY)
        assert (low.positions() != reference.positions()).any() == parts
        assert compare(at_edge, steps)[1] == []
