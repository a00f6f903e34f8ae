import os
import subprocess
import sys

import pytest

from feedergym.envs.compiled import link_only

CALLEE = """
from typing import NamedTuple
from feedergym.envs.compiled.kernels import inlined

class {name}(NamedTuple):
    value: float

ARGUMENT = {name}(1.0)

@inlined
def scaled(argument):
    return {factor} * argument.value
"""
CALLER = """
{imports}
from feedergym.envs.compiled.kernels import kernel

@kernel
def plus_one(argument):
    return scaled(argument) + 1

print(plus_one(ARGUMENT), sum(plus_one.stats.cache_hits.values()))
"""


@pytest.mark.parametrize(
    "imports",
    [
        "from feedergym.callee import ARGUMENT, scaled",
        "from .callee import (\n    ARGUMENT,\n    scaled,\n)",
        "from feedergym.middle import ARGUMENT, times as scaled",
        "import feedergym.callee as callee\nARGUMENT, scaled = callee.ARGUMENT, callee.scaled",
    ],
    ids=["direct", "relative", "re-exported", "module"],
)
@pytest.mark.slow
def test_a_kernel_is_cached_until_what_it_calls_changes(imports, tmp_path):
    package = tmp_path / "feedergym"
    package.mkdir()
    (package / "caller.py").write_text(CALLER.format(imports=imports))
    (package / "middle.py").write_text("from feedergym.callee import ARGUMENT, scaled as times")

    def run(name, factor):
        (package / "callee.py").write_text(CALLEE.format(name=name, factor=factor))
        command = [sys.executable, "-B", "-c", "import feedergym.caller"]
        result = subprocess.run(
            command, env={**os.environ, "PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        return result.stdout.split()

    assert run("Old", 2) == ["3.0", "0"]
    assert run("Old", 2) == ["3.0", "1"]
    assert run("Renamed", 5) == ["6.0", "0"]


UNCACHED = """
import numba.core.caching as caching
{fault}
from feedergym.envs.compiled.kernels import allocating_kernel, kernel
import numpy as np

@kernel
def double(x):
    return 2 * x

@allocating_kernel
def ones(count):
    return np.ones(count)

print(double(ones(3).sum()), double.stats.cache_path)
"""


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ("open('__pycache__', 'w')", "NUMBA_CACHE_DIR"),
        ("caching.IndexDataCacheFile.__init__ = lambda *_, **__: None", "Install an earlier numba"),
    ],
    ids=["nowhere to write", "the private field is gone"],
)
def test_without_a_safe_cache_kernels_run_uncached_and_say_so_once(fault, advice, tmp_path):
    (tmp_path / "program.py").write_text(UNCACHED.format(fault=fault))
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "program.py"))
    result = subprocess.run(
        [sys.executable, "program.py"], cwd=tmp_path, env=os.environ | blocked, capture_output=True, text=True
    )
    assert result.stdout.split() == ["6.0", "None"], result.stderr
    [line] = result.stderr.splitlines()
    assert advice in line


def test_numba_still_has_the_methods_that_spare_subroutines_their_machine_code():
    assert link_only.OPTIONS
