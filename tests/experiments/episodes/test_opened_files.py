import hashlib
import json
import sys

import numpy as np
import pytest

from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.experiments.benchmark import schedule
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.episodes.opened_files import changes, current_checksums
from feedergym.experiments.reporting import plots

HEAD = """
import functools, glob, os
from pathlib import Path
import numpy as np
HERE = Path(__file__).parent
def act(observation, share): return np.tile([0.0, float(share)], (len(observation), 1))
"""
MOMENTS = {
    "import": "share = {}\ndef policy(o): return act(o, share)",
    "construction": "class policy:\n def __init__(s): s.x = {}\n def __call__(s, o): return act(o, s.x)",
    "first step": "@functools.cache\ndef share(): return {}\ndef policy(o): return act(o, share())",
    "later step": "seen = []\ndef policy(o):\n seen.append(o)\n return act(o, {} if len(seen) > 2 else 0)",
}
READERS = {
    "open('w.txt').read()": "./w.txt",
    "(HERE / 'w.txt').read_text()": "w.txt",
    "np.loadtxt(HERE / 'w.txt')": "w.txt",
    "np.fromfile('w.txt', sep=' ')[0]": "./w.txt",
    "bytes(np.memmap('w.txt'))": "./w.txt",
}


def write(project, moment, expression, share="0.25"):
    (project / "net.py").write_text(HEAD + MOMENTS[moment].format(expression))
    (project / "w.txt").write_text(share)


def files_read(name="net.py:policy"):
    entrant = find_controller(name)
    policy = entrant(None)
    for _ in range(3):
        policy(np.zeros((2, 5)))
    return entrant.files_read()["opened_files"]


def benchmark(project, seeds, processes=0, names=("net:policy",), **options):
    plan = schedule.Schedule([find_controller(name) for name in names], range(seeds), "test")
    plan.add(load_scenario("lane.toml", split="test"))
    return schedule.run_benchmark(project / "out", plan, processes, **options)


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("reader", READERS)
def test_a_file_is_noted_however_and_whenever_it_is_read(project, moment, reader):
    write(project, moment, reader)
    assert files_read() == {READERS[reader]: hashlib.sha256(b"0.25").hexdigest()}


@pytest.mark.parametrize("moment", ["import", "construction", "first step"])
def test_a_file_that_a_package_reads_unseen_is_noted(project, moment):
    (packages := project / "site-packages").mkdir()
    (packages / "native_loader.py").write_text("def load(*paths): return 0.25")
    sys.path.append(str(packages))
    write(project, moment, "__import__('native_loader').load('w' + '.txt', 'cpu')")
    assert list(files_read()) == ["./w.txt"]


def test_an_installed_controller_is_known_by_its_own_package(project):
    (package := project / "site-packages" / "installed_net").mkdir(parents=True)
    (package / "__init__.py").write_text(HEAD + MOMENTS["import"].format("np.loadtxt(HERE / 'w.txt')"))
    (package / "w.txt").write_text("0.25")
    sys.path.append(str(package.parent))
    assert [name.rpartition("/")[2] for name in files_read("installed_net:policy")] == [
        "__init__.py",
        "w.txt",
    ]


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torch_weights_and_scripts_are_noted(project):
    torch = pytest.importorskip("torch")
    torch.save(torch.tensor(0.25), "w.pt")
    torch.jit.trace(torch.nn.Identity(), torch.zeros(1)).save("script.pt")
    write(project, "first step", "(t := __import__('torch')).jit.load('script.pt')(t.load(HERE / 'w.pt'))")
    assert set(files_read()) == {"w.pt", "./script.pt"}


def test_what_the_controller_writes_is_no_input(project):
    (project / "log.txt").write_text("earlier")
    write(project, "first step", "open('log.txt').read().count('?') * open('log.txt', 'a').write('x')")
    assert files_read() == {}


@pytest.mark.parametrize(
    ("expression", "file", "line"),
    [
        ("os.path.exists('new.txt')", "new.txt", "new.txt, which the controller reads, has appeared"),
        ("open(max(glob.glob('*.txt'))).read()", "x.txt", "*.txt, which the controller reads, has changed"),
        ("__import__('gains').CURTAILMENT", "gains.py", "gains.py, which the controller reads, has changed"),
    ],
)
def test_other_ways_to_depend_on_a_file(project, expression, file, line):
    write(project, "first step", expression)
    recorded = files_read()
    assert files_read() == recorded
    (project / "unrelated.csv").write_text("1")
    assert changes(recorded, current_checksums(recorded, project)) == []
    (project / file).write_text("0.5")
    assert changes(recorded, current_checksums(recorded, project)) == [line]


def test_run_and_rerun_tell_of_new_weights(project, feedergym, monkeypatch):
    monkeypatch.setattr(plots, "image", lambda figure, kind="png": b"")
    write(project, "first step", "np.loadtxt('w.txt')")
    command = "run lane.toml --controller net.py:policy --out one"
    feedergym(command)
    (project / "w.txt").write_text("0.25")
    assert "already holds this run" in feedergym(command)
    assert "identical" in feedergym("rerun one")
    (project / "w.txt").write_text("0.75")
    assert "w.txt, which the controller reads, has changed" in feedergym(command, status=1)
    printed = feedergym("rerun one", status=1)
    assert "w.txt, which the controller reads, has changed" in printed
    assert "The results differ" in printed
    feedergym(f"{command} --overwrite")
    assert json.loads((project / "one/metrics.json").read_text())["curtailed_fraction"] == pytest.approx(0.75)


def test_a_benchmark_refuses_new_weights_though_a_worker_read_them_once(project):
    write(project, "first step", "np.loadtxt(HERE / 'w.txt')")
    assert benchmark(project, 2, processes=1) == 2
    assert [list(cell.opened_files) for cell in schedule.read_cells(project / "out")] == [["w.txt"]] * 2
    assert benchmark(project, 3) == 1
    (project / "w.txt").write_text("0.75")
    with pytest.raises(InputError, match=r"net:policy: w\.txt, which the controller reads, has changed"):
        benchmark(project, 3)


def test_each_controller_of_a_module_answers_for_its_own_files(project):
    write(project, "first step", "np.loadtxt('w.txt')")
    (project / "net.py").write_text((project / "net.py").read_text() + "\ndef plain(o): return act(o, 0)")
    benchmark(project, 1, names=["net:policy", "net:plain"])
    (project / "w.txt").write_text("0.75")
    assert benchmark(project, 2, names=["net:plain"]) == 1


def test_weights_that_change_during_a_benchmark_are_refused(project):
    write(project, "construction", "np.loadtxt('w.txt')")
    with pytest.raises(InputError, match="has changed between episodes"):
        benchmark(project, 2, progress=lambda done, _: (project / "w.txt").write_text(f"0.{done}"))
