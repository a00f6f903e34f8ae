import json

import numpy as np
import pytest
from typer.testing import CliRunner

from feedergym.baselines.family.recipe import FamilyRecipe
from feedergym.baselines.learned import load_policy
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.cli import app
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of


@pytest.fixture
def trainer(training_extra):
    from feedergym.baselines.family.trainer import FamilyTrainer

    return lambda scenario, **given: FamilyTrainer([build_world(scenario)], FamilyRecipe.of(**given))


@pytest.mark.slow
def test_without_a_law_it_learns_to_hold_the_voltage_from_nothing(trainer):
    scenario = load_scenario("suburb", steps=60)
    learner = trainer(scenario, timesteps=60_000, rounds=1, residual=False, memory=False)
    held_out = build_world(scenario.updated(split="validation"))
    assert mean_of(evaluate(held_out, learner.policy().controller, 8), "controllable_ratio") < 0.1
    learner.train_round()
    after = evaluate(held_out, learner.policy().controller, 8)
    assert mean_of(after, "controllable_ratio") > 0.7 and mean_of(after, "curtailed_fraction") < 0.4


def test_a_checkpoint_carries_on_to_the_same_policy(trainer):
    whole, resumed = (trainer(load_scenario("suburb", steps=10), timesteps=3000) for _ in range(2))
    whole.train_round()
    assert resumed.restore(whole.checkpoint(note="kept")) == {"note": "kept"}
    halfway = whole.policy().to_bytes()
    whole.train_round(), resumed.train_round()
    assert halfway != whole.policy().to_bytes() == resumed.policy().to_bytes()
    with pytest.raises(InputError, match="damaged"):
        resumed.restore(b"not a checkpoint")


def test_a_failed_power_flow_teaches_nothing(training_extra, fragile):
    from feedergym.baselines.family.cohort import Cohort
    from feedergym.baselines.generalist.law import Proposer

    cohort = Cohort([build_world(fragile)], Proposer(0, None, False))
    cohort.reset(np.random.default_rng(0), 4)
    actions = np.zeros((16, 2))
    actions[0, 0] = -1  # The first of eight episodes collapses.
    slopes = cohort.step(actions, 0.001).reshape(8, -1)
    assert not slopes[0].any() and slopes[1:].any(axis=1).all()


@pytest.mark.slow
def test_the_command_trains_on_the_family_and_a_users_scenario(training_extra, tmp_path):
    words = [
        "train",
        "suburb",
        "--family",
        "1",
        "--steps",
        "30",
        "--set",
        "timesteps=3000",
        "--out",
        tmp_path,
    ]
    result = CliRunner().invoke(app, list(map(str, words)))
    assert result.exit_code == 0 and "1 generated feeders" in result.output, result.output
    policy = load_policy(tmp_path)
    assert [name.partition("-")[0] for name in policy.metadata["scenarios"]] == ["suburb", "family"]
    assert json.loads((tmp_path / "training.json").read_text())["reference"]["name"] == "adaptive"
    assert list(tmp_path.glob("tensorboard/policy/events.*"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--residual", "takes no --residual"),
        ("--steps 5", "Name a scenario"),
        ("--set noise=1", "no training setting"),
    ],
)
def test_options_that_the_family_does_not_take_are_refused(training_extra, tmp_path, options, words):
    result = CliRunner().invoke(app, ["train", "--family", "2", "--out", str(tmp_path), *options.split()])
    assert result.exit_code == 1 and words in " ".join(result.output.split())
