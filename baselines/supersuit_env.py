"""SuperSuit's vector environments, for Stable-Baselines3."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feedergym.baselines.vec_env import RowsVecEnv
from feedergym.envs.errors import InputError


class SuperSuitVecEnv(RowsVecEnv):
    """What ``supersuit.concat_vec_envs_v1`` returns by default, as a ``VecEnv``.

    SuperSuit's own, ``base_class="stable_baselines3"``, cannot be seeded, and passes off a time limit as a
    true end.
    """

    def __init__(self, copies: Any) -> None:
        if not hasattr(copies, "vec_envs") or hasattr(copies, "venv"):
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

    def _owners(self, indices: Any) -> list[Any]:
        owners = [one.par_env.unwrapped for one in self.copies.vec_envs for _ in range(one.num_envs)]
        return [owners[row] for row in self._get_indices(indices)]
