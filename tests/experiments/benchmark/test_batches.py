"""On the batched engine, a built-in controller's seeds run as one batch, and leave the same records."""

import json

import numpy as np
import pytest

from feedergym.envs.scenarios import load_scenario
from feedergym.experiments.benchmark import episode_job, schedule
from feedergym.experiments.episodes.find_controller import find_controller

DAYLIGHT = {"steps": 30, "sun": {"hours": (9, 14)}, "split": "test"}


def benchmark(folder, scenario, controllers, seeds=9):
    entrants = [find_controller(each) if isinstance(each, str) else each for each in controllers]
    plan = schedule.Schedule(entrants, range(seeds), "test", True)
    plan.add(scenario, "batched")
    schedule.run_benchmark(folder, plan, 0)
    return {path.relative_to(folder): path for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def batches(monkeypatch):
    """The number of seeds in each batch that is run."""
    sizes, run = [], episode_job.run_batch
    monkeypatch.setattr(episode_job, "run_batch", lambda *given: sizes.append(len(given[2])) or run(*given))
    return sizes


def assert_same_records(together, alone):
    assert together.keys() == alone.keys()
    for name, path in together.items():
        if name.name == "trajectory.npz":
            np.testing.assert_equal(dict(np.load(path)), dict(np.load(alone[name])))
        elif not name.name.startswith("events"):
            assert path.read_bytes() == alone[name].read_bytes(), name


@pytest.mark.parametrize("name", ["suburb+noise+loss", "suburb+day"])
def test_a_batch_leaves_the_records_of_single_runs(name, tmp_path, monkeypatch, batches):
    scenario, controllers = load_scenario(name, **DAYLIGHT), ["adaptive", "volt-var-watt", "residual"]
    together = benchmark(tmp_path / "together", scenario, controllers)
    monkeypatch.setattr(schedule, "_MOST_SEEDS", 1)
    assert_same_records(together, benchmark(tmp_path / "alone", scenario, controllers))
    assert batches == [9] * 3
    records = [json.loads(path.read_text()) for name, path in together.items() if name.name == "record.json"]
    assert {record["ran_on"] for record in records} == {"batched"}


def test_episodes_that_diverge_end_as_they_do_alone(project, monkeypatch, batches):
    """Noisy readings make a law with far too high a gain absorb more than the line carries."""
    scenario = load_scenario("weak.toml", split="test", sensing={"noise_pu": 0.03})
    as_printed = find_controller("as-printed", {"q_gain": 40.0})
    together = benchmark(project / "together", scenario, [as_printed, "mine:steady"])
    monkeypatch.setattr(schedule, "_MOST_SEEDS", 1)
    assert_same_records(together, benchmark(project / "alone", scenario, [as_printed, "mine:steady"]))
    assert batches == [9]
    metrics = [json.loads(path.read_text()) for name, path in together.items() if name.name == "metrics.json"]
    assert len({each["solved_steps"] for each in metrics if each["power_flow_failed"]}) > 1


def test_a_batch_that_raises_is_run_seed_by_seed(project, monkeypatch):
    monkeypatch.setattr(episode_job, "run_batch", lambda *_: 1 / 0)
    files = benchmark(project / "out", load_scenario("lane.toml"), ["coordinated"], 3)
    assert sum(name.name == "metrics.json" for name in files) == 3


def test_a_record_from_when_live_controls_ran_on_opendss_repeats(project, feedergym):
    feedergym("run suburb+day --steps 5 --out old")
    header = json.loads((project / "old/record.json").read_text())
    del header["ran_on"]
    (project / "old/record.json").write_text(json.dumps(header | {"engine": "batched"}))
    assert "identical" in feedergym("rerun old")
