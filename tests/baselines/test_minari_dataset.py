from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from typer.testing import CliRunner

from feedergym.controllers import make_controller
from feedergym.envs import InputError
from feedergym.experiments.cli import app


@pytest.fixture
def minari(needs, tmp_path, monkeypatch):
    needs("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    import minari

    return minari


@pytest.fixture
def record(minari):
    from feedergym.baselines.minari_dataset import record_dataset

    return record_dataset


def assert_replays(dataset, seeds):
    env = dataset.recover_environment()
    stored = dataset.storage.get_episode_metadata(dataset.episode_indices)
    assert [episode["seed"] for episode in stored] == seeds
    for episode, seed in zip(dataset, seeds, strict=True):

        def seen(step, kept=episode.observations):
            return (
                {key: values[step] for key, values in kept.items()} if isinstance(kept, dict) else kept[step]
            )

        assert data_equivalence(env.reset(seed=seed)[0], seen(0), exact=True)
        for step, action in enumerate(episode.actions):
            assert action in env.action_space
            observation, *outcome, info = env.step(action)
            assert data_equivalence(observation, seen(step + 1), exact=True)
            assert outcome == [episode.rewards[step], episode.terminations[step], episode.truncations[step]]
            assert info == {key: episode.infos[key][step + 1] for key in info}
            assert (
                episode.infos["agent_rewards"][step + 1] == env.unwrapped.simulation.agent_rewards()
            ).all()
        assert episode.truncations[-1]


@pytest.mark.parametrize("controller", ["ppo", "oracle"])
def test_the_commands_dataset_replays_exactly(minari, controller):
    command = (
        f"dataset suburb feedergym/suburb/mine-v0 --controller {controller} --episodes 2 --seed 4 --steps 3"
    )
    result = CliRunner().invoke(app, command.split())
    assert result.exit_code == 0, result.exception
    assert "2 episodes, 6 steps" in result.output
    assert_replays(minari.load_dataset("feedergym/suburb/mine-v0"), [4, 5])
    assert "already exists" in CliRunner().invoke(app, command.split()).output
    assert minari.load_dataset("feedergym/suburb/mine-v0").total_steps == 6


def test_the_graph_and_messages_are_stored_and_actions_are_clipped(record):
    env = gym.make("feedergym/VoltageControl-v1", steps=3, message_size=1, observation="graph")
    dataset = record("graph-v0", env, lambda env: lambda _: 3 * env.action_space.sample(), [1])
    assert_replays(dataset, [1])


@pytest.mark.filterwarnings("ignore:env_spec is not serializable")
def test_a_failed_power_flow_is_a_termination(record, fragile):
    env = gym.make("feedergym/VoltageControl-v0", scenario=fragile)
    (episode,) = record("failed-v0", env, lambda _: lambda _: [[-1, 0], [0, 0]], [0])
    assert (episode.terminations.tolist(), episode.truncations.tolist()) == ([True], [False])
    assert episode.infos["reward_failure"][-1] == episode.rewards[-1] < 0


def test_a_recording_that_fails_leaves_nothing(record, tmp_path):
    env = gym.make("feedergym/VoltageControl-v0", steps=3)
    none = partial(make_controller, "none")
    for name in "no-version", "../out-v0":
        with pytest.raises(InputError, match="no dataset id"):
            record(name, env, none, [0])
    with pytest.raises(InputError, match="single environment"):
        record("mine-v0", "suburb", none, [0])
    with pytest.raises(InputError, match="inf"):
        record("mine-v0", env, lambda _: lambda rows: np.full((len(rows), 2), np.inf), [0])
    assert not list(tmp_path.iterdir())
