import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from feedergym.baselines.learned import load_policy
from feedergym.experiments.benchmark.leaderboard import FAIRNESS
from feedergym.experiments.cli import app
from feedergym.experiments.training.seed_study import interval

OWN = """
import numpy as np

def curtail(share, rows):
    return np.tile([0, share], (len(rows), 1))

def tenth(rows):
    return curtail(0.1, rows)

def fifth(rows):
    return curtail(0.2, rows)

class Late:
    steps = 0

    def __call__(self, rows):
        self.steps += 1
        return curtail(0.6 * (self.steps > 2), rows)
"""


def call(*words, code=0):
    result = CliRunner().invoke(app, [str(word) for word in words])
    assert result.exit_code == code, result.output
    return result.output


def table_of(*words):
    output = call("evaluate", *words, "--episodes", 2, "--steps", 4, "--out", "table.md")
    head, _, *rows = (line[2:-2].split(" | ") for line in Path("table.md").read_text("utf-8").splitlines())
    return {row[1]: dict(zip(head, row, strict=True)) for row in rows}, output


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("nets.py").write_text(OWN)
    for seed, name in enumerate(("tenth", "fifth")):
        Path(f"seed-{seed}").mkdir()
        Path(f"seed-{seed}/net.py").write_text(f"{OWN}\npolicy = {name}\n")


def test_a_users_own_policies_are_the_seeds_of_one_method(own):
    listed, found = "mine=nets.py:tenth,nets:fifth,nets.py:Late", "seed-*/net.py:policy"
    rows, _ = table_of(listed, found, "--controllers", "")
    mean, half_width = map(float, rows["mine"]["Curtailed (%)"].split(" ± "))
    # They curtail 10, 20 and, if each episode has a new `Late`, about 30%.
    assert (mean, half_width) == pytest.approx((20, 24.84), rel=0.02)
    assert rows[found]["Curtailed (%)"] == "15.00 ± 63.53" and rows[found]["Reactive (kvarh)"] == "0 ± 0"


def test_shipped_policies_and_the_oracle_go_by_name(own):
    rows, output = table_of("--controllers", "ppo,oracle")
    assert rows["oracle"]["Within limits (%)"] == "100.0" and float(rows["ppo"]["Reactive (kvarh)"]) > 0
    assert "ppo was trained with privileged" in output and "oracle was" not in output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nets.py:tenth,nets.py:tenth"], "twice"),
        (["run-*/net.py:policy"], "Nothing matches"),
        (["mine="], "There is no controller"),
        (["--controllers", ""], "nothing to score"),
        (["--controllers", "adaptive-v1", "--scenarios", "suburb-day,suburb"], "VoltageControl-v1"),
    ],
)
def test_bad_methods_are_named(own, words, message):
    assert message in call("evaluate", *words, code=1)


def test_the_interval_is_students():
    # For 1, 2, 3 the standard error is 1 / sqrt(3), and t with two degrees of freedom is 4.303.
    assert interval(FAIRNESS, [1, 2, 3]) == "2.00 ± 2.48"
    assert interval(FAIRNESS, [1, float("nan")]) == "1.00"


def test_seeds_are_pooled_and_agree_with_single_runs(tmp_path):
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
