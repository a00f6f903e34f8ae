"""Voltage-control environments. Importing this package registers ``feedergym/VoltageControl-v0``."""

from typing import TYPE_CHECKING, Any, Literal

import gymnasium

from feedergym.envs import moved as _moved  # noqa: F401  It keeps released module paths importing.
from feedergym.envs.errors import InputError, PowerFlowError
from feedergym.envs.features import COLUMN, FEATURES

if TYPE_CHECKING:
    from feedergym.envs.parallel import ParallelVoltageControl

__all__ = ["COLUMN", "FEATURES", "InputError", "PowerFlowError", "parallel_env"]

gymnasium.register(
    "feedergym/VoltageControl-v0",
    entry_point="feedergym.envs.single:VoltageControlEnv",
    vector_entry_point="feedergym.envs.vector:VoltageControlVectorEnv",
)


def parallel_env(
    scenario: Any = "suburb", *, rewards: Literal["agent", "team"] = "agent", **kwargs: Any
) -> "ParallelVoltageControl":
    """The environment as a PettingZoo ``ParallelEnv``, with an agent for each inverter.

    Args:
        rewards: ``"agent"`` charges each agent its own curtailment and effort beside the shared costs;
            ``"team"`` gives all the team's reward, which is also ``info["team_reward"]``.

    The other arguments are those of ``feedergym/VoltageControl-v0``.
    """
    from feedergym.envs.parallel import ParallelVoltageControl

    return ParallelVoltageControl(scenario, rewards=rewards, **kwargs)
