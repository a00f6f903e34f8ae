"""The usual aids to learning that BenchMARL has no settings for. None knows anything about feeders."""

from typing import Any

import torch
from benchmarl.experiment import Callback

from feedergym.baselines.recipe import FAILURE_REWARD

_FIRST_OUTPUTS = 0.01
_LAST_RATE = 0.1
_OFF_POLICY_ACTOR_RATE = 0.3
_OFF_POLICY_REWARDS = 0.3


class Aids(Callback):
    """Actors start near the zero action, learning rates fall to a tenth, and a failure's reward is bounded.

    On-policy advantages are standardised. Off policy, rewards are scaled down and actors learn more slowly
    than critics: an actor that follows an unfitted critic saturates its actions, and does not come back.
    """

    def on_setup(self) -> None:
        experiment = self.experiment
        for kind, loss in experiment.losses.items():
            if experiment.on_policy:
                loss.normalize_advantage, loss.normalize_advantage_exclude_dims = True, (-1,)
            if experiment.model_name == "mlp":
                with torch.no_grad():
                    for parameter in list(actor_network(experiment, kind).parameters())[-2:]:
                        parameter *= _FIRST_OUTPUTS

    def on_batch_collected(self, batch: Any) -> None:
        experiment, config = self.experiment, self.experiment.config
        done = min(experiment.total_frames / config.get_max_n_frames(experiment.on_policy), 1)
        rate = config.lr * (1 - (1 - _LAST_RATE) * done)
        for kind, optimisers in experiment.optimizers.items():
            rewards = batch["next", kind, "reward"].clamp(min=FAILURE_REWARD)
            batch["next", kind, "reward"] = rewards if experiment.on_policy else _OFF_POLICY_REWARDS * rewards
            for loss, optimiser in optimisers.items():
                optimiser.param_groups[0]["lr"] = rate * (
                    _OFF_POLICY_ACTOR_RATE if loss == "loss_actor" else 1
                )


def actor_network(experiment: Any, kind: str) -> Any:
    """The layers of a group's MLP actor, which hold its live parameters."""
    modules = experiment.group_policies[kind].modules()
    return next(module for module in modules if hasattr(module, "get_stateful_net")).get_stateful_net()
