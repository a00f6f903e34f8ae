import json
import re
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.cli import app
from feedergym.experiments.inspection.scenario_template import commented_toml

MODELS = Path(__file__).parents[2] / "envs/scenarios/models"


def command(*words, status=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return " ".join(result.output.split())


def test_its_file_runs_as_the_model_does(tmp_path):
    model = shutil.copytree(MODELS, tmp_path / "réseau nord") / "floating_delta.dss"
    before, file = set(model.parent.iterdir()), tmp_path / "study/scenario.toml"
    said = command("inspect", model, "--out", file.parent, "--penetration", 0.5)
    for fact in (
        "2,500 kW at their peak",
        "line to line, being ungrounded: 3",
        "below 0.95 pu: n4.",
        "demand.scale",
    ):
        assert fact in said
    assert (file.parent / "map.png").read_bytes().startswith(b"\x89PNG")
    command("run", model, "--penetration", 0.5, "--steps", 5, "--out", tmp_path / "a")
    command("run", file, "--steps", 5, "--out", tmp_path / "b")
    assert json.loads((tmp_path / "a/metrics.json").read_text()) == json.loads(
        (tmp_path / "b/metrics.json").read_text()
    )
    assert set(model.parent.iterdir()) == before
    assert "holds a run" in command("inspect", model, "--out", tmp_path / "a", status=1)


def test_a_base_case_without_a_solution_leaves_a_file_to_mend_it_in(tmp_path):
    model, file = tmp_path / "heavy.dss", tmp_path / "study/scenario.toml"
    model.write_text((MODELS / "trunk.dss").read_text() + "Edit Load.c kw=90000 vminpu=0 vlowpu=0")
    arguments = "inspect", model, "--out", file.parent
    assert re.search(r"does not converge.* c\.\d", command(*arguments, status=1))
    command(*arguments, "--penetration", 0.05, status=1)
    assert load_scenario(file).solar.penetration == 0.05

    edited = file.read_text(encoding="utf-8").replace("scale = 1.0", "scale = 0.01")
    file.write_text(edited, encoding="utf-8")
    assert "all within limits" in command("inspect", file, "--out", file.parent)
    assert "has been edited, and is kept" in command(*arguments, status=1)
    assert file.read_text(encoding="utf-8") == edited
    command(*arguments, "--overwrite", status=1)
    assert load_scenario(file).demand.scale == 1


@pytest.mark.parametrize("name", ["suburb+partition+liar", "ieee8500-paper", "metro100k-paper+day"])
def test_the_commented_file_holds_the_whole_scenario(tmp_path, name):
    series = {"source": "file", "values": [0.1 * k for k in range(50)], "interval_s": 3600}
    scenario = load_scenario(name, demand=series, description='A "quoted"\nline')
    (tmp_path / "s.toml").write_text(commented_toml(scenario), encoding="utf-8")
    assert load_scenario(tmp_path / "s.toml").model_dump() == scenario.model_dump()


def test_its_examples_work_when_uncommented(tmp_path):
    text = commented_toml(load_scenario("suburb", solar={"sites": [], "placement": "random"}), "t8")
    text, examples = re.subn(r"^# ((?!file)\w+ = )", r"\1", text, flags=re.M)
    (tmp_path / "s.toml").write_text(text, encoding="utf-8")
    assert examples == 11
    assert len(build_world(load_scenario(tmp_path / "s.toml")).inverters) == 21


def test_it_states_and_draws_how_a_series_was_read(tmp_path):
    rows = (f"2024-06-{1 + h // 24:02} {h % 24:02}:00,3,{900 * (h % 24 == 2)}\n" for h in range(120))
    (tmp_path / "pv.csv").write_text("time,wind,pv\n" + "".join(rows))
    text = f"feeder.path = '{MODELS / 'trunk.dss'}'\n[sun]\nsource = 'file'\nfile = 'pv.csv'\ncolumn = 'pv'\n"
    (tmp_path / "s.toml").write_text(text)
    said = command("inspect", tmp_path / "s.toml", "--out", tmp_path / "out")
    for fact in (
        "pv.csv: column 3 (pv)",
        "120 values, 1 h apart, from 2024-06-01 00:00",
        "peak is 900, at 2024-06-01 02:00",
        "Warnings The sun series peaks at night",
    ):
        assert fact in said
    assert (tmp_path / "out/series.png").read_bytes().startswith(b"\x89PNG")
