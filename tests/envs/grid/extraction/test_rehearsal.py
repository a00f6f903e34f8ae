"""The base case is the circuit that plain OpenDSS ends with."""

import random
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.engines.batched.engine import BatchedEngine
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.grid.extraction import rehearsal
from feedergym.envs.grid.opendss import context
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world

MODELS = Path(__file__).parent / "models"
FEEDER = """\
Clear
New Circuit.t basekv=12.47 bus1=s
New LineCode.c r1=.3 x1=.6 r0=.6 x0=1.5 units=km
New Line.head bus1=s bus2=r0 linecode=c length=2
New Transformer.reg buses=[r0 r1] kvs=[12.47 12.47] kvas=[10000 10000] xhl=.1
New RegControl.reg transformer=reg winding=2 vreg=123 band=3 ptratio=60
New Line.one bus1=r1 bus2=a linecode=c length=3
New Line.two bus1=a bus2=b linecode=c length=3
New Line.tie bus1=r1 bus2=b linecode=c length=1
New Line.stub bus1=b bus2=idle linecode=c length=1
New Capacitor.bank bus1=b kv=12.47 kvar=600
New LoadShape.day npts=4 interval=6 mult=[.3 .7 1.6 .2]
New Load.a bus1=a kv=12.47 kw=1500 pf=.95 vminpu=.7 daily=day yearly=day duty=day
New Load.b bus1=b kv=12.47 kw=1500 pf=.95 vminpu=.7 daily=day
New Load.c bus1=a.2 phases=1 kv=7.2 xfkva=300 pf=.9 vminpu=.7
Set VoltageBases=[12.47]
CalcVoltageBases
"""
# An element's definition, which comes before the first use of its name.
EXTRAS = {
    "SwtControl.s": "New SwtControl.s SwitchedObj=Line.tie <|Action=Open|Normal=Closed|delay=0>",
    "CapControl.k": "New CapControl.k capacitor=bank element=Line.two terminal=2 type=voltage ptratio=60 "
    "on=<117|119> off=<123|125>",
    "Fault.f": "New Fault.f bus1=idle.1 r=<5|40> enabled=no",
    "Fuse.u": "New Fuse.u monitoredobj=Line.stub ratedcurrent=20",
    "EnergyMeter.m": "New EnergyMeter.m Line.head 1\n~ peakcurrent=(170 200 170)",
    "Generator.g": "New Generator.g bus1=b kv=12.47 kw=400 pf=1",
    "Storage.e": "New Storage.e bus1=b kv=12.47 kwrated=400 kva=400 kwhrated=<900|90000> state=discharging",
}
# Each <a|b> is a random choice, and each # a random number of kW.
PHRASES = (
    "Solve",
    "Solve",
    "<Set|Solve> <controlmode|Controlm>=<off|OFF|(off)|'Off'|o|static|[STATIC]|time|event>",
    "Set mode=<daily|yearly|Duty|time> stepsize=<1h|15m> number=<1|7|18>\nSolve<|\nSet mode=snap>",
    "Set mode=daily\nSet hour=<5|17> number=1\nSolve",
    "Solve mode=<snap|direct>",
    "Set LoadMult=<0.3|0.8|1.2>",
    "Set LoadModel=<Admittance|a|PowerFlow|p>",
    "Set Year=<0|5> %growth=3",
    "<Open|Close> Line.tie <1|term=1|1 2>",
    "Edit SwtControl.s <Action|State|Normal>=<Open|Close|o|c><|\nSolve>",
    "SwtControl.s.Lock=<yes|no>",
    "<Enable|Disable> <RegControl.reg|CapControl.k|Capacitor.bank|Generator.g>",
    "Edit CapControl.k delay=<1|20>",
    "Edit Storage.e %discharge=<50|100>",
    "RegControl.reg.vreg=<119|122|126>",
    "Transformer.reg.wdg=2 tap=<0.975|1.025>",
    "<Enable Fault.f|Fault.f.enabled=yes>\n<Solve|Fuse.u.delay=0\nSolve|Load.b.kw=#>\n"
    "<Disable Fault.f|Edit Fault.f enabled=false|BatchEdit Fault..* enabled=n|Disable Fault.*>",
    "Select EnergyMeter.m\nSolve\n<AllocateLoads|Reduce|Edit EnergyMeter.m action=<allocate|reduce>>",
    "BatchEdit Load.<.*|a|^[ab]> pf=<.9|.99>\n<|Solve\n><~|more> kw=<100|200>",
    "Edit Load.<a|b> pf=.97\n<Solve|Set LoadMult=1|? Load.a.kw>\n~ kw=#",
    "var @p=# @q=@p\nvar @r=(@q 2 /)\nvar @q=#\nLoad.<a|b>.kw=<@p|@q|@r>",
    "Reset<| controls| monitors>",
    "_InitSnap\n_SolveNoControl\n_SampleControls\n_DoControlActions",
)


def compose(seed):
    rng, text = random.Random(seed), FEEDER
    for phrase in rng.choices(PHRASES, k=rng.randint(2, 8)):
        for name, definition in EXTRAS.items():
            if name in phrase and name not in text:
                text += definition + "\n"
        text += phrase + "\n"
    while (end := text.find(">")) >= 0:
        start = text.rindex("<", 0, end)
        text = text[:start] + rng.choice(text[start + 1 : end].split("|")) + text[end + 1 :]
    return "".join(str(rng.randrange(300, 2500)) if letter == "#" else letter for letter in text)


def leave_time_series(dss):
    """Go back to snapshots, but without the reset of switches and capacitors that goes with it."""
    mode = dss.Solution.ControlMode()
    if dss.Fuses.Count():  # A fuse withdraws its queued blow once it sees that the fault has gone.
        dss.Text.Commands(["_SolveNoControl", "_SampleControls"])
    for control in dss.RegControls:
        control.Reset()
    regulators = [f"Enable RegControl.{control.Name()}" for control in dss.RegControls]
    banks = [f"Enable CapControl.{control.Name()}" for control in dss.CapControls]
    dss.Text.Commands(["Disable RegControl.*", "Disable CapControl.*", "Disable Fuse.*"])
    dss.Solution.SolveSnap()
    dss.Text.Commands(["Disable SwtControl.*", *regulators, "Set mode=snapshot", *banks])
    dss.Solution.ControlMode(mode)


def plain(text):
    """Voltages of a snapshot of what the script leaves, in pu, and whether regulators still act."""
    dss = context.acquire()
    try:
        for line in text.splitlines():
            try:
                dss.Text.Command(line)
            except dss.DSSException as error:
                assert error.args[0] == 485  # Controls did not settle.
        acting = int(dss.Solution.ControlMode()) != -1
        dss.Text.Command("Set Tolerance=1e-8 MaxIterations=200 MaxControlIter=200")
        dss.Solution.ControlMode(0 if acting else -1)
        if dss.Solution.Mode():
            leave_time_series(dss)
        dss.Text.Commands(["BuildY", "Solve"])
        voltages = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        return voltages, acting and bool(dss.RegControls.First() or dss.CapControls.First())
    finally:
        context.release(dss)


@pytest.fixture
def world_of(tmp_path):
    def build(text, *commands, **feeder):
        (tmp_path / "master.dss").write_text(text)
        return build_world(load_scenario(tmp_path / "master.dss", feeder={"commands": commands, **feeder}))

    return build


def assert_ends_like(world, text):
    expected, acting = plain(text)
    names = world.network.nodes.names
    assert dict(zip(names, world.base_voltage_pu, strict=True)) == pytest.approx(expected, abs=2e-5), text
    assert world.circuit.live_controls == acting


@pytest.mark.parametrize("seed", [*range(80), 781, 876])
@pytest.mark.slow
def test_composed_scripts_end_as_in_plain_opendss(world_of, seed):
    text = compose(seed)
    world = world_of(text)
    assert_ends_like(world, text)
    assert any("turned off" in note for note in world.notes) <= (not world.circuit.live_controls)
    assert not any("differs" in note for note in world.notes)

    frozen = world_of(text, controls="frozen")
    load, idle = np.ones((1, len(world.network.loads))), np.zeros((1, len(world.inverters)))
    for kind in OpenDSSEngine, BatchedEngine:
        with closing(kind(frozen.circuit, 1)) as engine:
            solution = engine.solve(load, idle, idle, np.ones(1, dtype=bool))
            assert solution.voltage_pu[0] == pytest.approx(world.base_voltage_pu, abs=2e-5), (kind, text)


@pytest.mark.parametrize(
    ("name", "expected_pu"),
    [("switch_closed_again", 0.9712), ("controls_on_again", 1.0327), ("disabled_fault", 0.9548)],
)
def test_the_last_word_counts(name, expected_pu):
    world = build_world(load_scenario(MODELS / f"{name}.dss"))
    assert world.base_voltage_pu[world.network.nodes.names.index("b.1")] == pytest.approx(
        expected_pu, abs=1e-4
    )
    assert world.circuit.live_controls == (name == "controls_on_again")


@pytest.mark.parametrize(
    ("tail", "commands"),
    [
        ("Set ControlMode=Off\nSolve", ["Set ControlMode=Static"]),
        ("Solve", ["Set ControlMode=Off", "Set LoadMult=0.1"]),
        (EXTRAS["EnergyMeter.m"], ["Solve", "AllocateLoads"]),
        ("New Fault.f bus1=b r=30\nLoad.b.kw=200", ["Disable Fault.f"]),
    ],
)
def test_a_scenarios_commands_continue_the_script(world_of, tail, commands):
    assert_ends_like(world_of(FEEDER + tail, *commands), "\n".join([FEEDER + tail, *commands]))


def test_a_scenarios_commands_have_notes_and_places(world_of):
    notes = world_of(FEEDER, "Clear", "Show voltages", "New Monitor.m Line.one").notes
    own = [note.rpartition(": ")[2] for note in notes if note.startswith("In feeder.commands: Left out")]
    assert own == ["show.", "monitor.", "clear, and the commands before it."]
    with pytest.raises(FeederError, match=r"^feeder\.commands:2: .*lots"):
        world_of(FEEDER, "Solve", "Load.a.kw=lots")


def test_a_fault_that_is_never_cleared_is_left_out_alone(world_of):
    world = world_of(
        FEEDER + "Solve\nNew Fault.f bus1=b\n~ phases=3\nSolve\nLoad.b.kw=900\nSolve mode=harmonics"
    )
    assert_ends_like(world, FEEDER + "Solve\nLoad.b.kw=900")
    assert [note for note in world.notes if "Fault" in note] == [
        "Left out Fault.f, which master.dss:20 applies and nothing clears."
    ]


@pytest.mark.parametrize("state", ["discharging", "charging", "idling"])
def test_storage_as_an_admittance(world_of, state):
    text = FEEDER + "New Storage.e bus1=b kv=12.47 kwrated=900 kva=900 kwhrated=9000 %stored=50\n"
    text += f"~ %charge=40 %discharge=40 state={state}\nSet LoadModel=Admittance"
    assert_ends_like(world_of(text), text)


@pytest.mark.parametrize("trigger", [0.5, 1.5])
def test_storage_that_follows_the_load_level(world_of, trigger):
    text = FEEDER + "New Storage.e bus1=b kv=12.47 kwrated=900 kva=900 kwhrated=9000\n"
    text += f"~ dispmode=loadlevel dischargetrigger={trigger}\nSolve"
    assert_ends_like(world_of(text), text)


@pytest.mark.parametrize("state", ["open", "close"])
@pytest.mark.parametrize("form", ["{fuse} {set}", "{fuse}\nSolve\nFuse.u.{set}", "{fuse}\n~ {set}"])
def test_a_fuses_action_sets_all_its_phases(world_of, form, state):
    fuse = "New Fuse.u Line.tie 1 ratedcurrent=999"
    world = world_of(FEEDER + form.format(fuse=fuse, set=f"Action={state}"))
    assert_ends_like(world, FEEDER + form.format(fuse=fuse, set=f"state=[{state} {state} {state}]"))


@pytest.mark.parametrize("own", ["", "New GrowthShape.g npts=1 year=[1] mult=[1.1]\nLoad.a.growth=g"])
def test_loads_grow_with_the_year(world_of, own):
    text = f"{FEEDER}{own}\nSet Year=5 %Growth=3"
    world = world_of(text)
    assert_ends_like(world, text)
    assert world.network.loads.kw[1] == pytest.approx(1500 * 1.03**4)
    assert (world.network.loads.kw[0] == pytest.approx(1500 * 1.03**4)) == (not own)
    assert any("Year=5" in note for note in world.notes)


def test_a_state_that_is_not_rebuilt_gets_a_note(world_of, monkeypatch):
    text = FEEDER + "Set mode=daily number=18\nSolve\nSet ControlMode=Off"
    monkeypatch.setattr(rehearsal, "moved", lambda before, after: [])
    assert any("differs" in note for note in world_of(text).notes)


def test_no_engine_repeats_a_time_series(world_of):
    text = FEEDER + "Set mode=yearly number=42\nSolve\nSet ControlMode=Off"
    world = world_of(text)
    assert_ends_like(world, text)
    assert "Solve" not in world.circuit.script.commands


def test_only_the_end_of_a_long_time_series_is_solved(world_of, monkeypatch):
    monkeypatch.setattr(rehearsal, "MAX_NODE_STEPS", 5000)
    series = FEEDER + "Set mode=yearly number={}\nSolve\nSet ControlMode=Off"
    world = world_of(series.format(24 * 10**7 + 18))
    assert_ends_like(world, series.format(24 * 3 + 18))
    assert any("last 100 of the 240,000,018 steps" in note for note in world.notes)
