import pickle
from pathlib import Path

import numpy as np
import pytest

from feedergym.envs.errors import FeederError, InputError
from feedergym.envs.grid.datasets import FEEDERS, feeder_script
from feedergym.envs.grid.extraction.feeder import load_feeder
from feedergym.envs.grid.extraction.ports import ports_at
from feedergym.envs.grid.network import GROUND
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.parsing.reader import read_script
from feedergym.envs.grid.script import Script

MODELS = Path(__file__).parent / "models"
TRUNK = (
    "New Circuit.test bus1=source basekv=115",
    "New Transformer.sub buses=[source a] conns=[delta wye] kvs=[115 12.47] kvas=[9000 9000] xhl=7",
    "New Line.ab bus1=a bus2=b length=2 units=km",
    "New Line.bc bus1=b bus2=c length=3 units=km",
    "New Load.c bus1=c kv=12.47 kw=2000 kvar=900",
)
BASES = ("Set VoltageBases=[115 12.47 0.48 0.208]", "CalcVoltageBases")
SERVICE = (
    "New Transformer.split phases=1 windings=3 buses=[b.2 s.1.0 s.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]",
    "New Load.half phases=1 bus1=s.2 kv=0.12 kw=3",
)


def load(*commands, load_scale=1.0, bases=BASES):
    return load_feeder(Script("test", (*TRUNK, *commands, *bases)), load_scale)


def replay(feeder, *commands):
    """Node voltages in pu from plain OpenDSS."""
    dss = context.acquire()
    context.run(dss, feeder.script.extended(*commands, "Solve"))
    voltages = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    context.release(dss)
    return np.array([voltages[name] for name in feeder.network.nodes.names])


def named(items, mask):
    return set(np.array(items.names)[mask])


def node_value(network, values, name):
    return values[network.nodes.names.index(name)]


def parent_of(network, name):
    return network.nodes.names[node_value(network, network.nodes.parent, name)]


def legs(network, ports, device=0):
    names = [*network.nodes.names, "ground"]
    pairs = zip(ports.positive[device], ports.negative[device], strict=True)
    return [(names[a], names[b]) for a, b in pairs][: ports.legs[device]]


def assert_healthy(feeder):
    assert np.abs(feeder.voltage_pu[feeder.network.nodes.live] - 1).max() < 0.06


@pytest.mark.parametrize("name", FEEDERS)
def test_public_feeders_replay_and_form_a_forest(public_data, name):
    feeder = pickle.loads(pickle.dumps(load_feeder(feeder_script(name), 0.6)))
    nodes, buses = feeder.network.nodes, feeder.network.buses
    for controls in ("Off", "Static"):
        replayed = replay(
            feeder, "BatchEdit Load..* status=variable", "Set LoadMult=0.6", f"Set ControlMode={controls}"
        )
        assert np.abs(replayed - np.abs(nodes.phasor_v) / nodes.base_v).max() < 2e-5
    assert nodes.live.all()
    assert np.abs(feeder.voltage_pu - 1).max() < 0.08
    rank = np.argsort(buses.order)
    fed = np.flatnonzero(nodes.parent >= 0)
    assert len(fed) == len(nodes) - 3
    # In Ckt24, one phase of a short loop runs against the other.
    against = rank[nodes.bus[nodes.parent[fed]]] > rank[nodes.bus[fed]]
    assert against.sum() <= (3 if name == "ckt24" else 0)
    assert (rank[buses.parent] < rank)[buses.parent >= 0].all()
    assert 2 <= buses.substation.sum() <= 7
    assert ((buses.feeder < 0) == buses.substation).all()
    assert np.isfinite(buses.xy_m).all()


def test_known_facts_of_public_feeders(public_data):
    ieee13, ieee37, ieee123, eulv = (
        load_feeder(feeder_script(name)).network for name in ("ieee13", "ieee37", "ieee123", "eulv")
    )
    assert named(ieee13.buses, ieee13.buses.substation) == {"sourcebus", "650", "rg60"}
    assert named(ieee13.buses, ieee13.buses.secondary) == {"634"}
    assert ieee13.buses.distance_km[ieee13.buses.names.index("671")] == pytest.approx(4000 * 0.3048e-3)
    assert ieee13.loads.kw.sum() == pytest.approx(3466)
    assert {tuple(ieee13.buses.names[bus] for bus in pair) for pair in ieee13.regulator_buses} == {
        ("650", "rg60")
    }
    assert named(ieee37.nodes, ieee37.nodes.reference == GROUND) == {f"sourcebus.{phase}" for phase in "123"}
    assert named(ieee123.nodes, ieee123.nodes.reference != GROUND) == {"610.1", "610.2", "610.3"}
    assert (eulv.frequency_hz, eulv.buses.secondary.any(), eulv.buses.feeder.max()) == (50, False, 0)


def test_split_phase_service():
    network = load(*SERVICE).network
    assert [parent_of(network, name) for name in ("s.1", "s.2", "c.3")] == ["b.2", "b.2", "b.3"]
    assert (
        legs(network, network.loads.ports, 1) == legs(network, ports_at(network, ["S"])) == [("s.1", "s.2")]
    )
    assert named(network.buses, network.buses.secondary) == {"s"}


def test_a_centre_tap_is_a_neutral_even_if_no_load_uses_it():
    feeder = load(
        "New Transformer.split phases=1 windings=3 buses=[b.2 s.1.4 s.4.2] kvs=[7.2 0.12 0.12]",
        "New Reactor.earth phases=1 bus1=s.4 r=15 x=0",
        "New Load.across phases=1 bus1=s.1.2 conn=delta kv=0.24 kw=3",
    )
    assert named(feeder.network.nodes, feeder.network.nodes.reference != GROUND) == {"s.1", "s.2"}
    assert_healthy(feeder)


def test_explicit_neutral():
    feeder = load(
        "New Transformer.lv buses=[b lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300]",
        "New Reactor.earth phases=1 bus1=lv.4 r=5 x=0",
        "New Line.lv phases=4 bus1=lv.1.2.3.4 bus2=house.1.2.3.4 length=0.2 units=km",
        "New Load.house phases=1 bus1=house.1.4 kv=0.277 kw=20",
    )
    network = feeder.network
    assert named(network.nodes, ~network.nodes.live) == {"lv.4", "house.4"}
    phase, neutral = (node_value(network, network.nodes.phasor_v, name) for name in ("house.1", "house.4"))
    assert abs(neutral) > 1
    assert node_value(network, feeder.voltage_pu, "house.1") == pytest.approx(
        abs(phase - neutral) / 480 * 3**0.5
    )
    assert legs(network, ports_at(network, ["house"])) == [(f"house.{phase}", "house.4") for phase in "123"]


@pytest.mark.parametrize(
    "shunt",
    [
        "Capacitor.x bus1=e.1.2.3 bus2=e.4.4.4 kv=12.47 kvar=1",
        "Capacitor.x bus1=e.1.2.3 bus2=e.5.5.5 kv=12.47 kvar=1",
        "Capacitor.x bus1=e.1.2.3 bus2=star.1.1.1 kv=12.47 kvar=1",
        "Capacitor.x phases=1 bus1=e.1 bus2=e.2 kv=12.47 kvar=1",
        "Reactor.x phases=1 bus1=e.4 bus2=e.2 r=0 x=1e5",
        "Reactor.x phases=1 bus1=e.3 bus2=yard.4 r=1e5 x=0",
        "Fault.x bus1=e.1 bus2=e.4 r=1e5",
        "Line.x phases=1 bus1=e.1 bus2=e.4 r1=1e5 r0=1e5",
    ],
)
def test_a_shunt_is_no_conductor(shunt):
    feeder = load_feeder(read_script(MODELS / "capacitor_to_neutral.dss").extended(f"New {shunt}"))
    network = feeder.network
    assert named(network.nodes, network.nodes.live) == {
        f"{b}.{p}" for b in ("grid", "yard", "e") for p in "123"
    }
    assert [parent_of(network, f"e.{phase}") for phase in "123"] == ["yard.1", "yard.2", "yard.3"]
    assert legs(network, network.loads.ports) == [(f"e.{phase}", "e.4") for phase in "123"]
    assert node_value(network, feeder.voltage_pu, "e.1") == pytest.approx(0.996, abs=2e-4)


def test_a_fault_in_series_is_a_conductor():
    feeder = load("New Fault.jumper phases=3 bus1=c bus2=d", "New Load.d bus1=d kv=12.47 kw=9")
    assert parent_of(feeder.network, "d.2") == "c.2"
    assert any("jumper" in note for note in feeder.script.notes)


def test_a_source_at_another_frequency():
    script = read_script(MODELS / "source_at_50hz.dss")
    with pytest.raises(FeederError, match=r"50 Hz.*60 Hz.*Set DefaultBaseFrequency=50"):
        load_feeder(script)
    for cured in ("Set DefaultBaseFrequency=50", *script.commands), (*script.commands, "Set Frequency=50"):
        assert load_feeder(Script("cured", cured)).network.frequency_hz == 50
    study = load(bases=(*BASES, "Solve", "Set Frequency=300", "Solve"))
    np.testing.assert_allclose(replay(study), load().voltage_pu, atol=1e-5)
    assert "300 Hz" in study.script.notes[0]
    assert "Vsource.two gives no voltage" in load("New Vsource.two bus1=z frequency=50").script.notes[0]


@pytest.mark.parametrize(
    "transformers",
    [
        ["New Transformer.t buses=[b d] conns=[delta delta] kvs=[12.47 0.24] kvas=[300 300]"],
        ["New Transformer.t buses=[b.1.2.3.4 d] conns=[wye delta] kvs=[12.47 0.24] kvas=[300 300]"],
        [
            "New Transformer.l phases=1 windings=3 buses=[b.1 d.1.0 d.0.2] kvs=[7.2 0.12 0.12]",
            "New Transformer.p phases=1 buses=[b.2 d.2.3] kvs=[7.2 0.24] kvas=[99 99]",
        ],
    ],
    ids=["delta", "floating star point", "high leg"],
)
def test_delta_secondaries_are_judged_between_phases(transformers):
    feeder = load(*transformers, "New Load.d bus1=d conn=delta kv=0.24 kw=30")
    network = feeder.network
    assert named(network.nodes, network.nodes.reference != GROUND) == {"d.1", "d.2", "d.3"}
    assert node_value(network, network.nodes.judged_base_v, "d.1") == pytest.approx(240)
    assert legs(network, ports_at(network, ["d"])) == [("d.1", "d.2"), ("d.2", "d.3"), ("d.3", "d.1")]
    assert_healthy(feeder)


def test_open_switches_and_disabled_elements():
    feeder = load(
        "New Line.sw bus1=c bus2=off switch=yes",
        "New Line.beyond bus1=off bus2=far",
        "New Load.off bus1=far kv=12.47 kw=10",
        "New PVSystem.off bus1=far kv=12.47 kva=10 pmpp=10",
        "New SwtControl.sw switchedobj=Line.sw action=open",
        "New Line.tie bus1=a bus2=c enabled=no",
        "New Line.broken bus1=b bus2=two length=1 units=km",
        "Open Line.broken 1 2",
        "New Load.gone bus1=b kv=12.47 kw=10 enabled=no",
    )
    network = feeder.network
    assert named(network.nodes, ~network.nodes.live) == {"two.2"} | {
        f"{b}.{p}" for b in ("off", "far") for p in "123"
    }
    assert (network.loops, network.loads.names, len(network.pv)) == (0, ("c", "off"), 0)
    assert network.element_counts["line"] == 5
    assert np.isfinite(network.buses.xy_m).all()
    assert_healthy(feeder)
    with pytest.raises(InputError, match="not energised"):
        ports_at(network, ["far"])


def test_loops_and_second_sources():
    looped = load("New Line.long bus1=a bus2=c length=30 units=km").network
    assert (looped.loops, parent_of(looped, "c.1")) == (1, "b.1")
    network = load(
        "New Vsource.two bus1=far basekv=12.47 angle=-30", "New Line.far bus1=far bus2=c length=0.1"
    ).network
    assert named(network.buses, network.buses.parent < 0) == {"source", "far"}
    assert parent_of(network, "c.2") == "far.2"


def test_phases_that_arrive_by_different_routes_keep_their_order():
    network = load(
        "New Line.short phases=1 bus1=a.1 bus2=join.1 length=0.1 units=km",
        "New Line.long phases=1 bus1=c.2 bus2=join.2 length=1 units=km",
    ).network
    assert (parent_of(network, "join.1"), parent_of(network, "join.2")) == ("a.1", "c.2")
    order = [network.buses.names[bus] for bus in network.buses.order]
    assert order.index("c") < order.index("join")


def test_feeders_start_after_subtransmission_and_busbars():
    commands = []
    for n in range(3):
        commands += [
            f"New Line.hv{n} bus1=source bus2=hv{n} length=5 units=km",
            f"New Transformer.t{n} buses=[hv{n} mv{n}] kvs=[115 12.47] kvas=[5000 5000]",
            f"New Line.breaker{n} bus1=mv{n} bus2=bar{n} switch=yes",
            f"New Line.out{n} bus1=bar{n} bus2=end{n} length=1 units=km",
            f"New Load.end{n} bus1=end{n} kv=12.47 kw=100",
        ]
    buses = load(*commands, "New Line.spare bus1=a bus2=spare length=1 units=km").network.buses
    assert named(buses, ~buses.substation) == {"b", "c", "spare", "end0", "end1", "end2"}
    assert np.bincount(buses.feeder[~buses.substation]).tolist() == [3, 1, 1, 1]


@pytest.mark.parametrize("bases", [(), ("Set VoltageBases=[115 12.47]", "CalcVoltageBases")])
def test_missing_and_wrong_bases_are_derived(bases):
    feeder = load(*SERVICE, bases=bases)
    assert node_value(feeder.network, feeder.network.nodes.base_v, "s.1") == pytest.approx(120)
    assert any("bases" in note for note in feeder.script.notes)
    np.testing.assert_allclose(replay(feeder), feeder.voltage_pu, atol=1e-5)
    assert_healthy(feeder)


def test_pv_becomes_agents_and_protection_never_operates():
    feeder = load(
        "New PVSystem.roof phases=1 bus1=c.2 kv=7.2 kva=550 pmpp=500",
        "New XYCurve.vv npts=2 xarray=[0.9 1.1] yarray=[1 -1]",
        "New InvControl.vv mode=voltvar vvc_curve1=vv",
        "New Fuse.tiny monitoredobj=Line.bc ratedcurrent=1",
        "New Relay.quick monitoredobj=Line.ab phasecurve=a phasetrip=1",
    )
    pv = feeder.network.pv
    assert (pv.names, pv.rating_kva[0], pv.peak_kw[0]) == (("roof",), 550, 500)
    assert legs(feeder.network, pv.ports) == [("c.2", "ground")]
    np.testing.assert_allclose(replay(feeder, "Set ControlMode=Static"), load().voltage_pu, atol=1e-5)
    assert len(feeder.script.notes) == 3


def test_generators_and_storage_keep_their_output():
    feeder = load(
        "New Generator.g bus1=c kv=12.47 kw=1500 kvar=900",
        "New Storage.s bus1=c kv=12.47 kwrated=500 kva=500 kwhrated=900 state=discharging %idlingkw=0",
    )
    np.testing.assert_allclose(feeder.voltage_pu, 1, atol=1e-3)
    assert len(feeder.script.notes) == 2


def test_load_scale_reaches_every_load_and_stays_out_of_the_script():
    model = ("New Load.fixed bus1=b kv=12.47 kw=1000 kvar=500 status=fixed", "Set LoadMult=0.8")
    feeder = load(*model, load_scale=0.5)
    np.testing.assert_allclose(feeder.network.loads.kw, [1600, 1000])
    np.testing.assert_allclose(replay(feeder), load(*model).voltage_pu, atol=1e-5)
    halved = replay(feeder, "Set LoadMult=0.4", "Edit Load.fixed kw=500 kvar=250")
    np.testing.assert_allclose(halved, feeder.voltage_pu, atol=1e-5)


@pytest.mark.parametrize("kind", ["Transformer", "AutoTrans"])
def test_regulators_and_series_elements(kind):
    low_kv = 12.47 if kind == "Transformer" else 7.2
    feeder = load(
        "New Reactor.series bus1=c bus2=d r=0 x=1",
        "New Capacitor.series bus1=d bus2=e cuf=3000",
        f"New {kind}.reg phases=3 windings=2 buses=[e f] kvs=[12.47 {low_kv}] kvas=[5000 5000] xscarray=[1]",
        f"New RegControl.reg transformer=reg winding=2 vreg=121 band=1 ptratio={low_kv / 3**0.5 / 0.12}",
        f"New Load.f bus1=f kv={low_kv} kw=200",
    )
    network = feeder.network
    assert [parent_of(network, f"{bus}.3") for bus in "def"] == ["c.3", "d.3", "e.3"]
    assert node_value(network, feeder.voltage_pu, "f.1") == pytest.approx(121 / 120, abs=0.005)
    idle = replay(feeder, "Set LoadMult=0")
    np.testing.assert_allclose(network.nodes.ratio, idle, atol=1e-3)
    np.testing.assert_allclose(replay(feeder), feeder.voltage_pu, atol=1e-5)


def test_hunting_controls_are_frozen():
    feeder = load(
        "New Capacitor.big bus1=c kv=12.47 kvar=6000",
        "New CapControl.big capacitor=big element=Line.bc terminal=2 type=voltage ptratio=60 on=120 off=121",
    )
    assert any("hunt" in note for note in feeder.script.notes)
    np.testing.assert_allclose(replay(feeder), feeder.voltage_pu, atol=1e-5)


def test_load_shapes_are_multipliers():
    loads = load(
        "New LoadShape.actual npts=3 minterval=15 mult=[10 40 20] useactual=yes",
        "New LoadShape.uneven npts=3 interval=0 hour=[1 2 4] mult=[1 0.5 0.1]",
        "New Load.actual bus1=b kv=12.47 kw=40 daily=actual",
        "New Load.uneven bus1=b kv=12.47 kw=5 yearly=uneven",
    ).network.loads
    assert loads.shape.tolist() == [-1, 0, 1]
    assert [interval_s for interval_s, _ in loads.shapes] == [900, 3600]
    np.testing.assert_allclose(loads.shapes[0][1] * loads.kw[1], [10, 40, 20])
    np.testing.assert_allclose(loads.shapes[1][1], [1, 0.5, 0.3, 0.1], rtol=1e-6)


def test_errors_name_the_place():
    with pytest.raises(FeederError, match=r"does not converge.* c\.\d .*lower demand.scale"):
        load("Edit Load.c kw=90000 vminpu=0 vlowpu=0")
    with pytest.raises(FeederError, match=r"m\.dss:9: .*nonsense"):
        load_feeder(Script("m", (TRUNK[0], "New Line.x nonsense=1"), origins=("m.dss:1", "m.dss:9")))
    with pytest.raises(FeederError, match="no circuit"):
        load_feeder(Script("m", ()))
    with pytest.raises(InputError, match="load_scale"):
        load(load_scale=float("nan"))


def test_ports_by_name():
    network = load().network
    ports = ports_at(network, ["b.3", "b.1.2", "b.2.0", "b.1.2.3"])
    assert [legs(network, ports, device) for device in range(4)] == [
        [("b.3", "ground")],
        [("b.1", "b.2")],
        [("b.2", "ground")],
        [(f"b.{phase}", "ground") for phase in "123"],
    ]
    with pytest.raises(InputError, match="Did you mean 'source'"):
        ports_at(network, ["sorce"])
    for name in ("b.4", "b.1.1", "b.0", "b."):
        with pytest.raises(InputError, match=r"b\.1, b\.2, b\.3"):
            ports_at(network, [name])
