import os
import re
from contextlib import ExitStack
from importlib.util import find_spec

import pytest
from typer.testing import CliRunner

from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.cli import app
from feedergym.experiments.speed import memory, rival, table
from feedergym.experiments.speed.table import Row


def test_a_row_gives_both_rates_and_their_ratio():
    cells = dict(zip(table.HEADINGS, Row("case", 7900, "other", 1000).cells(), strict=True))
    assert cells == {"Case": "case", "Per second": "7,900", "Compared with": "other: 1,000", "Ratio": "7.90"}


def test_the_batched_solver_agrees_with_power_grid_model():
    if not os.environ.get("CI"):
        pytest.importorskip("power_grid_model")
    with ExitStack() as stack:
        solvers, difference_pu = rival.solvers(40, 4, stack)
        assert solvers[rival.OURS].work().min() < 0.98
    assert difference_pu < 2e-6


def test_solvers_that_disagree_are_not_compared(monkeypatch):
    monkeypatch.setattr(table, "find_spec", lambda name: name)
    monkeypatch.setattr(rival, "solvers", lambda *_: ({}, 1e-3))
    rows, remark = table.against_rival(1, lambda: None)
    assert not rows
    assert "differ by 1e-03 pu" in remark


def test_the_command_writes_every_case(public_data, tmp_path):
    result = CliRunner().invoke(app, ["speed", "--quick", "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    text = (tmp_path / "speed.md").read_text(encoding="utf-8")
    cases = "ieee123", "ieee123+day", "ieee8500", "ieee8500+day", "metro100k-paper"
    assert [text.count(f"| {case}, ") for case in cases] == [3, 2, 3, 2, 1]
    assert text.count("Each further environment") == 2
    if os.environ.get("CI") or find_spec("power_grid_model"):
        assert re.search(r"^\| solver alone.* \| power-grid-model: [1-9]", text, re.MULTILINE)
        assert float(re.search(r"the voltages agree within (\S+) pu", text)[1]) <= 2e-6
    else:
        assert "power-grid-model is not installed" in text
    if os.environ.get("CI") or find_spec("torchrl"):
        assert re.search(r"^\| TorchRL's rollout.* \| vector environment: [1-9]", text, re.MULTILINE)
    else:
        assert "TorchRL is not installed" in text


@pytest.mark.slow
def test_memory_for_each_environment_grows_no_faster_than_the_feeder():
    per_node = []
    for scale in 0.01, 0.05:
        solar = {"placement": "random", "count": round(4000 * scale)}
        feeder = {"metro_scale": scale, "controls": "live"}
        world = build_world(Scenario.model_validate({"steps": 2, "feeder": feeder, "solar": solar}))
        assert world.circuit.live_controls
        per_node.append(memory.bytes_each(world) / len(world.network.nodes))
    assert 8 < per_node[1] <= 1.1 * per_node[0]
