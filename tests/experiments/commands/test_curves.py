import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from feedergym.experiments.cli import app
from feedergym.experiments.training.curves import read_points

RELEASED = Path(__file__).parents[2] / "released/0.1.0/trained/training.json"


def call(*words, code=0):
    result = CliRunner().invoke(app, ["curves", *map(str, words)])
    assert result.exit_code == code, result.output
    return result.output


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Of seed 0 of the method ``mine``. That of seed 1 has twice its returns."""
    monkeypatch.chdir(tmp_path)
    for seed in 1, 0:
        record = json.loads(RELEASED.read_text())
        record["identity"]["recipe"]["seed"] = seed
        for entry in record["history"]:
            entry["scalars"]["validation/suburb/return"] *= 1 + seed
        Path(f"mine/seed-{seed}").mkdir(parents=True)
        Path(f"mine/seed-{seed}/training.json").write_text(json.dumps(record))
    return record


def test_the_points_are_the_records_and_redraw_the_same_figure(record):
    call("mine", "--out", "first.png")
    call("first.csv", "--out", "again.png")
    assert Path("first.png").read_bytes() == Path("again.png").read_bytes()
    points, tag = read_points([Path("again.csv")]), "validation/suburb/return"
    expected = [2 * entry["scalars"][tag] for entry in record["history"]]
    assert [point.value for point in points if point.seed == 1] == pytest.approx(expected, abs=0.01)
    (reference,) = (point for point in points if point.seed is None)
    assert reference.value == pytest.approx(record["reference"]["scalars"][tag], abs=0.01)


def test_bad_input_is_named(record):
    assert ".png or .pdf" in call("mine", "--out", "curves.csv", code=1)
    for source in "nowhere", "mine/seed-0/training.json":
        assert "no learning curves" in call(source, code=1)
    shutil.copytree("mine/seed-0", "other/mine")
    record["history"][0]["scalars"]["validation/suburb/return"] -= 1
    Path("other/mine/training.json").write_text(json.dumps(record))
    assert "are named mine" in call("mine", "other/mine", code=1)
    record["reference"]["scalars"]["validation/suburb/return"] -= 1
    Path("other/training.json").write_text(json.dumps(record))
    assert "other episodes" in call("mine", "other", code=1)
