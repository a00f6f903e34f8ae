"""Any scenario as a BenchMARL task, and experiments on it that log to local files only."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from feedergym.baselines.extra import missing
from feedergym.baselines.plain_rows import VARIANCE_FLOOR
from feedergym.envs.arrays import Floats32
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.files import ScenarioLike, load_scenario
from feedergym.envs.scenarios.world import World
from feedergym.envs.suggestions import suggestion
from feedergym.envs.vector import VoltageControlVectorEnv

try:
    import torch
    from benchmarl.algorithms import algorithm_config_registry
    from benchmarl.environments import TaskClass
    from benchmarl.experiment import Callback, Experiment, ExperimentConfig
    from benchmarl.models import MlpConfig
    from torchrl.data import Composite
    from torchrl.envs import ObservationNorm, TransformedEnv

    from feedergym.baselines.benchmarl_aids import Aids
    from feedergym.baselines.torchrl_env import TorchRLEnv
except ImportError as error:
    raise ImportError(missing("marl")) from error

ALGORITHMS = tuple(
    name for name, config in algorithm_config_registry.items() if config.supports_continuous_actions()
)
_FRAMES_PER_BATCH, _ENVIRONMENTS, _EVALUATIONS = 2048, 256, 5
_SAMPLED_EPISODES, _SAMPLED_STEPS = 64, 16
_DEFAULTS: dict[str, Any] = {
    "loggers": ["csv", "tensorboard"],
    "render": False,
    "checkpoint_at_end": True,
    "exclude_buffer_from_checkpoint": True,
    "gamma": 0.5,
    "evaluation_episodes": 8,
    "on_policy_n_envs_per_worker": _ENVIRONMENTS,
    "on_policy_collected_frames_per_batch": _FRAMES_PER_BATCH,
    "on_policy_minibatch_size": 256,
    "on_policy_n_minibatch_iters": 2,
    "off_policy_n_envs_per_worker": _ENVIRONMENTS,
    "off_policy_collected_frames_per_batch": _FRAMES_PER_BATCH,
    "off_policy_n_optimizer_steps": 32,
    "off_policy_memory_size": 20_480,
    "polyak_tau": 0.05,
    "exploration_eps_init": 0.4,
    "exploration_eps_end": 0.1,
    "scale_mapping": "biased_softplus_0.3",
    "alpha_init": 0.02,
    "fixed_alpha": True,
    "num_qvalue_nets": 1,
}
"""Where they differ from BenchMARL's own, which log to Weights & Biases and suit a GPU. An
algorithm takes those that it has."""


class FeederTask(TaskClass):
    """A scenario on the batched `TorchRLEnv`, with the team's reward and a group for each kind of agent.

    Args:
        arguments: For `TorchRLEnv`, such as ``steps=100``, ``message_size=4`` or ``rewards="agent"``.
    """

    def __init__(self, scenario: ScenarioLike = "suburb", **arguments: Any) -> None:
        if arguments.get("observation") == "graph":
            raise InputError(
                'BenchMARL\'s models read rows, and not observation="graph". Use TorchRLEnv for the graph.'
            )
        super().__init__(load_scenario(scenario).name, {"scenario": scenario, "rewards": "team"} | arguments)

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], TorchRLEnv]:
        # Environment i plays the seed plus i, so neighbouring seeds would share nearly all their episodes.
        first = None if seed is None else int(np.random.default_rng(seed).integers(2**62))
        return partial(TorchRLEnv, num_envs=num_envs, seed=first, device=device, **self.config)

    def get_env_transforms(self, env: Any) -> list[Any]:
        """Each group's rows are standardised, and the state's voltages have the limits at -1 and 1."""
        size, limits = env.observation_spec["state"].shape[-1], env.envs.scenario.limits
        is_voltage = torch.arange(size, device=env.device) < int(env.envs.world.monitored.sum())
        middle = torch.where(is_voltage, (limits.v_max_pu + limits.v_min_pu) / 2, 0.0)
        half_band = torch.where(is_voltage, (limits.v_max_pu - limits.v_min_pu) / 2, 1.0)
        scales: dict[Any, Any] = {"state": (middle, half_band)}
        for kind, rows in _sample_rows(env.envs.world).items():
            mean, variance = rows.mean(axis=0, dtype=float), rows.var(axis=0, dtype=float)
            scales[kind, "observation"] = torch.tensor(
                np.array([mean, np.sqrt(variance + VARIANCE_FLOOR)], np.float32), device=env.device
            )
        return [ObservationNorm(*pair, in_keys=[key], standard_normal=True) for key, pair in scales.items()]

    def supports_continuous_actions(self) -> bool:
        return True

    def supports_discrete_actions(self) -> bool:
        return False

    def max_steps(self, env: Any) -> int:
        return env.envs.scenario.steps

    def has_render(self, env: Any) -> bool:
        return False

    def group_map(self, env: Any) -> dict[str, list[str]]:
        return env.group_map

    def observation_spec(self, env: Any) -> Composite:
        return Composite({group: env.full_observation_spec_unbatched[group] for group in env.group_map})

    def state_spec(self, env: Any) -> Composite:
        return Composite(state=env.full_observation_spec_unbatched["state"])

    def action_spec(self, env: Any) -> Composite:
        return env.full_action_spec_unbatched

    def info_spec(self, env: Any) -> None:
        return None

    def action_mask_spec(self, env: Any) -> None:
        return None

    @staticmethod
    def env_name() -> str:
        return "feedergym"


def _sample_rows(world: World) -> dict[str, Floats32]:
    """(samples, features) What each kind of agent sees under random actions. They are the same every time."""
    generator, seen = np.random.default_rng(0), []
    with contextlib.closing(VoltageControlVectorEnv(_SAMPLED_EPISODES, world)) as envs:
        envs.reset(seed=0)
        for _ in range(_SAMPLED_STEPS):
            actions: Any = generator.uniform(-0.5, 0.5, envs.action_space.shape)
            seen.append(envs.step(actions)[0])
    rows = np.concatenate(seen)
    return {
        kind: rows[:, world.inverters.of_kind(kind)].reshape(-1, rows.shape[-1])
        for kind in dict.fromkeys(envs.agent_kinds)
    }


class Validation(Callback):
    """Evaluates on the validation split's episodes from seed 0 on, and logs what happened on the feeder.

    Attributes:
        history: The frames so far and the scores of each evaluation, as means over its episodes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.history: list[dict[str, float]] = []

    def on_setup(self) -> None:
        experiment, config = self.experiment, self.experiment.config
        arguments = experiment.task.config | {"split": "validation", "infos": True, "seed": 0}
        env = TorchRLEnv(num_envs=config.evaluation_episodes, device=config.sampling_device, **arguments)
        transform = experiment.test_env.transform.clone()
        experiment.test_env.close()
        experiment.test_env = TransformedEnv(env, transform)

    def on_evaluation_end(self, rollouts: list[Any]) -> None:
        experiment = self.experiment
        experiment.test_env.set_seed(0)
        each = [_scores(rollout["next"], experiment.max_steps) for rollout in rollouts]
        scores = {key: float(np.mean([one[key] for one in each])) for key in each[0]}
        logged = {f"eval/{key}": value for key, value in scores.items()}
        experiment.logger.log(logged, step=experiment.n_iters_performed)
        self.history.append({"frames": experiment.total_frames, **scores})


def _scores(episode: Any, steps: int) -> dict[str, float]:
    """The steps from a failed power flow on count as outside the limits."""
    info = episode["info"][~episode["terminated"].ravel()]
    available_kw = float(info["available_kw"].sum())
    return {
        "team_return": float(episode["info", "team_reward"].sum()),
        "within_limits": float((info["violation_pu"] == 0).sum()) / steps,
        "curtailed": float(info["curtailed_kw"].sum()) / available_kw if available_kw else 0.0,
    }


def make_experiment(
    task: FeederTask,
    algorithm: str = "mappo",
    frames: int = 204_800,
    seed: int = 0,
    out: str | os.PathLike[str] = "runs/marl",
    settings: dict[str, Any] | None = None,
) -> Experiment:
    """An experiment to ``run()``, with networks of two layers of 64. Its callbacks: `Validation`, `Aids`.

    Args:
        frames: Steps of one environment to learn from, rounded up so that an evaluation ends the run.
        out: The experiment makes a folder of its own in this one.
        settings: Fields of BenchMARL's ``ExperimentConfig``, or of the algorithm's.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(
            f"BenchMARL has no {algorithm!r} for continuous actions. Use one of {', '.join(ALGORITHMS)}."
        )
    settings = settings or {}
    config, learner = ExperimentConfig.get_from_yaml(), algorithm_config_registry[algorithm].get_from_yaml()
    owners = {field.name: owner for owner in (learner, config) for field in dataclasses.fields(owner)}
    defaults = {key: value for key, value in _DEFAULTS.items() if key in owners}
    defaults["lr"] = 3e-3 if learner.on_policy() else 2e-3
    for key, value in (defaults | {"save_folder": str(Path(out).absolute())} | settings).items():
        if key not in owners:
            raise InputError(f"BenchMARL's {algorithm} has no setting {key!r}. {suggestion(key, owners)}")
        setattr(owners[key], key, _fitting(key, value, getattr(owners[key], key)))

    batch = config.collected_frames_per_batch(learner.on_policy())
    if min(frames, batch) < 1 or batch % max(config.n_envs_per_worker(learner.on_policy()), 1):
        raise InputError(
            "The frames must be 1 or more, and collected_frames_per_batch a multiple of n_envs_per_worker."
        )
    interval = batch
    if "evaluation_interval" not in settings:
        config.evaluation_interval = interval = batch * math.ceil(frames / batch / _EVALUATIONS)
    if "max_n_frames" not in settings:
        config.max_n_frames = interval * math.ceil(frames / interval)
    try:
        config.validate(learner.on_policy())
    except ValueError as error:
        raise InputError(f"BenchMARL: {error}.") from None
    Path(config.save_folder).mkdir(parents=True, exist_ok=True)
    model = dataclasses.replace(MlpConfig.get_from_yaml(), num_cells=[64, 64], activation_class=torch.nn.ReLU)
    return Experiment(task, learner, model, seed, config, callbacks=[Validation(), Aids()])


def _fitting(key: str, value: Any, default: Any) -> Any:
    """BenchMARL checks no types, and would fail far from the cause."""
    numbers = (int, float)
    wanted = numbers if type(default) in numbers else type(default)
    if default is not None and value is not None and not isinstance(value, wanted) and default != "auto":
        raise InputError(f"BenchMARL's setting {key} is {value!r}, and must be a value like {default!r}.")
    return value
