import os
import subprocess
import sys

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
from feedergym.callee import ARGUMENT, scaled
from feedergym.envs.compiled.kernels import kernel

@kernel
def plus_one(argument):
    return scaled(argument) + 1

print(plus_one(ARGUMENT), sum(plus_one.stats.cache_hits.values()))
"""


def test_a_kernel_is_cached_until_what_it_calls_changes(tmp_path):
    package = tmp_path / "feedergym"
    package.mkdir()
    (package / "caller.py").write_text(CALLER)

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
