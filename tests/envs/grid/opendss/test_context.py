import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.script import Script


def chain(lines, hertz=60):
    commands = [f"Set DefaultBaseFrequency={hertz}", "New Circuit.chain bus1=b0 basekv=12.47"]
    for i in range(lines):
        commands += [
            f"New Line.l{i} bus1=b{i} bus2=b{i + 1} length=0.01",
            f"New Load.l{i} bus1=b{i + 1} kw=1",
        ]
    return Script("chain", tuple(commands))


def volts(script):
    dss = context.acquire()
    try:
        context.run(dss, script)
        dss.Solution.Solve()
        return list(dss.Circuit.AllBusVolts())
    finally:
        context.release(dss)


def test_an_error_names_its_command():
    script = Script("feeder", ("New Circuit.a", "New Load.x kw=lots"), ("a.dss:1", "b.dss:7"))
    with pytest.raises(FeederError, match=r"^b\.dss:7: .*kw=lots"):
        volts(script)
    with pytest.raises(FeederError, match=r"^chain, command 5: .*colour"):
        volts(chain(1).extended("New Line.x colour=red"))


def test_a_large_script_is_built_as_opendss_builds_it():
    script = chain(2600)
    with pytest.raises(FeederError, match="Duplicate"):
        volts(script.extended("New LOAD.l7 bus1=b1"))
    dss = context.acquire()
    context.run(dss, script)
    assert not dss.Settings.AllowDuplicates()
    dss.Text.Commands(["Clear", *script.commands, "Solve"])
    assert volts(script) == list(dss.Circuit.AllBusVolts())
    context.release(dss)


def test_a_reused_engine_carries_nothing_over():
    changes = {
        **dict.fromkeys(["DefaultBaseFrequency", "LoadMult", "MaxIterations", "DaisySize"], "50"),
        **dict.fromkeys(["SeasonRating", "EventLogDefault", "ShowExport", "LongLineCorrection"], "yes"),
        "EarthModel": "Carson",
        "ControlMode": "off",
    }

    def state(dss):
        dss.Text.Command("New Circuit.a")
        answers = [dss.Settings.IterateDisabled(), dss.Circuit.AllElementNames()]
        for command in ["var", *(f"Get {option}" for option in changes)]:
            dss.Text.Command(command)
            answers.append(dss.Text.Result())
        return answers

    dss = context.acquire()
    before = state(dss)
    dss.Text.Commands(["var @x=1", "New Load.a", *(f"Set {key}={value}" for key, value in changes.items())])
    dss.Settings.IterateDisabled(True)
    context.release(dss)
    assert context.acquire() is dss
    assert state(dss) == before
    context.release(dss)


def test_an_engine_released_twice_is_lent_once():
    dss = context.acquire()
    context.release(dss)
    context.release(dss)
    first, second = context.acquire(), context.acquire()
    assert first is not second
    context.release(first)
    context.release(second)


def test_threads_do_not_affect_each_other():
    scripts = [chain(40 + i, hertz) for i in range(4) for hertz in (50, 60)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(volts, scripts * 5)) == [volts(script) for script in scripts] * 5


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_has_engines_of_its_own():
    expected = volts(chain(5))
    child = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(volts(chain(5)) != expected))
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert volts(chain(5)) == expected


def test_first_use_in_threads_leaves_the_working_directory_alone(tmp_path):
    program = """
import os, opendssdirect
from concurrent.futures import ThreadPoolExecutor
from feedergym.envs.grid import context
from feedergym.envs.grid.script import Script
os.chdir("inner")
with ThreadPoolExecutor(4) as pool:
    scripts = [Script("a", ("New Circuit.a", "Solve"))] * 8
    list(pool.map(lambda script: context.run(context.acquire(), script), scripts))
assert os.path.basename(os.getcwd()) == "inner"
"""
    (tmp_path / "inner").mkdir()
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, timeout=120)
    assert list(tmp_path.rglob("*")) == [tmp_path / "inner"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_memory_is_flat():
    def resident_mb(cycles):
        for _ in range(cycles):
            volts(script)
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6

    script = chain(20)
    warm = resident_mb(10)
    assert resident_mb(200) - warm < 5
