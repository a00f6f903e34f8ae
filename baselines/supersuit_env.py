"""SuperSuit's vector environments, for Stable-Baselines3."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feedergym.baselines.extra import MISSING
from feedergym.envs.errors import InputError

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError as error:
    raise ImportError(MISSING) from error


class SuperSuitVecEnv(VecEnv):
    """What ``supersuit.concat_vec_envs_v1`` returns by default, as a ``VecEnv``.

    SuperSuit's own, ``base_class="stable_baselines3"``, cannot be seeded, and passes off a time limit as a
    true end.
    """

    def __init__(self, copies: Any) -> None:
        if not hasattr(copies, "vec_envs") or isinstance(copies, VecEnv):
            raise InputError(
                "SuperSuitVecEnv takes supersuit.concat_vec_envs_v1(..., count), with no base_class and no "
                "num_cpus: in several processes, SuperSuit gives some copies the same seed."
            )
        self.copies = copies
        self._seed: int | None = None
        super().__init__(copies.num_envs, copies.observation_space, copies.action_space)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Choose the episodes that follow the next `reset`. Neighbouring seeds share none."""
        self._seed = None if seed is None else int(np.random.default_rng(seed).integers(2**62))
        return [seed] * self.num_envs

    def reset(self) -> Any:
        observations, self.reset_infos = self.copies.reset(seed=self._seed)
        self._seed = None
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, infos = self.copies.step(self._actions)
        ended = np.logical_or(terminated, truncated)
        for row in np.flatnonzero(ended):
            infos[row]["TimeLimit.truncated"] = not terminated[row]
        return observations, rewards, ended, infos

    def close(self) -> None:
        self.copies.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(env, attr_name) for env in self._owners(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for env in self._owners(indices):
            setattr(env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        """Call a method once on each PettingZoo environment that holds any of these rows."""
        owners = self._owners(indices)
        results = {env: getattr(env, method_name)(*args, **kwargs) for env in dict.fromkeys(owners)}
        return [results[env] for env in owners]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * len(self._owners(indices))

    def _owners(self, indices: Any) -> list[Any]:
        owners = [one.par_env.unwrapped for one in self.copies.vec_envs for _ in range(one.num_envs)]
        return [owners[row] for row in self._get_indices(indices)]
