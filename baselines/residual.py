"""Wrappers whose action is a correction to a reference controller's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from feedergym.baselines.encoding import applied, move_of
from feedergym.controllers import make_controller
from feedergym.controllers.memory import PerEpisode, following
from feedergym.envs.arrays import Floats32
from feedergym.envs.spaces import checked_actions

Reference = str | type[Any] | Callable[[Floats32], Floats32]


class _Corrected:
    """What the single and the vector wrapper share."""

    env: Any
    action_space: Any
    reference: Callable[[Floats32], Floats32]
    _observation: Floats32 | None = None

    def _choose(self, reference: Reference, settings: dict[str, Any]) -> None:
        if isinstance(reference, str):
            self.reference = make_controller(reference, self.env, **settings)
        elif isinstance(reference, type):
            self.reference = PerEpisode(partial(reference, **settings), self.env)
        else:
            self.reference = following(reference, self.env)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._observation = observation.copy()
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._observation is None:
            raise gym.error.ResetNeeded("No episode is running. Call reset() before step().")
        names: Any = getattr(self.env.unwrapped, "agent_names", range(self.action_space.shape[-2]))
        correction = move_of(checked_actions(action, self.action_space.shape, tuple(names)))
        result = self.env.step(applied(self.reference(self._observation) + correction))
        self._observation = result[0].copy()
        return result


class Residual(_Corrected, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Applies ``reference(observation) + move_of(action)``, so that a zero action is the reference itself.

    Spaces and rewards are unchanged. Wrap the environment before anything that alters its observations.

    Args:
        reference: A built-in controller's name, a function from observations to actions, or a class
            of such functions, of which each episode gets a new instance.
        settings: For a built-in controller, as for `make_controller`; or the class's arguments.
    """

    def __init__(self, env: gym.Env, reference: Reference = "coordinated", **settings: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, reference=reference, **settings)
        gym.Wrapper.__init__(self, env)
        self._choose(reference, settings)


class VectorResidual(_Corrected, gym.vector.VectorWrapper):
    """`Residual` for a vector environment, in any autoreset mode."""

    def __init__(
        self, env: gym.vector.VectorEnv, reference: Reference = "coordinated", **settings: Any
    ) -> None:
        gym.vector.VectorWrapper.__init__(self, env)
        self._choose(reference, settings)
