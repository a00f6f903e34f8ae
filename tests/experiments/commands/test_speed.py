import os
from contextlib import ExitStack

import pytest
from typer.testing import CliRunner

from feedergym.experiments.cli import app
from feedergym.experiments.speed import rival, table
from feedergym.experiments.speed.table import Row


def test_verdicts_follow_from_the_ratio():
    assert Row("case", 79, "yardstick", 10, 8).cells()[-3:] == ["7.90", "8", "missed"]
    assert Row("case", 81, "yardstick", 10, 8).cells()[-1] == "met"


def test_the_batched_solver_agrees_with_power_grid_model():
    if not os.environ.get("CI"):
        pytest.importorskip("power_grid_model")
    with ExitStack() as stack:
        solvers, difference_pu = rival.solvers(40, 4, stack)
        assert solvers[rival.OURS].work().min() < 0.98
    assert difference_pu < 2e-6


def test_solvers_that_disagree_are_not_compared(public_data, monkeypatch):
    monkeypatch.setattr(table, "find_spec", lambda name: name)
    monkeypatch.setattr(rival, "solvers", lambda *_: ({}, 1e-3))
    rows, remarks = table.measure(2, 1, lambda: None)
    assert all(row.other != "power-grid-model" for row in rows)
    assert "differ by 1e-03 pu" in remarks[0]


def test_the_command_writes_every_case(public_data, tmp_path):
    result = CliRunner().invoke(app, ["speed", "--quick", "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    text = (tmp_path / "speed.md").read_text(encoding="utf-8")
    assert (text.count("| ieee123, "), text.count("| ieee8500, ")) == (3, 3)
    assert "power-grid-model" in text
