import pytest
from typer.testing import CliRunner

from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.cli import app
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of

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


@pytest.mark.parametrize(
    ("algo", "scenario"),
    [
        ("mappo", "suburb-day+storage"),
        ("ippo", "suburb"),
        ("maddpg", "suburb"),
        ("masac", "suburb-day+storage"),
    ],
)
def test_the_command_trains_and_logs_locally(tasks, algo, scenario, tmp_path):
    command = ["marl", scenario, "--algo", algo, "--frames", "60", "--steps", "6", "--out", str(tmp_path)]
    result = CliRunner().invoke(app, command + [f"--set={key}={value}" for key, value in SMALL.items()])
    assert result.exit_code == 0, result.exception
    (folder,) = tmp_path.iterdir()
    assert (folder / "checkpoints" / "checkpoint_64.pt").is_file()
    assert list(folder.rglob("events.out.tfevents.*")) and not list(folder.rglob("wandb*"))
    assert len(next(folder.rglob("eval_within_limits.csv")).read_text().splitlines()) == 2
    assert list(folder.rglob("train_battery_*.csv")) or "storage" not in scenario


def test_validation_scores_are_the_benchmarks_metrics_and_a_checkpoint_restores_them(tasks, tmp_path):
    import torch
    from benchmarl.experiment import Experiment
    from tensordict import TensorDict
    from torchrl.envs.utils import ExplorationType, set_exploration_type

    settings = SMALL | {"loggers": []}
    experiment = tasks.make_experiment(tasks.FeederTask("suburb", steps=6), "ippo", 64, 3, tmp_path, settings)
    experiment.run()

    @torch.no_grad()
    @set_exploration_type(ExplorationType.DETERMINISTIC)
    def controller(rows):
        group = TensorDict({"observation": torch.from_numpy(rows)}, rows.shape[:2])
        return experiment.policy(TensorDict({"pv": group}, rows.shape[:1]))["pv", "action"].numpy()

    metrics = evaluate(
        build_world(load_scenario("suburb", steps=6, split="validation")), lambda _: controller, 2
    )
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
