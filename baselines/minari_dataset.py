"""A controller's episodes as a local Minari dataset, for offline learning."""

import shutil
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from feedergym.baselines.extra import missing
from feedergym.envs.errors import InputError
from feedergym.envs.single import VoltageControlEnv

try:
    import minari
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path
except ImportError as error:
    raise ImportError(missing("offline")) from error


def record_dataset(
    dataset_id: str,
    env: gym.Env[Any, Any],
    make_controller: Callable[[Any], Callable[[Any], Any]],
    seeds: Iterable[int],
    **metadata: Any,
) -> minari.MinariDataset:
    """Store the episode of each seed where ``minari.load_dataset(dataset_id)`` finds it. Nothing is uploaded.

    An episode's ``infos`` hold the numbers of ``info``, and ``agent_rewards``. If the recording does not
    finish, no dataset is left.

    Args:
        dataset_id: Such as ``"feedergym/suburb/coordinated-v0"``.
        env: From ``gym.make``, wrapped or not.
        make_controller: Called with the unwrapped environment after each reset.
        metadata: For Minari, such as ``algorithm_name``, ``description`` or ``author``.
    """
    if not isinstance(getattr(env, "unwrapped", None), VoltageControlEnv):
        raise InputError(f"A dataset is recorded in a single environment from gym.make, not in {env!r}.")
    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise InputError(f"{dataset_id!r} is no dataset id. Write one like suburb/adaptive-v0.") from None
    folder = get_dataset_path(dataset_id)
    if folder.exists():
        raise InputError(
            f"{folder} already exists. Raise the id's version, or run: minari delete {dataset_id}"
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"`\w+` is set to None")  # Fields for publishing it.
            dataset = minari.create_dataset_from_buffers(dataset_id, [], env, **metadata)
        for seed in seeds:
            dataset.update_dataset_from_buffer([_episode(env, make_controller, seed)])
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return minari.MinariDataset(dataset.storage)


def _episode(env: Any, make_controller: Callable[[Any], Callable[[Any], Any]], seed: int) -> EpisodeBuffer:
    observation, info = env.reset(seed=seed)
    simulation, space = env.unwrapped.simulation, env.action_space
    controller = make_controller(env.unwrapped)
    observations, infos, steps = [observation], [info], []
    agent_rewards = [np.zeros(len(env.unwrapped.agent_names))]
    terminated = truncated = False
    try:
        while not (terminated or truncated):
            action = np.asarray(controller(observation), dtype=space.dtype)
            if (
                action.shape == space.shape and np.isfinite(action).all()
            ):  # Or else `step` says what is wrong.
                action = action.clip(space.low, space.high)
            observation, reward, terminated, truncated, info = env.step(action)
            observations.append(observation)
            infos.append(info)
            agent_rewards.append(simulation.agent_rewards()[0])
            steps.append((action, reward, terminated, truncated))
    finally:
        if callable(close := getattr(controller, "close", None)):
            close()
    actions, rewards, terminations, truncations = map(list, zip(*steps, strict=True))
    return EpisodeBuffer(
        seed=seed,
        observations=_stacked(observations),
        actions=_stacked(actions),
        rewards=rewards,
        terminations=terminations,
        truncations=truncations,
        infos=_stacked(infos) | {"agent_rewards": _stacked(agent_rewards)},
    )


def _stacked(values: list[Any]) -> Any:
    """One array with an axis for time, or a dict of them with the first step's keys."""
    if isinstance(values[0], dict):
        return {key: _stacked([value[key] for value in values]) for key in values[0]}
    return np.array(values)
