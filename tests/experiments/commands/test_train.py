import json
import subprocess
import sys
import time

import numpy as np
import pytest
from typer.testing import CliRunner

from feedergym.baselines import extra
from feedergym.baselines.learned import load_policy
from feedergym.experiments.cli import app


def call(*words):
    result = CliRunner().invoke(app, [str(word) for word in words])
    assert result.exit_code == 0, result.output
    return result.output


def assert_same_policy(first, second):
    for ours, theirs in zip(load_policy(first).weights, load_policy(second).weights, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("options", ["--algo sac", "--residual --variants loss", "--centralised"])
def test_a_trained_folder_runs_and_logs_beside_its_reference(training_extra, tmp_path, options):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    call("train", "suburb", "--timesteps", 1000, "--steps", 30, "--out", tmp_path / "t", *options.split())
    call("run", "suburb", "--controller", tmp_path / "t", "--steps", 5, "--out", tmp_path / "r")
    assert json.loads((tmp_path / "r" / "metrics.json").read_text())["solved_steps"] == 5
    for line in "policy", "coordinated":
        tags = EventAccumulator(str(tmp_path / "t" / "tensorboard" / line)).Reload().Tags()
        assert "validation/suburb/controllable_ratio" in tags["scalars"] + tags["tensors"]


def test_a_killed_run_resumes_to_the_same_policy(training_extra, tmp_path):
    words = ["train", "suburb", "--timesteps", "60000", "--steps", "30", "--set", "rounds=4", "--out"]
    killed = tmp_path / "killed"
    with subprocess.Popen([sys.executable, "-m", "feedergym.experiments", *words, killed]) as process:
        while process.poll() is None and not (killed / "policy.npz").exists():
            time.sleep(0.01)
        process.kill()
    assert not json.loads((killed / "training.json").read_text())["finished"]
    call(*words, killed)
    call(*words, tmp_path / "whole")
    assert_same_policy(killed, tmp_path / "whole")
    refused = CliRunner().invoke(app, [*words, str(killed), "--seed", "1"])
    assert refused.exit_code == 1 and "differs in seed" in refused.output


def test_seeds_train_alike_in_local_processes_and_on_a_cluster(training_extra, tmp_path):
    from distributed import LocalCluster

    words = "train", "suburb", "--timesteps", 1000, "--steps", 30, "--seeds", 2
    call(*words, "--out", tmp_path / "local")
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        call(*words, "--out", tmp_path / "far", "--scheduler", cluster.scheduler_address)
    for seed in "seed-0", "seed-1":
        assert_same_policy(tmp_path / "local" / seed, tmp_path / "far" / seed)
    with pytest.raises(AssertionError):
        assert_same_policy(tmp_path / "far" / "seed-0", tmp_path / "far" / "seed-1")


def test_without_the_extra_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setattr(extra, "find_spec", lambda name: None)
    result = CliRunner().invoke(app, ["train"])
    assert result.exit_code == 1 and "-m pip install 'stable-baselines3" in result.output
