import mmap

import numpy as np
import pytest
from typer.testing import CliRunner

from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments import soak
from feedergym.experiments.cli import app


@pytest.mark.slow
def test_the_quick_soak_passes():
    result = CliRunner().invoke(app, ["soak", "--quick"])
    assert result.exit_code == 0, result.output
    assert result.output.count(" pass ") == len(soak.checks(soak.QUICK))


def test_a_leak_fails():
    kept = []

    def leak(_):
        # Fresh pages, since the allocator may hold enough freed memory from other tests to hide an array.
        kept.append(mmap.mmap(-1, 10_000_000))
        np.frombuffer(kept[-1], np.uint8)[:] = 1

    assert not soak.memory_growth(leak, 5).passed


def test_an_observation_outside_its_space_fails(monkeypatch):
    step = VoltageControlEnv.step
    monkeypatch.setattr(VoltageControlEnv, "step", lambda *a: ((r := step(*a))[0] + 1e6, *r[1:]))
    assert not soak.any_action("suburb", 16).passed


def test_state_shared_between_environments_fails(monkeypatch):
    step, calls = VoltageControlEnv.step, []
    monkeypatch.setattr(
        VoltageControlEnv,
        "step",
        lambda env, action: calls.append(0) or step(env, action * (1 - 1 / len(calls))),
    )
    assert not soak.side_by_side("threads").passed


def test_a_crash_is_a_failure(monkeypatch):
    monkeypatch.setattr(soak, "checks", lambda _: {"broken": lambda: 1 / 0})
    result = CliRunner().invoke(app, ["soak"])
    assert result.exit_code == 1
    assert "FAIL" in result.output and "ZeroDivisionError" in result.output
