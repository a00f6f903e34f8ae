"""The built wheel is complete, and runs the demo away from the checkout."""

import csv
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from feedergym.baselines.learned import SHIPPED

ROOT = Path(__file__).parents[1]
FOLDERS = ("envs", "controllers", "baselines", "experiments")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=source, check=True)
    return next((source / "dist").glob("*.whl"))


def test_the_wheel_holds_every_source_and_data_file_under_one_name(wheel):
    files = (path for folder in FOLDERS for path in (ROOT / folder).rglob("*") if path.is_file())
    expected = {
        f"feedergym/{path.relative_to(ROOT).as_posix()}" for path in files if "__pycache__" not in path.parts
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == expected


@pytest.mark.slow
def test_the_demo_runs_from_the_wheel_without_torch_or_public_data(wheel, tmp_path):
    site = tmp_path / "site"
    zipfile.ZipFile(wheel).extractall(site)
    program = f"""
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
sys.argv = ["feedergym", "demo", "--out", "demo"]
import feedergym.experiments.cli as cli
assert cli.__file__.startswith({str(site)!r}), cli.__file__
cli.main()
"""
    environment = os.environ | {"PYTHONPATH": str(site), "FEEDERGYM_DATA": str(tmp_path / "nothing")}
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "demo" / "report.html").stat().st_size > 10_000
    with (tmp_path / "demo" / "results.csv").open(encoding="utf-8-sig") as file:
        ran = {row["controller"] for row in csv.DictReader(file)}
    assert ran >= {"none", "coordinated", "ppo", "sac", "residual", *SHIPPED} - {"generalist-v1"}
