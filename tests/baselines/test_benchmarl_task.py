import json

import numpy as np
import pytest
from typer.testing import CliRunner

from feedergym.baselines.learned import load_policy
from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.cli import app
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.runner import run_batch

SMALL = {
    f"{policy}_policy_{key}": value
    for policy in ("on", "off")
    for key, value in {"n_envs_per_worker": 4, "collected_frames_per_batch": 32}.items()
} | {
    "on_policy_minibatch_size": 32,
    "on_policy_n_minibatch_iters": 1,
    "off_policy_n_optimizer_steps": 1,
    "off_policy_memory_size": 64,
    "evaluation_episodes": 2,
}


@pytest.fixture(scope="module")
def tasks(needs):
    needs("benchmarl")
    from feedergym.baselines import benchmarl_task

    return benchmarl_task


def command(scenario, algo, out, *more, code=0):
    words = ["marl", scenario, "--algo", algo, "--frames", "60", "--steps", "6", "--out", str(out), *more]
    result = CliRunner().invoke(app, words + [f"--set={key}={value}" for key, value in SMALL.items()])
    assert result.exit_code == code, result.exception
    return result.output


def test_the_command_leaves_logs_a_record_and_a_policy_that_is_a_controller(tasks, tmp_path):
    scenario, folder = "suburb-day+storage+messages", tmp_path / "mappo"
    command(scenario, "mappo", folder)
    (theirs,) = (folder / "benchmarl").iterdir()
    assert (theirs / "checkpoints" / "checkpoint_64.pt").is_file() and list(
        theirs.rglob("train_battery_*.csv")
    )
    assert list(folder.glob("tensorboard/policy/events.out.tfevents.*")) and not list(folder.rglob("wandb*"))
    assert '"step_count": 64' in next(theirs.glob("*.json")).read_text()
    record = json.loads((folder / "training.json").read_text())
    assert record["finished"] and record["settings"]["gamma"] == 0.5 and "benchmarl" in record["versions"]
    assert [entry["timesteps"] for entry in record["history"]] == [0, 32 * 14, 64 * 14]
    assert record["chosen"] == max(reversed(record["history"]), key=lambda e: e["scalars"]["validation/gain"])
    assert load_policy(folder).metadata["trained_frames"] == record["chosen"]["frames"]

    episodes = run_batch(
        build_world(load_scenario(scenario, steps=4)), find_controller(str(folder)), range(3)
    )
    assert all(episode.metrics["message_bytes"] > 0 for episode in episodes)


@pytest.mark.slow
def test_seeds_differ_repeat_and_are_kept(tasks, tmp_path):
    command("suburb", "ippo", tmp_path / "all", "--seeds", "2")
    command("suburb", "ippo", tmp_path / "one", "--seed", "1")
    first, second, again = (load_policy(tmp_path / name) for name in ("all/seed-0", "all/seed-1", "one"))
    assert second.to_bytes() == again.to_bytes() and (first.weights[0] != second.weights[0]).any()
    assert "is kept" in command("suburb", "ippo", tmp_path / "one", "--seed", "1")
    assert "differs in algo" in command("suburb", "isac", tmp_path / "one", "--seed", "1", code=1)
    assert "plain MLP" in command("suburb", "ippo", tmp_path / "x", "--set=share_policy_params=false", code=1)


@pytest.mark.parametrize(
    ("algo", "scenario", "settings"),
    [
        ("ippo", "suburb", {"use_tanh_normal": False}),
        ("maddpg", "suburb", {}),
        ("masac", "suburb+storage+messages", {}),
    ],
)
def test_numpy_equals_benchmarls_deterministic_actions(tasks, algo, scenario, settings, tmp_path):
    import torch
    from torchrl.envs.utils import ExplorationType, set_exploration_type

    from feedergym.baselines.benchmarl_policy import policy_of

    settings = SMALL | {"loggers": [], "evaluation": False, "lr": 0.3} | settings
    experiment = tasks.make_experiment(tasks.FeederTask(scenario, steps=6), algo, 32, 0, tmp_path, settings)
    experiment.run()
    policy, env = policy_of(experiment), experiment.env_func()
    with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
        last = experiment.policy(env.step_mdp(env.rollout(3, experiment.policy)[:, -1]))
    rows = env.envs.simulations[0].observer.rows
    theirs = torch.cat([last[kind, "action"] for kind in env.group_map], dim=1).clamp(-1, 1).numpy()
    assert np.abs(theirs).max() > 0.01
    np.testing.assert_allclose(policy.controller(env.envs)(rows), theirs, atol=2e-5)
    assert (policy.privileged is None) == (algo == "ippo")


@pytest.mark.slow
def test_a_short_training_learns_from_the_teams_reward(tasks, tmp_path):
    settings = {"loggers": [], "evaluation_interval": 20_480, "evaluation_episodes": 4}
    experiment = tasks.make_experiment(tasks.FeederTask(steps=40), "mappo", 20_480, 0, tmp_path, settings)
    experiment.run()
    first, last = (scores["team_return"] for scores in experiment.callbacks[0].history)
    assert last > 0.5 * first


def test_validation_scores_are_the_benchmarks_metrics_and_a_checkpoint_restores_them(tasks, tmp_path):
    from benchmarl.experiment import Experiment

    from feedergym.baselines.benchmarl_policy import policy_of

    settings = SMALL | {"loggers": []}
    experiment = tasks.make_experiment(tasks.FeederTask("suburb", steps=6), "ippo", 64, 3, tmp_path, settings)
    experiment.run()

    world = build_world(load_scenario("suburb", steps=6, split="validation"))
    metrics = evaluate(world, policy_of(experiment).controller, 2)
    names = {
        "team_return": "return",
        "within_limits": "controllable_ratio",
        "curtailed": "curtailed_fraction",
    }
    expected = {ours: mean_of(metrics, theirs) for ours, theirs in names.items()} | {"frames": 64}
    assert experiment.callbacks[0].history[-1] == pytest.approx(expected, rel=1e-4, abs=1e-6)

    restored = Experiment.reload_from_file(str(experiment.folder_name / "checkpoints" / "checkpoint_64.pt"))
    restored.evaluate()
    restored.close()
    assert restored.callbacks[0].history[-1] == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_an_evaluation_ends_the_run(tasks, tmp_path):
    task = tasks.FeederTask("suburb", steps=6)
    experiment = tasks.make_experiment(task, frames=7 * 32, out=tmp_path, settings=SMALL | {"loggers": []})
    experiment.close()
    assert (experiment.config.max_n_frames, experiment.config.evaluation_interval) == (8 * 32, 2 * 32)


def test_neighbouring_seeds_share_no_episode(tasks):
    task, seeds = tasks.FeederTask("suburb", steps=6), set()
    for seed in 0, 1:
        env = task.get_env_fun(4, True, seed, "cpu")()
        env.reset()
        seeds |= set(env.envs.simulations[0].seeds)
    assert len(seeds) == 8


@pytest.mark.parametrize(
    ("algo", "settings", "message"),
    [
        ("qmix", {}, "for continuous actions"),
        ("mappo", {"gama": 0.9}, "Did you mean 'gamma'"),
        ("mappo", {"lr": "fast"}, "a value like"),
        ("mappo", {"on_policy_n_envs_per_worker": 100}, "a multiple of"),
        ("masac", {"evaluation_interval": 7}, "not a multiple"),
    ],
)
def test_bad_settings_are_named(tasks, algo, settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        tasks.make_experiment(tasks.FeederTask(), algo, out=tmp_path, settings=settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", [["marl"], ["dataset", "suburb", "mine-v0"]])
def test_commands_say_how_to_install_their_extra(command, monkeypatch):
    monkeypatch.setattr("feedergym.baselines.extra.find_spec", lambda name: None)
    result = CliRunner().invoke(app, command)
    assert result.exit_code == 1 and "pip install" in result.output
