"""Policies that read the environment's rows as they are, and whose outputs are its actions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from feedergym.controllers.registry import act_on, setting_of
from feedergym.controllers.view import Setting
from feedergym.envs.arrays import Floats32
from feedergym.envs.errors import InputError

if TYPE_CHECKING:
    from feedergym.baselines.learned import Policy

VARIANCE_FLOOR = 0.01
"""Is added to each feature's variance when rows are standardised, since many features are constant."""


def description(env: Any, networks: list[list[str]], privileged: str | None = None) -> dict[str, Any]:
    """The metadata of a policy that has learnt from this vector environment's rows.

    Args:
        networks: For each network, the kinds of agent that share it.
    """
    return {
        "encoding": "rows",
        "observation_version": env.scenario.environment_version,
        "features": [feature.name for feature in env.features],
        "outputs": env.action_space.shape[-1],
        "networks": networks,
        "privileged": privileged,
    }


@dataclass(frozen=True)
class RowsController:
    """Maps observations to actions. A kind of agent that has no network stays at zero.

    Attributes:
        columns: Where the `features` that the policy learnt from are in this environment's rows.
    """

    policy: "Policy"
    setting: Setting
    columns: list[int]

    @classmethod
    def of(cls, policy: "Policy", env: Any) -> Self:
        """For an environment that has all of the policy's features."""
        setting, features = setting_of(env), policy.metadata["features"]
        if lacking := set(features) - {feature.name for feature in setting.features}:
            messages = policy.metadata["outputs"] - 2
            fix = (
                f"a scenario with message_size = {messages}; the variant +messages sets it to 2"
                if messages
                else "a -day scenario, or --environment-version 1"
            )
            raise InputError(
                f"The policy reads {len(lacking)} features that this environment's rows lack, such as "
                f"{min(lacking)!r}. Use {fix}."
            )
        return cls(policy, setting, [setting.column(name) for name in features])

    def __call__(self, observation: Any) -> Any:
        return act_on(observation, self._actions, self.setting)

    def _actions(self, observation: Floats32) -> Floats32:
        rows, policy = np.asarray(observation, dtype=np.float32), self.policy
        inputs = rows[..., self.columns]
        actions = np.zeros((*rows.shape[:-1], policy.metadata["outputs"]), dtype=np.float32)
        for network, kinds in enumerate(policy.metadata["networks"]):
            theirs = np.any([self._are(kind, rows) for kind in kinds], axis=0)
            actions[theirs] = policy.outputs(inputs[theirs], network)
        return actions

    def _are(self, kind: str, rows: Floats32) -> Any:
        if not self.setting.has_kinds:
            return np.full(rows.shape[:-1], kind == "pv")
        return rows[..., self.setting.column(f"is_{kind}")] > 0
