import pickle

import numpy as np
import pytest

from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.episodes import trajectory
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.runner import run_episode


@pytest.fixture
def world(project):
    return build_world(load_scenario("lane.toml"))


def test_metrics_agree_with_a_plain_gymnasium_loop(world):
    env, action = VoltageControlEnv(world), np.array([[0, 0], [-0.1, 0.3]])
    env.reset(seed=3)
    steps = [env.step(action) for _ in range(20)]
    metrics = run_episode(world, lambda _: lambda _: action, 3).metrics
    assert metrics["return"] == pytest.approx(sum(step[1] for step in steps))
    assert metrics["worst_v_max"] == max(step[4]["v_max_pu"] for step in steps)
    assert metrics["curtailed_fraction"] == pytest.approx(0.3 * 1500 / 2000)
    assert metrics["fairness"] == pytest.approx(0.5)


def test_a_long_trajectory_is_thinned_but_keeps_its_extremes_and_metrics(world, monkeypatch):
    full = run_episode(world, "mine:dice")
    monkeypatch.setattr(trajectory, "MAX_POINTS", 7)
    monkeypatch.setattr(trajectory, "_BUFFER_STEPS", 8)
    thin = run_episode(world, "mine:dice", traced_agents=1)
    assert thin.metrics == pytest.approx(full.metrics)
    assert thin.trajectory["step"].tolist() == [3, 6, 9, 12, 15, 18, 20]
    assert thin.trajectory["v_max_pu"].max() == full.metrics["worst_v_max"]
    assert thin.trajectory["messages"].sum() == full.metrics["messages"]
    np.testing.assert_array_equal(
        thin.trajectory["curtailment"], full.trajectory["curtailment"][thin.trajectory["step"] - 1, :1]
    )


@pytest.mark.parametrize("name", ["coordinated", "mine:Counter", "mine.py:dice", "oracle"])
def test_a_reused_environment_repeats_a_fresh_one_bit_for_bit(world, name):
    env, entrant = VoltageControlEnv(world), find_controller(name)
    run_episode(env, entrant, 1)
    assert run_episode(env, entrant, 2).metrics == run_episode(world, entrant, 2).metrics


def test_a_pickled_controller_carries_the_files_that_it_imports(world, project, monkeypatch):
    pickled = pickle.dumps(find_controller("mine:steady"))
    (project / "mine.py").unlink()
    (project / "gains.py").write_text("CURTAILMENT = 0.9\n")
    monkeypatch.setattr("feedergym.experiments.episodes.user_code._loaded", {})
    assert run_episode(world, pickle.loads(pickled)).metrics["final_curtailment"] == pytest.approx(0.25)


def test_controllers_in_two_folders_may_share_module_names(world, project):
    (other := project / "other").mkdir()
    (other / "mine.py").write_text((project / "mine.py").read_text())
    (other / "gains.py").write_text("CURTAILMENT = 0.5\n")
    entrants = [find_controller(name) for name in ("mine.py:steady", "other/mine.py:steady")]
    assert [run_episode(world, e).metrics["final_curtailment"] for e in entrants] == pytest.approx(
        [0.25, 0.5]
    )


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("cordinated", {}, "Did you mean 'coordinated'"),
        ("mine:stedy", {}, "Did you mean 'steady'"),
        ("mine.py", {}, "Name the function"),
        ("absent.py:f", {}, "there is no file absent.py"),
        ("absent:f", {}, "No module named 'absent'"),
        ("broken:f", {}, r"ZeroDivisionError.*broken.py, line 2"),
        ("mine:CURTAILMENT", {}, "neither a function nor a class"),
        ("mine:steady", {"shar": 1}, "unexpected keyword argument 'shar'"),
        ("coordinated", {"nonsense": 1}, "no setting 'nonsense'"),
        ("oracle", {"share": 1}, "has no settings"),
    ],
)
def test_a_bad_controller_is_named(project, name, settings, message):
    (project / "broken.py").write_text("\n1 / 0\n")
    with pytest.raises(InputError, match=message):
        find_controller(name, settings)
