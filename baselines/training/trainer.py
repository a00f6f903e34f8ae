"""Training with Stable-Baselines3, in rounds that a checkpoint can resume exactly."""

import io
import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import VecNormalize

from feedergym.baselines import plain_rows
from feedergym.baselines.learned import Policy, exported
from feedergym.baselines.recipe import Recipe
from feedergym.baselines.training.envs import CentralisedTraining, RowsTraining, SharedTraining
from feedergym.controllers import make_controller
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.world import World
from feedergym.envs.stopwatch import thread_seconds

_VARIANCE_FLOOR = 0.25
"""Keeps an input that is nearly constant on the training feeders from being huge on another."""
_FEWEST_STEPS = 800
"""A short run has fewer rows, so that it still makes this many batched steps."""
_SHORTEST_ROUND_STEPS = 200
_FEWEST_BATCHES = 4
_SAC_NOISE = 0.1
"""Scales SAC's credit. It is constant, so that old and new rewards in the replay buffer are alike."""
_IMITATION_PASSES, _IMITATION_STEPS = 4, 60
_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class Trainer:
    """One seed's training. Each round starts new episodes and reseeds every generator, so that the policy
    depends on the recipe and the scenarios alone, and not on where the run was interrupted.

    Attributes:
        model: Stable-Baselines3's `PPO` or `SAC`.
        env: Its `VecNormalize`, with the statistics of the inputs and the rewards.
        round: How many of the `rounds` are done.
        learning_s, simulation_s: Processor time of all rounds so far, and the environment's part of it.
    """

    def __init__(self, worlds: Sequence[World], recipe: Recipe) -> None:
        torch.set_num_threads(1)  # Faster for networks this small, and sums come out the same everywhere.
        self.recipe, self._worlds = recipe, worlds
        rows = max(min(recipe.rows, recipe.timesteps // _FEWEST_STEPS), 1)
        shared = RowsTraining if recipe.encoding else SharedTraining
        self._inner: Any = (CentralisedTraining if recipe.centralised else shared)(worlds, recipe, rows)
        self.env = VecNormalize(
            self._inner,
            norm_reward=recipe.reward != "credit",
            clip_obs=math.inf,
            gamma=recipe.discount,
            epsilon=plain_rows.VARIANCE_FLOOR if recipe.encoding else _VARIANCE_FLOOR,
        )
        self._update_size = self.env.num_envs * recipe.rollout_steps
        self._updates = math.ceil(recipe.timesteps / self._update_size)
        longest = max(self._updates * recipe.rollout_steps // _SHORTEST_ROUND_STEPS, 1)
        self.rounds = min(recipe.rounds, longest, self._updates)
        self.round, self.learning_s, self.simulation_s = 0, 0.0, 0.0
        self.model: Any = self._ppo() if recipe.algo == "ppo" else self._sac()
        self.model.set_logger(Logger(None, []))

    @property
    def total_timesteps(self) -> int:
        """The recipe's, rounded up to whole updates."""
        return self._updates * self._update_size

    @property
    def timesteps(self) -> int:
        """How many of them are done."""
        return self.model.num_timesteps

    def train_round(self, on_progress: Callable[[int], object] = lambda _: None) -> dict[str, float]:
        """Learn for one round, and return Stable-Baselines3's latest losses and the mean training reward."""
        began, simulated = thread_seconds(), self._inner.simulation_s
        model = self.model
        model.set_random_seed(int(np.random.default_rng([self.recipe.seed, self.round]).integers(2**31)))
        if self.round == 0 and self.recipe.warm_start:
            self._imitate()
        self.round += 1
        goal = self._updates * self.round // self.rounds * self._update_size
        model._last_obs = model.ep_info_buffer = None  # So `learn` starts new episodes.

        def before_rollout() -> None:
            self._anneal()
            on_progress(model.num_timesteps)

        callback = _BeforeRollout(before_rollout)
        model.learn(goal - model.num_timesteps, callback, log_interval=None, reset_num_timesteps=False)
        self.learning_s += thread_seconds() - began
        self.simulation_s += self._inner.simulation_s - simulated
        scalars = {key: float(value) for key, value in model.logger.name_to_value.items()}
        if episodes := model.ep_info_buffer:
            scalars["train/reward_per_step"] = sum(e["r"] for e in episodes) / sum(e["l"] for e in episodes)
        return scalars

    def policy(self, **record: Any) -> Policy:
        """The deterministic policy as it stands, with the normalisation folded into its first layer."""
        statistics: Any = self.env.obs_rms
        layers = exported(self._actor(), statistics.mean, np.sqrt(statistics.var + self.env.epsilon))
        recipe, world = self.recipe, self._worlds[0]
        reference = make_controller(recipe.reference, world.scenario) if recipe.reference else None
        metadata = {
            "algo": recipe.algo,
            "seed": recipe.seed,
            "timesteps": self.total_timesteps,
            "trained_timesteps": self.model.num_timesteps,
            "scenarios": [world.scenario.name for world in self._worlds],
            "activations": ["relu"] * len(recipe.hidden) + ["clip" if recipe.algo == "ppo" else "tanh"],
            "agents": len(world.inverters) if recipe.centralised else None,
            "reference": recipe.reference,
            "reference_settings": reference and reference.settings,
            "recipe": recipe.model_dump(mode="json"),
        }
        if recipe.encoding:
            kinds = dict.fromkeys(kind for each in self._worlds for kind in each.inverters.agent_kinds)
            metadata |= plain_rows.description(self._inner.envs[0], [list(kinds)])
        return Policy(*layers, metadata | record)

    def checkpoint(self, **extra: Any) -> bytes:
        """All that the next round depends on, and the caller's own plain values, as tensors without code."""
        state = {
            "counts": [self.round, self.model.num_timesteps, self.model._n_updates],
            "times": [self.learning_s, self.simulation_s],
            "parameters": self.model.get_parameters(),
            "statistics": [
                {key: torch.tensor(value, dtype=torch.float64) for key, value in vars(running).items()}
                for running in (self.env.obs_rms, self.env.ret_rms)
            ],
            "extra": extra,
        }
        if self.recipe.algo == "sac":
            replay = self.model.replay_buffer
            state["replay"] = {
                key: torch.tensor(getattr(replay, key)[: replay.size()]) for key in _REPLAY_ARRAYS
            }
            state["sac"] = [replay.pos, replay.full, self.model.log_ent_coef.detach()]
        stream = io.BytesIO()
        torch.save(state, stream)
        return stream.getvalue()

    def restore(self, checkpoint: bytes) -> dict[str, Any]:
        """Carry on from a `checkpoint` of the same recipe and scenarios, and return its extra values."""
        try:
            state = torch.load(io.BytesIO(checkpoint), weights_only=True)
            self.round, self.model.num_timesteps, self.model._n_updates = state["counts"]
            self.learning_s, self.simulation_s = state["times"]
            self.model.set_parameters(state["parameters"])
            for running, values in zip(
                (self.env.obs_rms, self.env.ret_rms), state["statistics"], strict=True
            ):
                vars(running).update({key: value.numpy()[()] for key, value in values.items()})
            if self.recipe.algo == "sac":
                replay = self.model.replay_buffer
                replay.pos, replay.full, self.model.log_ent_coef.data = state["sac"]
                for key, values in state["replay"].items():
                    getattr(replay, key)[: len(values)] = values.numpy()
            return state["extra"]
        except (RuntimeError, ValueError, KeyError, TypeError, EOFError, OSError, pickle.UnpicklingError):
            raise InputError("The checkpoint is damaged. Delete it to start again.") from None

    def close(self) -> None:
        self.env.close()

    def _ppo(self) -> PPO:
        recipe, credit = self.recipe, self.recipe.reward == "credit"
        batches = max(
            round(self._update_size / recipe.batch_size), min(_FEWEST_BATCHES, self._update_size // 2), 1
        )
        while self._update_size % batches:
            batches -= 1
        model = PPO(
            "MlpPolicy",
            self.env,
            n_steps=recipe.rollout_steps,
            batch_size=self._update_size // batches,
            n_epochs=math.ceil(recipe.epochs),
            gamma=recipe.discount,
            policy_kwargs={
                # Credit has its baseline built in, which leaves a critic little to do.
                "net_arch": {"pi": list(recipe.hidden), "vf": [] if credit else list(recipe.hidden)},
                "activation_fn": torch.nn.ReLU,
            },
            stats_window_size=self.env.num_envs,
            seed=recipe.seed,
            device="cpu",
        )
        model.policy.log_std.requires_grad_(False)
        torch.nn.init.zeros_(model.policy.value_net.weight)
        if isinstance(self._inner, SharedTraining):
            self._inner.expected = lambda: model.policy.action_dist.distribution.mean.numpy()  # type: ignore[union-attr]
        return model

    def _sac(self) -> SAC:
        recipe = self.recipe
        model = SAC(
            "MlpPolicy",
            self.env,
            buffer_size=min(recipe.replay_size, self.total_timesteps),
            learning_starts=0,
            batch_size=recipe.batch_size,
            gamma=recipe.discount,
            train_freq=recipe.rollout_steps,
            gradient_steps=math.ceil(recipe.epochs * self._update_size / recipe.batch_size),
            ent_coef="auto_0.01",
            # A second critic guards against bootstrapping's optimism, and there is none without a discount.
            policy_kwargs={"net_arch": list(recipe.hidden), "n_critics": 2 if recipe.discount else 1},
            stats_window_size=self.env.num_envs,
            seed=recipe.seed,
            device="cpu",
        )
        actor: Any = model.actor
        with torch.no_grad():
            for head, start in (actor.mu, 0.0), (actor.log_std, math.log(recipe.noise[0])):
                head.weight *= 0.01
                head.bias.fill_(start)
        if isinstance(self._inner, SharedTraining):
            self._inner.expected = lambda: actor.action_dist.distribution.mean.tanh().numpy()
            self._inner.noise = _SAC_NOISE
        return model

    def _actor(self) -> torch.nn.Sequential:
        if self.recipe.algo == "ppo":
            return torch.nn.Sequential(
                *self.model.policy.mlp_extractor.policy_net, self.model.policy.action_net
            )
        return torch.nn.Sequential(*self.model.actor.latent_pi, self.model.actor.mu)

    def _anneal(self) -> None:
        recipe, model = self.recipe, self.model
        noise = recipe.at(recipe.noise, model.num_timesteps)
        model.lr_schedule = ConstantSchedule(recipe.at(recipe.learning_rate, model.num_timesteps))
        if recipe.algo == "sac":
            model.target_entropy = model.action_space.shape[0] * math.log(
                noise * math.sqrt(2 * math.pi * math.e)
            )
        else:
            model.policy.log_std.fill_(math.log(noise))
            if isinstance(self._inner, SharedTraining):
                self._inner.noise = noise

    def _imitate(self) -> None:
        """Fit the actor to the teacher: on the teacher's own episodes, then on the pupil's (DAgger)."""
        actor, inputs, targets = self._actor(), [], []
        optimiser = torch.optim.Adam(actor.parameters(), 2e-3)
        squash = torch.tanh if self.recipe.algo == "sac" else torch.nn.Identity()
        expected = getattr(self._inner, "expected", None)
        self._inner.expected = None
        for lesson in range(_IMITATION_PASSES):
            seen: Any = self.env.reset()
            for _ in range(_IMITATION_STEPS):
                inputs.append(self.env.get_original_obs())
                targets.append(self._inner.teacher_outputs())
                with torch.no_grad():
                    outputs = squash(actor(torch.as_tensor(seen))).numpy() if lesson else targets[-1]
                seen = self.env.step(outputs + 0.02 * torch.randn(outputs.shape).numpy())[0]
            x = torch.as_tensor(self.env.normalize_obs(np.concatenate(inputs)))  # type: ignore[arg-type]
            y = torch.as_tensor(np.concatenate(targets))
            optimiser.param_groups[0]["lr"] = 3e-3 / 2**lesson
            for batch in torch.randint(len(x), (400, 256)):
                optimiser.zero_grad()
                torch.nn.functional.smooth_l1_loss(squash(actor(x[batch])), y[batch], beta=0.05).backward()
                optimiser.step()
        self._inner.expected = expected


class _BeforeRollout(BaseCallback):
    def __init__(self, action: Callable[[], object]) -> None:
        super().__init__()
        self._action = action

    def _on_rollout_start(self) -> None:
        self._action()

    def _on_step(self) -> bool:
        return True
