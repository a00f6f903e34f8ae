"""The environments. Importing this package registers ``feedergym/VoltageControl-v0`` and ``-v1``."""

import warnings
from typing import TYPE_CHECKING, Any, Literal

import gymnasium

from feedergym.envs import moved as _moved  # noqa: F401  It keeps released module paths importing.
from feedergym.envs.errors import InputError, PowerFlowError
from feedergym.envs.features import COLUMN, FEATURES

if TYPE_CHECKING:
    from feedergym.envs.parallel import ParallelVoltageControl

__all__ = ["COLUMN", "FEATURES", "InputError", "PowerFlowError", "parallel_env"]

# The two versions are different tasks, and Gymnasium would call the first one outdated.
warnings.filterwarnings("ignore", ".*feedergym/VoltageControl-v0 is out of date", DeprecationWarning)
for _version in 0, 1:
    gymnasium.register(
        f"feedergym/VoltageControl-v{_version}",
        entry_point="feedergym.envs.single:VoltageControlEnv",
        vector_entry_point="feedergym.envs.vector:VoltageControlVectorEnv",
        kwargs={"id_version": _version},
    )


def parallel_env(
    scenario: Any = "suburb",
    *,
    rewards: Literal["agent", "team"] = "agent",
    infos: bool = True,
    **kwargs: Any,
) -> "ParallelVoltageControl":
    """The environment as a PettingZoo ``ParallelEnv``, with an agent for each inverter.

    Args:
        rewards: ``"agent"`` charges each agent its own curtailment and effort beside the shared costs;
            ``"team"`` gives all the team's reward, which is also ``info["team_reward"]``.
        infos: If false, each agent's info is empty. Otherwise it holds the truth, which no agent could know.

    The other arguments are those of the Gymnasium environment. The scenario says which version runs.
    """
    from feedergym.envs.parallel import ParallelVoltageControl

    return ParallelVoltageControl(scenario, rewards=rewards, infos=infos, **kwargs)
