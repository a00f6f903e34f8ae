import importlib
import pickle
import subprocess
import sys

import pytest

from feedergym.envs.moved import MOVED


def run(code, warnings="default"):
    return subprocess.run([sys.executable, "-W", warnings, "-c", code], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("from feedergym.envs.grid.errors import InputError", "has moved to feedergym.envs.errors."),
        ("from feedergym.experiments import storage; storage.json_text", "records.atomic_files."),
        ("from feedergym.baselines.oracle_program import Fleet", "baselines.oracle.program."),
        ("from feedergym.experiments.benchmark import Plan", "benchmark.schedule.Schedule."),
        ("from feedergym.envs.grid.batched.factor import *; Sweeps", "batched.sparse_lu."),
    ],
)
def test_an_old_path_works_as_a_first_import_and_warns_at_the_users_line(statement, message):
    result = run(statement)
    assert result.returncode == 0, result.stderr
    assert any(line.startswith("<string>:1: Depr") and message in line for line in result.stderr.splitlines())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_entry_leads_to_the_very_object_and_unpickles(training_extra):
    for old, new in MOVED.items():
        (module, _, name), (home, _, name_now) = old.partition(":"), new.partition(":")
        now = vars(importlib.import_module(f"feedergym.{home}"))
        own = [key for key, value in now.items() if getattr(value, "__module__", "") == f"feedergym.{home}"]
        for was, is_now in [(name, name_now or name)] if name else zip(own, own, strict=True):
            assert pickle.loads(f"cfeedergym.{module}\n{was}\n.".encode()) is now[is_now], old


def test_what_never_existed_still_fails():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("feedergym.experiments.nothing")
    with pytest.raises(ImportError):
        from feedergym.experiments.records import nothing  # noqa: F401


def test_no_module_of_ours_uses_an_old_path(training_extra):
    code = """
import importlib, pkgutil, warnings
warnings.filterwarnings("error", ".*has moved to")
for top in "envs", "controllers", "baselines", "experiments":
    package = importlib.import_module(f"feedergym.{top}")
    for module in pkgutil.walk_packages(package.__path__, f"feedergym.{top}."):
        importlib.import_module(module.name)
"""
    result = run(code)
    assert result.returncode == 0, result.stderr
