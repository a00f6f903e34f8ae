"""Training over many feeders, by the gradient of each step's cost."""

import io
import itertools
import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from feedergym.baselines.family.cohort import Cohort, cohorts_of
from feedergym.baselines.family.recipe import FamilyRecipe
from feedergym.baselines.generalist.law import CURVATURE, Proposer
from feedergym.baselines.learned import Policy
from feedergym.controllers.registry import LAWS
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.world import World
from feedergym.envs.stopwatch import thread_seconds

_EPISODE_STEPS = 60, 240
_WARM_UP = 0.02  # The share of the run over which the learning rate rises.
_AVERAGED = 0.05  # The policy is a moving average of the network over about this share of the run.
_OUTLIER = 4.0  # A gradient is cut to so many times the usual one: a violation's is huge.


class FamilyTrainer:
    """One seed's training. Each round starts new episodes, so an interruption does not change the policy.

    Attributes:
        round, timesteps: How many of the `rounds`, and of the `total_timesteps`, are done.
        learning_s, simulation_s: Processor time of all rounds so far, and the environment's part of it.
    """

    def __init__(self, worlds: Sequence[World], recipe: FamilyRecipe) -> None:
        torch.set_num_threads(1)  # Faster for networks this small, and sums come out the same everywhere.
        torch.manual_seed(recipe.seed)
        self.recipe, self.rounds, self.total_timesteps = recipe, recipe.rounds, recipe.timesteps
        self.round, self.timesteps, self.learning_s, self.simulation_s = 0, 0, 0.0, 0.0
        self._metadata = _description(worlds, recipe)
        rng = np.random.default_rng(recipe.seed)
        self._cohorts = cohorts_of(worlds, Proposer.of(self._metadata), rng)
        self._cohorts[0].reset(rng, 1)
        widths = self._cohorts[0].propose().inputs.shape[-1], *recipe.hidden, 2
        self._layers = torch.nn.ModuleList(itertools.starmap(torch.nn.Linear, itertools.pairwise(widths)))
        self._parameters = list(self._layers.parameters())
        for parameter in self._parameters[-2:]:  # So it starts as the law.
            torch.nn.init.zeros_(parameter)
        self._average = [parameter.detach().clone() for parameter in self._parameters]
        self._optimiser = torch.optim.Adam(self._parameters, fused=True)
        self._usual_norm = 1.0

    def train_round(self, on_progress: Callable[[int], object] = lambda _: None) -> dict[str, float]:
        """Learn for one round. The cohorts take turns, so that updates in a row see different feeders."""
        began, rng = thread_seconds(), np.random.default_rng([self.recipe.seed, self.round])
        self.round += 1
        for cohort in self._cohorts:
            cohort.reset(rng, int(rng.integers(1, _EPISODE_STEPS[1])))
        for cohort in itertools.cycle(self._cohorts):
            if self.timesteps >= self.total_timesteps * self.round / self.rounds:
                break
            if not cohort.steps_left:
                cohort.reset(rng, int(rng.integers(*_EPISODE_STEPS)))
            self._update(cohort)
            on_progress(self.timesteps)
        self.learning_s += thread_seconds() - began
        return {"train/gradient_norm": self._usual_norm}

    def policy(self, **record: Any) -> Policy:
        """The policy as it stands."""
        weights = tuple(weight.numpy().T.copy() for weight in self._average[::2])
        biases = tuple(bias.numpy().copy() for bias in self._average[1::2])
        return Policy(weights, biases, self._metadata | {"trained_timesteps": self.timesteps} | record)

    def checkpoint(self, **extra: Any) -> bytes:
        """All that the next round depends on, and the caller's own plain values, as tensors without code."""
        counts = [self.round, self.timesteps, self.learning_s, self.simulation_s, self._usual_norm]
        stream = io.BytesIO()
        torch.save(
            [counts, self._layers.state_dict(), self._optimiser.state_dict(), self._average, extra], stream
        )
        return stream.getvalue()

    def restore(self, checkpoint: bytes) -> dict[str, Any]:
        """Carry on from a `checkpoint` of the same recipe and feeders, and return its extra values."""
        try:
            counts, layers, optimiser, self._average, extra = torch.load(
                io.BytesIO(checkpoint), weights_only=True
            )
            self.round, self.timesteps, self.learning_s, self.simulation_s, self._usual_norm = counts
            self._layers.load_state_dict(layers)
            self._optimiser.load_state_dict(optimiser)
        except (RuntimeError, ValueError, KeyError, TypeError, EOFError, OSError, pickle.UnpicklingError):
            raise InputError("The checkpoint is damaged. Delete it to start again.") from None
        return extra

    def close(self) -> None:
        for cohort in self._cohorts:
            cohort.close()

    def _update(self, cohort: Cohort) -> None:
        """One step of the cohort's episodes, and one of the optimiser."""
        done = self.timesteps / self.total_timesteps
        (first_pu, last_pu), (first_rate, last_rate) = self.recipe.softness_pu, self.recipe.learning_rate
        given, start, reach = cohort.propose()
        corrections = self._corrections(torch.from_numpy(given))
        began = thread_seconds()
        slopes = cohort.step(
            start + reach * corrections.detach().numpy(), first_pu * (last_pu / first_pu) ** done
        )
        self.simulation_s += thread_seconds() - began
        self.timesteps += len(given)

        self._optimiser.zero_grad()
        corrections.backward(torch.from_numpy((slopes * reach).astype(np.float32)))
        most = _OUTLIER * self._usual_norm
        norm = float(torch.nn.utils.clip_grad_norm_(self._parameters, most, error_if_nonfinite=True))
        self._usual_norm += 0.01 * (min(norm, most) - self._usual_norm)
        rate = first_rate + done * (last_rate - first_rate)
        self._optimiser.param_groups[0]["lr"] = rate * min(
            self.timesteps / self.total_timesteps / _WARM_UP, 1
        )
        self._optimiser.step()
        for average, parameter in zip(self._average, self._parameters, strict=True):
            average.lerp_(parameter.detach(), min(len(given) / (_AVERAGED * self.total_timesteps), 1))

    def _corrections(self, values: torch.Tensor) -> torch.Tensor:
        *hidden, last = self._layers
        for layer in hidden:
            values = torch.relu(layer(values))
        return torch.sinh(CURVATURE * torch.tanh(last(values))) / math.sinh(CURVATURE)


def _description(worlds: Sequence[World], recipe: FamilyRecipe) -> dict[str, Any]:
    steps_s = [world.scenario.step_s for world in worlds]
    return {
        "encoding": "generalist",
        "observation_version": recipe.environment_version,
        "privileged": "gradients from true voltages and the feeder's model",
        "seed": recipe.seed,
        "timesteps": recipe.timesteps,
        "scenarios": [world.scenario.name for world in worlds],
        "step_s": [min(steps_s), max(steps_s)],
        "activations": ["relu"] * len(recipe.hidden) + ["tanh"],
        "reference": recipe.reference if recipe.residual else None,
        "reference_settings": vars(LAWS[recipe.reference][0]()) if recipe.residual else None,
        "remembers": recipe.memory,
        "recipe": recipe.model_dump(mode="json"),
    }
