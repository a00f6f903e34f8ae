import json
import re
import shutil
from pathlib import Path

import pytest

from feedergym.envs.scenarios import load_scenario
from feedergym.experiments.benchmark import schedule
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.records.episode_record import read_record
from feedergym.experiments.replay import writer
from feedergym.experiments.replay.runs import rerun_all
from feedergym.experiments.replay.writer import replay_page
from feedergym.experiments.reporting import plots

RELEASED = Path(__file__).parents[2] / "released" / "0.1.0"


@pytest.fixture
def cells(project):
    """A benchmark of two scenarios, in which one controller is no good and one raises."""
    with (project / "mine.py").open("a") as file:
        file.write("def worse(observation): return -collapse(observation)")
    names = "mine.py:worse", "none", "coordinated", "mine.py:raises"
    plan = schedule.Schedule([find_controller(name) for name in names], [3, 10], "test")
    for name in "lane", "avenue":
        plan.add(load_scenario("lane.toml", name=name, steps=6))
    schedule.run_benchmark(project / "out", plan, processes=0)
    return project / "out"


def headings(page):
    return re.findall(r"<h[12]>([^<]*?) ?<", page.read_text(encoding="utf-8"))


def test_the_page_says_that_training_was_privileged_and_rounds_no_violation_away(project, feedergym):
    feedergym("run lane.toml --controller ppo --steps 3 --out out")
    page = replay_page(runs := rerun_all([read_record(project / "out")], lambda *_: None))
    assert "Trained with privileged information" in page
    runs[0].comparison.episode.metrics["controllable_ratio"] = 0.9997
    assert "<dd>99.9%</dd>" in replay_page(runs)


def test_a_benchmark_gives_its_first_episode_or_the_one_asked_for_or_says_what_it_has(cells, feedergym):
    assert "none beside coordinated on lane, seed 3" in feedergym("replay out")
    assert headings(cells / "replay.html") == ["lane", "none", "coordinated"]
    assert "seed 10" in feedergym(
        "replay out --scenario avenue --seed 10 --controllers mine.py:worse --out a.html"
    )
    assert headings(Path("a.html")) == ["avenue", "mine.py:worse"]
    feedergym("replay out/cells/lane/none/seed-3 --beside out/cells/lane/coordinated/seed-3")
    assert headings(cells / "cells/lane/none/seed-3/replay.html") == ["lane", "none", "coordinated"]

    before = (cells / "replay.html").read_bytes()
    shutil.rmtree(cells / "cells/lane/none/seed-3"), shutil.rmtree(cells / "cells/lane/coordinated/seed-10")
    for words, message in {
        "nowhere": "holds no episode",
        "out --scenario road": "no scenario 'road'. It has lane, avenue.",
        "out --seed 4": "no seed 4. It has 3, 10.",
        "out --controllers q": "no controller 'q'. It has mine.py:worse, none, coordinated, mine.py:raises.",
        "out --controllers none,coordinated": "no seed in common",
        "out --controllers none,q,p": "one controller or two",
        "out --controllers ,": "one controller or two",
        "out --controllers mine.py:raises": "did not finish",
        "out --beside out": "holds no record",
        "out --beside out/cells/lane/none/seed-10": "seed was 3, now 10",
        "out --out lane.toml": "must name a page",
    }.items():
        assert message in feedergym(f"replay {words}", status=1)
    assert (cells / "replay.html").read_bytes() == before


def test_two_runs_of_one_controller_are_told_apart_and_a_new_run_drops_the_old_page(
    project, feedergym, monkeypatch
):
    monkeypatch.setattr("feedergym.experiments.commands.run._map", lambda *_: None)
    monkeypatch.setattr(plots, "timeline", lambda *_: None)
    monkeypatch.setattr(plots, "image", lambda _: b"")
    feedergym("run lane.toml --out a"), feedergym("run lane.toml --set q_gain=0.5 --out b")
    assert "differs" not in feedergym("replay a --beside b")
    assert headings(project / "a/replay.html")[1:] == ["coordinated (a)", "coordinated (b)"]
    feedergym("run lane.toml --steps 5 --out a --overwrite")
    assert not (project / "a/replay.html").exists()
    assert "steps was 5, now 20" in feedergym("replay a --beside b", status=1)


@pytest.mark.parametrize("name", ["record", "benchmark"])
def test_released_records_replay_and_a_difference_is_stated(name, tmp_path, feedergym):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    assert "differs" not in feedergym("replay", folder)
    page = (folder / "replay.html").read_text(encoding="utf-8")
    assert re.search(r"agrees with its record, which feedergym\s0\.1\.0 wrote", page)
    assert "differs from" not in page
    for path in folder.rglob("metrics.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"return": 7.0}))
    printed, page = feedergym("replay", folder), (folder / "replay.html").read_text(encoding="utf-8")
    assert all("differs from its record" in text and "return was 7.0" in text for text in (printed, page))
    assert "agrees" not in page


def test_frames_are_left_out_until_the_page_is_small_enough(tmp_path, feedergym, monkeypatch):
    def data(name):
        feedergym("replay", RELEASED / "record", "--out", tmp_path / name)
        page = (tmp_path / name).read_text(encoding="utf-8")
        return re.search(r'id="data"[^>]*>([^<]*)', page)[1], re.findall(r"shown every (\d+) steps", page)

    whole, thinning = data("whole.html")
    monkeypatch.setattr(writer, "MOST_DATA_BYTES", len(whole) - 1)
    thinned = data("thinned.html")
    assert len(thinned[0]) < len(whole) and (thinning, thinned[1]) == ([], ["2"])
