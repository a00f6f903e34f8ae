import importlib.util
import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from feedergym.experiments.cli import app

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def store():
    """The module that stored the release, to do the same with today's code."""
    spec = importlib.util.spec_from_file_location("store", HERE / "store.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def stored():
    return lambda name: json.loads((HERE / "0.1.0" / name).read_text(encoding="utf-8"))


@pytest.fixture
def feedergym(tmp_path, monkeypatch):
    """Runs a command in a copy of what the release stored, and returns what it printed."""
    monkeypatch.chdir(shutil.copytree(HERE / "0.1.0", tmp_path / "stored"))

    def invoke(command, statuses=(0,)):
        result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
        assert result.exit_code in statuses, result.output
        return result.output

    return invoke
