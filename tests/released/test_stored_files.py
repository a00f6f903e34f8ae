"""What the release wrote opens whole, repeats, and can be added to."""

import csv
import json
import pickle
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest

from feedergym.baselines.learned import load_policy
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.records.episode_record import package_versions
from feedergym.experiments.runner import run_episode


def results():
    with Path("benchmark/results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("folder", ["record", "benchmark"])
def test_records_repeat(folder, feedergym):
    first, *rest = feedergym(f"rerun {folder}", (0, 1)).partition("The results")[2].splitlines()
    assert first.startswith(" are identical")
    assert [line for line in rest[1:] if not line.strip().startswith("versions.")] == []


def test_a_benchmark_keeps_its_cells_and_takes_more(feedergym, store):
    for path in Path("benchmark").rglob("record.json"):  # A folder never mixes versions of the packages.
        path.write_text(json.dumps(json.loads(path.read_text()) | {"versions": package_versions()}))
    before, cell = results(), Path("benchmark/cells/suburb/adaptive/seed-1/record.json")
    header = cell.read_bytes()
    feedergym(store.COMMANDS["benchmark"].replace("none,", "none,q,") + " --out benchmark")
    kept = [{key: row[key] for key in before[0]} for row in results() if row["controller"] != "q"]
    assert (kept, cell.read_bytes()) == (before, header)
    assert len(results()) == len(before) + 2
    assert "adaptive" in Path("benchmark/report.html").read_text(encoding="utf-8")


def test_a_trained_policy_scores_what_its_training_recorded(feedergym, stored):
    policy, record = load_policy("trained"), stored("trained/training.json")
    env = VoltageControlEnv("suburb", steps=20, split="validation")
    returns = [run_episode(env, policy.controller, seed).metrics["return"] for seed in (0, 1)]
    assert np.mean(returns) == pytest.approx(
        record["chosen"]["scalars"]["validation/suburb/return"], rel=1e-3
    )
    feedergym("run suburb --controller trained --steps 5 --out again")
    assert json.loads(Path("again/metrics.json").read_text())["steps"] == 5


def test_a_training_run_is_recognised_by_its_command(feedergym, store, training_extra):
    before = Path("trained/policy.npz").read_bytes()
    feedergym(store.COMMANDS["trained"] + " --out trained")
    assert Path("trained/policy.npz").read_bytes() == before


def test_pickles_load_and_run(feedergym, store):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        world, law, trained, entrant = pickle.loads(zlib.decompress(Path("objects.pickle.z").read_bytes()))
    fresh = VoltageControlEnv("suburb", **store.PICKLED)
    pairs = (lambda _: law, "coordinated"), (lambda _: trained, "trained"), (entrant, "adaptive")
    for old, name in pairs:
        then, now = run_episode(world, old).trajectory, run_episode(fresh, name).trajectory
        assert then["reward"] == pytest.approx(now["reward"], rel=1e-3, abs=1e-3)
