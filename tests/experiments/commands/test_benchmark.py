import errno
import json
import os
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.experiments.benchmark import schedule, workers
from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.cli import app
from feedergym.experiments.episodes.find_controller import built_in_controllers, find_controller
from feedergym.experiments.reporting import plots


@pytest.fixture
def quick(monkeypatch):
    """Cells run in this process, and figures are not rendered."""
    monkeypatch.setattr(schedule, "run_jobs", lambda function, jobs, *_: workers.run_jobs(function, jobs, 0))
    monkeypatch.setattr(plots, "image", lambda figure, kind="png": b"")


def finished(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("cells/*/*/*/metrics.json")}


def plan_of(controllers, seeds):
    plan = schedule.Schedule([find_controller(name) for name in controllers], range(seeds), "test")
    plan.add(load_scenario("lane.toml", split="test"))
    return plan


def table(folder):
    return Results(folder).csv(["lane"])


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_failing_cells_do_not_sink_the_rest_and_names_stay_text(project, feedergym, read_rows):
    name, file = "=1+1 <script>x</script> $\\oops$ [/red] |", "@$_^$ [b]<i>.py"
    scenario = project / "weak.toml"
    scenario.write_text(f"name = '{name}'\n{scenario.read_text()}")
    (project / file).write_text("from mine import steady")
    controllers = f"mine:raises,mine:dies,mine:collapse,{file}:steady,none"
    printed = feedergym(
        "benchmark weak.toml --seeds 1 --jobs 1 --out out --controllers", controllers, status=1
    )
    assert name in printed
    rows = read_rows(project / "out" / "results.csv")
    assert [row["status"] for row in rows] == ["error", "error", "diverged", "ok", "ok"]
    assert "exit status 7" in rows[1]["failure"]
    assert (rows[3]["scenario"], rows[3]["controller"]) == (f"'{name}", f"'{file}:steady")
    page = Page(project / "out" / "report.html")
    assert name in page.text
    assert 'raise ZeroDivisionError("<script>alert(1)</script>")' in page.text
    assert not {"script", "i"} & page.tags
    assert all(source.startswith(("data:", "#")) for source in page.sources)
    for text in (project / "out" / "leaderboard.md").read_text("utf-8"), Results(project / "out").markdown():
        assert "script" in text and "<script>" not in text
    assert Results(project / "out").estimate(name, "mine:collapse", "violation_pu_s") is None


def test_a_folder_grows_and_its_cells_are_runs(project, feedergym, quick, read_rows):
    out = project / "out"
    feedergym("benchmark lane.toml --controllers mine:steady --seeds 1 --out out")
    first = finished(out)
    feedergym("benchmark lane.toml --controllers mine:steady,coordinated,oracle --seeds 2 --out out")
    assert first.items() < finished(out).items()
    rows = {(row["controller"], row["seed"]): row for row in read_rows(out / "results.csv")}
    assert len(rows) == 6
    gap = 0.25 - float(rows["oracle", "1"]["curtailed_fraction"])
    assert float(rows["mine:steady", "1"]["oracle_gap"]) == pytest.approx(gap)
    differences = [
        float(rows["mine:steady", s]["return"]) - float(rows["coordinated", s]["return"]) for s in "01"
    ]
    paired = Results(out).difference("lane", "mine:steady", "return")
    assert paired == pytest.approx((sum(differences) / 2, min(differences), max(differences), 2))

    feedergym("run lane.toml --seed 1 --out one")
    assert (
        float(rows["coordinated", "1"]["return"])
        == json.loads((project / "one/metrics.json").read_text())["return"]
    )
    assert "identical in 6 of 6" in feedergym("rerun out")
    assert "identical in 1 of 1" in feedergym("rerun out/cells/lane/coordinated/seed-1")
    assert "different sets of seeds" in feedergym(
        "benchmark lane.toml --controllers none --seeds 1 --out out"
    )


def test_sweeps_and_variants(project, feedergym, quick, read_rows):
    (project / "lane.toml").write_text(
        (project / "lane.toml").read_text() + "communication.node_delay_s = 0.5"
    )
    feedergym("benchmark lane.toml --controllers q --seeds 1 --stress --variants noise --out out")
    plain = read_rows(project / "out" / "results.csv")
    assert [row["scenario"] for row in plain] == ["lane", "lane+noise"]
    swept = read_rows(project / "out" / "degradation.csv")
    delayed, lossy = (
        [plain[0], *(row for row in swept if row["stress"] == kind)] for kind in ("delay", "loss")
    )
    assert [row["level"] for row in swept] == ["3", "10", "30", "0.2", "0.5", "0.8"]
    assert float(delayed[-1]["violation_pu_s"]) > float(delayed[0]["violation_pu_s"])
    messages = [int(row["messages"]) for row in lossy]
    assert messages == sorted(set(messages), reverse=True)
    assert (project / "out" / "figures" / "lane-degradation.png").exists()


@pytest.mark.parametrize(
    ("options", "edit", "message"),
    [
        ("lane.toml --steps 9", None, "lane: steps was 20, now 9"),
        ("weak.toml --split train", None, "split was 'test', now 'train'"),
        ("lane.toml --engine batched", None, "engine was 'opendss'"),
        ("lane.toml", "lane.dss", "checksums.lane.dss"),
        ("lane.toml", "gains.py", "mine:steady: checksums.gains.py"),
    ],
)
def test_other_settings_are_refused(project, feedergym, options, edit, message):
    schedule.run_benchmark(project / "out", plan_of(["mine:steady"], 1), 0)
    before = finished(project / "out")
    if edit:
        (project / edit).write_text((project / edit).read_text() + "\n")
    assert message in feedergym(f"benchmark {options} --controllers mine:steady --out out", status=1)
    assert finished(project / "out") == before


def test_a_mended_controller_is_tried_again(project):
    schedule.run_benchmark(project / "out", plan_of(["mine:raises"], 1), 0)
    (project / "mine.py").write_text((project / "mine.py").read_text() + "raises = steady\n")
    assert schedule.run_benchmark(project / "out", plan_of(["mine:raises"], 1), 0) == 1
    assert len(finished(project / "out")) == 1
    assert not list((project / "out").rglob("traceback.txt"))


def test_a_full_disk_stops_clearly_and_resumes(project, feedergym, quick, monkeypatch):
    def fsync(_):
        if len(finished(project / "out")) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    command = "benchmark lane.toml --controllers q --seeds 3 --out out"
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "The disk is full" in feedergym(command, status=1)
    assert not list((project / "out").rglob("*.partial"))
    assert "2 of the 3 episodes were already" in feedergym(command)


@pytest.mark.slow
def test_a_second_process_is_refused_and_a_killed_benchmark_resumes(project, feedergym, quick):
    command, out = (
        "benchmark lane.toml --controllers mine:slow --seeds 12 --jobs 2 --out out",
        project / "out",
    )
    process = psutil.Popen([sys.executable, "-m", "feedergym.experiments", *command.split()])
    try:
        wait_until(lambda: len(finished(out)) >= 2 or process.poll() is not None)
        process.suspend()
        children = process.children()
        assert "Another feedergym command" in feedergym(command, status=1)
    finally:
        process.kill()
        process.wait()

    def alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_until(lambda: not any(map(alive, children)))
    before = finished(out)
    assert children
    assert 2 <= len(before) < 12
    feedergym(command)
    assert before.items() < finished(out).items()
    schedule.run_benchmark(project / "whole", plan_of(["mine:slow"], 12), 0)
    assert table(out) == table(project / "whole")


@pytest.fixture
def scheduler(tmp_path_factory):
    """A scheduler and two workers on the loopback address, in a folder of their own and without our data."""
    folder = tmp_path_factory.mktemp("dask")
    file, processes = folder / "scheduler.json", []
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    environment = {key: value for key, value in os.environ.items() if key != "FEEDERGYM_DATA"}

    def start(*words):
        command = [sys.executable, "-m", "dask", *words, *local, "--scheduler-file", file]
        processes.append(psutil.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", folder)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        yield json.loads(file.read_text())["address"], processes
    finally:
        for process in processes:
            if process.poll() is None:
                process.kill()
            process.wait()


@pytest.mark.slow
def test_dask_equals_a_local_run_though_a_worker_is_killed(project, scheduler):
    from distributed import Client

    address, processes = scheduler
    plan = plan_of(["coordinated", "mine:slow"], 6)
    schedule.run_benchmark(project / "local", plan, 0)
    for name in "lane.dss", "lane.toml", "mine.py", "gains.py":
        (project / name).unlink()
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    listeners = [c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    assert set(listeners) == {"127.0.0.1"}

    def kill_midway(done, total):
        if done == 4:
            assert processes[1].children()
            processes[1].kill()

    assert schedule.run_benchmark(project / "remote", plan, scheduler=address, progress=kill_midway) == 12
    assert table(project / "remote") == table(project / "local")
    assert not processes[2].children()

    weights = Path(processes[2].cwd(), "share.txt")  # The client has no such file.
    weights.write_text("0.5")
    (project / "net.py").write_text("def act(o): return 0 * o[:, :2] + float(open('share.txt').read())")
    plan.entrants, plan.seeds = [find_controller("net:act")], [0]
    assert [schedule.run_benchmark(project / "remote", plan, scheduler=address) for _ in "12"] == [1, 0]
    weights.write_text("0.7")
    with pytest.raises(InputError, match=r"share\.txt, which the controller reads, has changed"):
        schedule.run_benchmark(project / "remote", plan, scheduler=address)


def test_a_bad_scheduler_address_is_named():
    with pytest.raises(InputError, match="Cannot reach a Dask scheduler at nonsense://127"):
        list(workers.run_jobs(abs, [(1,)], scheduler="nonsense://127.0.0.1:1"))


@pytest.mark.slow
def test_the_demo_runs_twice_and_replaces_only_its_own_stale_results(project, feedergym, quick, monkeypatch):
    monkeypatch.setattr("feedergym.experiments.commands.demo._SEEDS", 1)
    printed = feedergym("demo --out out")
    assert all(name in printed for name in built_in_controllers() if "oracle" not in name)
    assert "Leaderboard" in Page(project / "out" / "report.html").text
    assert "The replay of none beside" in printed and (project / "out" / "replay.html").exists()
    before = finished(project / "out")
    feedergym("demo --out out")
    assert finished(project / "out") == before
    monkeypatch.setattr("feedergym.experiments.records.episode_record.source_digest", lambda: "edited")
    monkeypatch.setattr(
        "feedergym.experiments.episodes.find_controller.built_in_controllers", lambda: {"none": ""}
    )
    assert "Replacing the demo" in feedergym("demo --out out")
    assert len(finished(project / "out")) == 1


def test_a_cell_with_more_agents_than_it_traces_reruns_alike(tmp_path):

    scenario, out = tmp_path / "roofs.toml", tmp_path / "out"
    scenario.write_text("steps = 5\n[feeder.design]\n[solar]\ncount = 30\n")
    words = ["benchmark", str(scenario), "--controllers", "q", "--seeds", "1", "--out", str(out)]
    assert CliRunner().invoke(app, words).exit_code == 0
    result = CliRunner().invoke(app, ["rerun", str(out / "cells" / "roofs" / "q" / "seed-0")])
    assert result.exit_code == 0, result.output
