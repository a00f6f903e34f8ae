import json

import pytest
from typer.testing import CliRunner

from feedergym.baselines.learned import load_policy
from feedergym.experiments.benchmark.leaderboard import FAIRNESS
from feedergym.experiments.cli import app
from feedergym.experiments.training.seed_study import interval


def test_the_interval_is_students():
    # For 1, 2, 3 the standard error is 1 / sqrt(3), and t with two degrees of freedom is 4.303.
    assert interval(FAIRNESS, [1, 2, 3]) == "2.00 ± 2.48"
    assert interval(FAIRNESS, [1, float("nan")]) == "1.00"


def test_seeds_are_pooled_and_agree_with_single_runs(tmp_path):
    def call(*words):
        result = CliRunner().invoke(app, [str(word) for word in words])
        assert result.exit_code == 0, result.output

    returns = []
    for seed, name in enumerate(("ppo", "residual")):
        folder = tmp_path / "method" / f"seed-{seed}"
        folder.mkdir(parents=True)
        load_policy(name).save(folder / "policy.npz")
        call("run", "suburb", "--controller", folder, "--steps", 20, "--out", tmp_path / name)
        returns.append(json.loads((tmp_path / name / "metrics.json").read_text())["return"])
    call("evaluate", tmp_path / "method", "--episodes", 1, "--steps", 20, "--out", tmp_path / "table.md")
    last = (tmp_path / "table.md").read_text(encoding="utf-8").splitlines()[-1].split(" | ")
    assert last[1] == "method"
    assert float(last[-2].split(" ± ")[0]) == pytest.approx(sum(returns) / 2, rel=0.01)
