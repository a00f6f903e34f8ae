import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.extraction.feeder import load_feeder
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.parsing.pending_script import PendingScript
from feedergym.envs.grid.parsing.reader import parse_commands, read_script

FEEDER = """\
Clear
New Circuit.tiny basekv=12.47 pu=1.0
New Transformer.reg buses=(sourcebus, head) kvs=(12.47, 12.47) kvas=(9000, 9000) xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=125 band=1 ptratio=60
New Line.trunk bus1=head bus2=end length=4 units=km
~ r1=0.3 x1=0.4
New Load.town bus1=end kv=12.47 kw=2000 pf=0.9
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture
def dss():
    engine = context.acquire()
    yield engine
    context.release(engine)


@pytest.fixture
def write(tmp_path):
    def write(content, name="master.dss"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def solved(dss):
    dss.Text.Command("Set maxiterations=100 maxcontroliter=100 tolerance=1e-9")
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def ours(dss, path):
    context.run(dss, read_script(path))
    return solved(dss)


def plain(dss, path):
    dss.Text.Commands(["Clear", "Set DefaultBaseFrequency=60", f'Redirect "{path}"'])
    return solved(dss)


def same(voltages):
    return pytest.approx(voltages, abs=1e-7)


def query(dss, what):
    dss.Text.Command(f"? {what}")
    return [float(x) for x in dss.Text.Result().strip("[] ").replace(",", " ").split()]


@pytest.mark.parametrize(
    "tail",
    [
        "/* a block\nEdit Load.town kw=1\nends */\n// kw=2\nLoad.town.kw=900 ! kw=3\n",
        "Edit Load.town\nmore kw = 700, pf=0.8\nm kw=(700 2 *) // RPN\nkvar=50\n",
        "var @kw=1500 @who=town\nvar @twice=@kw\nEdit Load.town kw=@twice\n"
        'New "Load.b" bus1=end kw={@kw 3 /}\n',
        "New object=Load.b 3 end 12.47 400\ntown.kw=100\ncalcv\nset loadm=0.5\n",
        "Select Load.town\n~ kw=10\nBatchEdit Load..* pf=1\n",
        "New Generator.g bus1=end debugtrace=no kw=900\nNew Load.b bus1=end kw=50\nDisable Load.b\n",
        "Solve\nSet ControlMode=off\nSet LoadMult=0.2\n",
        "New EnergyMeter.m Line.trunk 1 peakcurrent=(50 50 50)\nLoad.town.xfkva=900\nSolve\nAllocateLoads\n",
        "New Line.stub bus1=end bus2=idle\nNew EnergyMeter.m Line.trunk 1\ncalcv\nSolve\nReduce\n",
        "MakeBusList\nSetkVBase bus=end kvll=13.2\n",
    ],
)
def test_language_means_what_it_does_to_opendss(dss, write, tail):
    path = write(FEEDER + tail)
    assert ours(dss, path) == same(plain(dss, path))


def test_folders_follow_compile_redirect_and_cd(dss, write):
    write(FEEDER, "model/feeder.dss")
    write("Load.town.kw=500\nRedirect deeper/b.dss\nRedirect c.dss", "model/a.dss")
    write("Load.town.pf=0.8", "model/deeper/b.dss")
    write("Line.trunk.length=9", "model/c.dss")
    write("Line.trunk.length=1", "model/deeper/c.dss")
    write("Load.town.kv=13", "other/d.dss")
    path = write("Compile (model/feeder.dss)\nRedirect a.dss\ncd ../other\nRedirect d\n")
    expected = write(FEEDER + "Load.town.kw=500 pf=0.8 kv=13\nLine.trunk.length=9", "flat.dss")
    assert ours(dss, path) == same(plain(dss, expected))
    assert "model/deeper/b.dss" in read_script(path).checksums


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_files_from_windows(write, encoding, newline):
    expected = read_script(write(FEEDER, "clean.dss")).commands
    write(f"! café … 20°\n{FEEDER}\x1a".replace("\n", newline).encode(encoding), "Réseau Nord/Feeder.DSS")
    path = write('Redirect ".\\RÉSEAU nord\\feeder.dss"'.encode(encoding))
    assert read_script(path).commands == expected


def test_a_file_name_in_another_code_page(write):
    write(FEEDER, "Линия.dss")
    assert read_script(write("Redirect Линия.dss".encode("cp1251"))).commands


def test_nothing_is_written_opened_or_run(dss, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write(
        FEEDER
        + """\
New Monitor.m Line.trunk 1
~ mode=1
Monitor.m.action=save
New EnergyMeter.e Line.trunk 1 zonedump
New Loadshape.s npts=2 interval=1 mult=(1 2) act=dblsave
New Loadshape.t 2 1 (1 2) qmult=(1 1) action=normalize
~ action=s
New TShape.t npts=1 temp=(20) action=d
RegControl.reg.debugt=yes
New Generator.g bus1=end kv=12.47 kw=0 model=6 usermodel=absent shaftdata=(a=1) debugtrace=y
Set recorder=yes tracecontrol=yes demand=true log=yes querylog=yes editor=absent datapath=reports
Solve
AllocateLoads
Show voltages
Export voltages
Save circuit
Dump
Plot profile
Help
FileEdit master.dss
DOScmd echo > ran.txt
Set mode=yearly number=24
Solve
CloseDI
Solve mode=harmonics
Solve mode=autoadd
Solve mode=dynamic
Solve mode=ld1
Reset
"""
    )
    script = read_script(path)
    context.run(dss, script)
    assert solved(dss) == same(plain(dss, write(FEEDER)))
    assert list(tmp_path.iterdir()) == [path]
    assert Path.cwd() == tmp_path
    assert not any(
        word in " ".join(script.commands).lower() for word in ("doscmd", "absent", "harmonic", "monitor")
    )
    assert len(script.notes) < 8
    assert all(
        word in " ".join(script.notes) for word in ("show", "monitor", "debugtrace", "usermodel", "recorder")
    )


def test_the_last_circuit_is_used(dss, write):
    write(FEEDER.replace("Clear\n", ""), "feeder.dss")
    text = (
        "Set DefaultBaseFrequency=50\nCompile feeder.dss\nLoad.town.kw=1\nSolve\n{}Compile feeder.dss\nClear"
    )
    for between in ("Clear\n", ""):
        script = read_script(write(text.format(between)))
        context.run(dss, script)
        assert (query(dss, "Load.town.kw"), dss.Solution.Frequency()) == ([2000], 50)
        assert "2 times" in script.notes[0]


@pytest.mark.parametrize("name", ["level{}.dss", "@next"])
def test_a_tree_of_redirects_is_refused_before_it_is_read(write, monkeypatch, name):
    write("Load.town.kw=1\n" * 50, "level9.dss")
    for level in range(9):
        write(f"var @next=level{level + 1}.dss\nRedirect {name.format(level + 1)}\n" * 9, f"level{level}.dss")
    monkeypatch.delattr(PendingScript, "add")
    with pytest.raises(FeederError, match="over the limit of 20,000,000 lines"):
        read_script(write(FEEDER + "Redirect level0.dss"))


def test_what_older_and_windows_releases_accept(dss, write):
    tail = "New Load.Town kw=7\nNew PVSystem.pv bus1=end kva=9 kvarlimit=4\n"
    tail += "New InvControl.i VV_RefReactivePower=VARMAX"
    context.run(dss, read_script(write(FEEDER + tail)))
    assert dss.Loads.Count() == 1
    assert query(dss, "Load.town.kw") + query(dss, "PVSystem.pv.kvarmax") == [7, 4]


@pytest.mark.parametrize(
    ("definition", "arrays"),
    [
        ("Loadshape.s npts=3 interval=1 mult=(file=one.csv) action=normalize", ["mult"]),
        ("Loadshape.s npts=9 interval=1 mult = [File=one.csv]", ["npts", "mult"]),
        (
            "Loadshape.s 3 1 (file=titled.csv, col=2, header=yes) qmult=(file=three.csv column=3)",
            ["mult", "qmult"],
        ),
        ("Loadshape.s npts=4 interval=1 csvfile=one.csv", ["mult"]),
        ("Loadshape.s npts=4\n~ interval=0\n~ csv=three.csv", ["hour", "mult"]),
        ("Loadshape.s npts=4 minterval=1 pqcsvfile=three.csv", ["mult", "qmult"]),
        ("Loadshape.s npts=4 interval=1 sngfile=x.sng", ["mult"]),
        ("Loadshape.s npts=2 interval=0 dblfile=x.dbl", ["hour", "mult"]),
        ("Loadshape.s npts=4 mult=(sngfile=x.sng) qmult=(dbl=x.dbl)", ["mult", "qmult"]),
        ("TShape.s npts=4 interval=1 csvfile=one.csv", ["temp"]),
        ("PriceShape.s npts=4 interval=1 price=(file=one.csv)", ["price"]),
        ("XYCurve.s npts=4 csvfile=three.csv", ["xarray", "yarray"]),
        ("Spectrum.s numharm=4 csvfile=three.csv", ["harmonic", "%mag", "angle"]),
    ],
)
def test_data_files_are_inlined(dss, write, definition, arrays):
    rows = "1,0.5,7\n3, 0.25, 8\n5\t0.75\t9\n7 2 6\n"
    data = [
        write("0.5\n0.25\n2\n4\n", "one.csv"),
        write(rows, "three.csv"),
        write("h,p,q\n" + rows, "titled.csv"),
        write(np.array([0.1, 0.2, 0.3, 0.4], "<f4").tobytes(), "x.sng"),
        write(np.array([1.0, 0.7, 2.0, 0.9], "<f8").tobytes(), "x.dbl"),
    ]
    path = write(f"{FEEDER}New {definition}\n")
    names = [f"{definition.split()[0]}.{array}" for array in arrays]
    plain(dss, path)
    expected = [query(dss, name) for name in names]
    script = pickle.loads(pickle.dumps(read_script(path)))
    for file in data:
        file.unlink()
    context.run(dss, script)
    for name, values in zip(names, expected, strict=True):
        assert any(values)
        assert query(dss, name) == pytest.approx(values, rel=1e-6)


def test_a_gap_in_data_is_reported(write):
    write("1\n\n3\n\n", "gap.csv")
    script = read_script(write(FEEDER + "New Loadshape.s mult=(file=gap.csv)"))
    assert script.commands[-1].endswith("npts=3 mult=[1 0 3]")
    assert "gap.csv" in script.notes[0]


def test_coordinates(write):
    write("bus,x,y\n// note\nHead, 1, 2\nend\t3\t4\nbad,,\nsemi;1,5;2,5\n", "xy.csv")
    script = read_script(write(FEEDER + "BusCoords XY.csv\nSetBusXY bus=a y=6 x=5\nBusCoords gone.csv"))
    assert script.coordinates == {"head": (1, 2), "end": (3, 4), "semi": (1.5, 2.5), "a": (5, 6)}
    assert "gone.csv" in script.notes[0]

    write("head 60 10\nend 60.01 10.02\n", "degrees.txt")
    positions = read_script(write(FEEDER + "LatLongCoords degrees.txt")).coordinates
    assert np.subtract(positions["end"], positions["head"]) == pytest.approx([1112, 1112], rel=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Redirect gone.dss", 'cannot find "gone.dss"'),
        ("Redirect", "name is missing"),
        ("Redirect folder", "is a folder"),
        ("Redirect binary.dss", "not a text file"),
        ("Redirect MASTER.dss", "loop: master.dss -> inner.dss -> master.dss"),
        ("Nwe Line.x", "Did you mean 'new'"),
        ("New Lien.x", "Did you mean 'line'"),
        ("New", "needs an element"),
        ("Load.town.kw=@result", "@result has no value"),
        ("Set voltagebasis=[1]", "Did you mean 'voltagebases'"),
        ("New Load.x bus1=end kilowatts=3", "kilowatts"),
        ("New Load.x bus1=end kw=lots", "lots"),
        ("New Line.x bus1=a bus2=b linecode=absent", "absent"),
        ("Load.twon.kw=3", "twon"),
        ("New Loadshape.x npts=2 mult=(file=gone.csv)", "gone.csv"),
        ("New Loadshape.x npts=2 mult=(file=words.csv)", "words.csv:2 has 'n/a'"),
        ("New Loadshape.x npts=2 mult=(file=words.csv col=2)", "words.csv:1 has no column 2"),
        pytest.param(
            r'Compile "C:\Models\a.dss"',
            "absolute Windows path",
            marks=pytest.mark.skipif(os.name == "nt", reason="such a path is ordinary on Windows"),
        ),
    ],
)
def test_errors_give_file_and_line(dss, write, line, message):
    write("", "folder/empty")
    write(bytes(range(256)), "binary.dss")
    write("1\nn/a\n", "words.csv")
    write(f"! first\n\n{line}\n", "inner.dss")
    with pytest.raises(FeederError, match=r"^inner\.dss:3: ") as caught:
        context.run(dss, read_script(write(FEEDER + "Redirect inner.dss")))
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_master_that_is_no_model(write, tmp_path):
    for path, message in [
        (write("! empty"), "no circuit"),
        (tmp_path, "folder"),
        (tmp_path / "x", "cannot find"),
    ]:
        with pytest.raises(FeederError, match=message):
            read_script(path)


def test_commands_from_a_scenario(write, tmp_path):
    write("Load.town.kw=5", "more.dss")
    script = parse_commands(["Show voltages", "Disable Load.a\nRedirect more.dss"], "commands", tmp_path)
    assert script.commands == ("Disable load.a", "load.town.kw=5")
    assert script.origins == ("commands:2", "more.dss:1")
    with pytest.raises(FeederError, match="commands:1: there is no folder"):
        parse_commands(["Redirect more.dss"], "commands", None)


PUBLIC_SCRIPTS = {
    "IEEETestCases/13Bus": "IEEE13Nodeckt.dss",
    "IEEETestCases/34Bus": "ieee34Mod1.dss ieee34Mod2.dss Run_IEEE34Mod1.dss Run_IEEE34Mod2.dss",
    "IEEETestCases/37Bus": "ieee37.dss",
    "IEEETestCases/123Bus": "IEEE123Master.dss IEEE123Switches.dss Run_IEEE123Bus.DSS RevRegTest.dss "
    "SolarRamp.DSS P174_Run_SolarRamp.DSS P174_Run_VoltageProfile.DSS",
    "IEEETestCases/8500-Node": "Master.dss Master-unbal.dss Run_8500Node.dss Run_8500Node_Unbal.dss "
    "Run_RecloserSiting.DSS P174_Run_360kW_PV.DSS P174_Run_Voltage_Profile.DSS",
    "IEEETestCases/LVTestCase": "Master.dss",
    "EPRITestCircuits/ckt5": "Master_ckt5.dss Run_ckt5.dss Run_Master_ckt5.dss Run_Master_ckt5-7proc.dss",
    "EPRITestCircuits/ckt24": "master_ckt24.dss Run_Ckt24.dss",
}
REPORTS = ("show", "plot", "export", "help", "fileedit", "summary")


def copy_for_plain_opendss(source, target):
    """Copy a model's folder, adding the spellings of file names that only Windows forgives."""
    shutil.copytree(source, target, copy_function=shutil.copyfile)
    target.chmod(0o700)
    for file in [*target.iterdir(), *source.parent.glob("*.DSS")]:
        copy = (target if file.parent == target else target.parent) / file.name
        for name in (copy, copy.with_name(copy.name.lower())):
            if not name.exists() and file.is_file():
                shutil.copyfile(file, name)


def shortened(path):
    """A script's lines without reports, and with short time series, up to any parallel study."""
    lines = []
    for line in path.read_text("latin-1").splitlines():
        words = line.lower().split("!")[0].strip()
        if words.startswith(("clone", "wait")):
            break
        if words.startswith("solve"):
            lines += ["Set " + words[5:], "Set number=3", "Solve"]
        elif not words.startswith((*REPORTS, "set totaltime", "set cpu", "set parallel")):
            lines.append(line)
    return "\n".join(lines)


@pytest.mark.parametrize(
    "name", [f"{folder}/{file}" for folder, files in PUBLIC_SCRIPTS.items() for file in files.split()]
)
def test_public_scripts_give_opendss_voltages(dss, public_data, tmp_path, name):
    path = public_data / "Version8/Distrib" / name
    if not path.exists():
        pytest.skip("needs the run scripts: run `feedergym fetch` without names")
    copy_for_plain_opendss(path.parent, tmp_path / "model")
    reference = tmp_path / "model/reference.dss"
    reference.write_text(shortened(path), "latin-1")
    feeder = load_feeder(read_script(reference))
    dss.Text.Commands(["Clear", "Set DefaultBaseFrequency=60", f'Redirect "{reference}"'])
    if dss.Solution.Mode():
        dss.Text.Command("Set mode=snapshot")
    dss.Text.Commands(["Disable PVSystem.*", "Disable Fuse.*"])
    nodes = feeder.network.nodes
    ours = dict(zip(nodes.names, np.abs(nodes.phasor_v) / nodes.base_v, strict=True))
    reverses = any("Reversible" in note for note in feeder.script.notes)
    assert reverses == ("RevReg" in name)
    assert ours == pytest.approx(solved(dss), abs=0.04 if reverses else 2e-5)
    assert read_script(path).commands
