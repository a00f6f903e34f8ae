"""The batched environment as a Stable-Baselines3 ``VecEnv`` with a row for each agent."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from gymnasium.vector import AutoresetMode

from feedergym.baselines.extra import MISSING
from feedergym.envs import spaces
from feedergym.envs.arrays import Floats, Floats32, Ints, Mask
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.files import ScenarioLike
from feedergym.envs.scenarios.world import World
from feedergym.envs.stopwatch import thread_seconds
from feedergym.envs.vector import VoltageControlVectorEnv

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError as error:
    raise ImportError(MISSING) from error


class RowsVecEnv(VecEnv):
    """A ``VecEnv`` whose rows are agents, so that many of them belong to one environment."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(env, attr_name) for env in self._owners(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for env in self._owners(indices):
            setattr(env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        """Call a method once on each environment that holds any of these rows."""
        owners = self._owners(indices)
        results = {env: getattr(env, method_name)(*args, **kwargs) for env in dict.fromkeys(owners)}
        return [results[env] for env in owners]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * len(self._owners(indices))

    @abstractmethod
    def _owners(self, indices: Any) -> list[Any]:
        """The environment of each of these rows."""


class SharedPolicyVecEnv(RowsVecEnv):
    """Each agent of each episode is one of Stable-Baselines3's environments, so that all share one policy.

    Rows run through scenarios, then episodes, then agents. An episode restarts in the step in which it ends,
    and each of its rows gets ``terminal_observation``, ``TimeLimit.truncated`` (false after a failed power
    flow, which is a true end) and ``episode``, with the team's return and the length. Other infos are empty.

    Args:
        scenarios: One or several, which may differ in feeder, number of agents and communication.
        episodes: How many of each run at once: one number, or one for each scenario.
        rewards: Each agent's own, or the team's.
        kwargs: For `VoltageControlVectorEnv`, such as ``steps=100`` or ``reward_function=``.

    Attributes:
        envs: The vector environment of each scenario.
        simulation_s: The processor time spent in them.
    """

    def __init__(
        self,
        scenarios: ScenarioLike | World | Sequence[ScenarioLike | World] = "suburb",
        episodes: int | Sequence[int] = 32,
        rewards: Literal["agent", "team"] = "agent",
        **kwargs: Any,
    ) -> None:
        if rewards not in ("agent", "team"):
            raise InputError(f'rewards is {rewards!r}. Use "agent" or "team".')
        chosen: list[Any] = list(scenarios) if isinstance(scenarios, list | tuple) else [scenarios]
        counts = list(episodes) if isinstance(episodes, Sequence) else [episodes] * len(chosen)
        if not chosen or len(counts) != len(chosen):
            raise InputError("Give at least one scenario, and one number of episodes or one for each.")
        self.envs = [
            VoltageControlVectorEnv(count, scenario, autoreset_mode=AutoresetMode.DISABLED, **kwargs)
            for scenario, count in zip(chosen, counts, strict=True)
        ]
        self.simulation_s = 0.0
        self._team = rewards == "team"
        self._edges = np.cumsum([0] + [env.num_envs * self._rows_of(env) for env in self.envs]).tolist()
        self._returns = [np.zeros(env.num_envs) for env in self.envs]
        self._lengths = [np.zeros(env.num_envs, dtype=int) for env in self.envs]
        self._seed: int | None = None
        row = spaces.observation_box(features=self.envs[0].features)
        super().__init__(
            self._edges[-1], row, spaces.action_box(message_size=self.envs[0].scenario.message_size)
        )

    @property
    def episode_clock(self) -> Ints:
        """(rows, 2) `VoltageControlEnv.episode_clock` of each row's episode."""
        return np.concatenate([env.episode_clock.repeat(self._rows_of(env), axis=0) for env in self.envs])

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Choose the episodes that follow the next `reset`. Neighbouring seeds share none."""
        self._seed = seed
        return [seed] * self.num_envs

    def reset(self) -> Floats32:
        observations = []
        for part, env in enumerate(self.envs):
            seed = (
                None if self._seed is None else int(np.random.default_rng([self._seed, part]).integers(2**62))
            )
            observations.append(self._restart(part, np.ones(env.num_envs, dtype=bool), seed))
        self._seed = None
        return np.concatenate([rows.reshape(-1, rows.shape[-1]) for rows in observations])

    def step_async(self, actions: np.ndarray) -> None:
        shape = self.num_envs, *self.envs[0].action_space.shape[2:]
        if np.shape(actions) != shape:
            raise InputError(f"The actions have shape {np.shape(actions)}, not {shape}.")
        self._actions = np.asarray(actions)

    def step_wait(self) -> tuple[Floats32, Floats32, Mask, list[dict[str, Any]]]:
        observations = []
        rewards, dones = np.empty(self.num_envs, dtype=np.float32), np.empty(self.num_envs, dtype=bool)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for part, env in enumerate(self.envs):
            rows, agents = slice(*self._edges[part : part + 2]), self._rows_of(env)
            actions = self._to_actions(part, self._actions[rows].reshape(env.num_envs, agents, -1))
            began = thread_seconds()
            observation, reward, failed, truncated, _ = env.step(actions)
            self.simulation_s += thread_seconds() - began
            self._returns[part] += reward
            self._lengths[part] += 1
            rewards[rows] = self._rewards(part, reward, failed).ravel()
            seen, ended = self._observe(part, observation), failed | truncated | self._cut_short(part)
            dones[rows] = ended.repeat(agents)
            for e in np.flatnonzero(ended):
                summary = {"r": float(self._returns[part][e]), "l": int(self._lengths[part][e])}
                for a in range(agents):
                    infos[rows.start + e * agents + a] = {
                        "terminal_observation": seen[e, a],
                        "TimeLimit.truncated": not failed[e],
                        "episode": summary,
                    }
            if ended.any():
                seen = self._restart(part, ended)
            observations.append(seen.reshape(-1, seen.shape[-1]))
        return np.concatenate(observations), rewards, dones, infos

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def _owners(self, indices: Any) -> list[VoltageControlVectorEnv]:
        parts = np.searchsorted(self._edges, list(self._get_indices(indices)), side="right") - 1
        return [self.envs[part] for part in parts]

    def _restart(self, part: int, episodes: Mask, seed: int | None = None) -> Floats32:
        began = thread_seconds()
        observation, _ = self.envs[part].reset(seed=seed, options={"reset_mask": episodes})
        self.simulation_s += thread_seconds() - began
        self._returns[part][episodes] = self._lengths[part][episodes] = 0
        return self._observe(part, observation)

    # What a subclass changes. Arrays are (episodes, agents, ...), of one scenario.

    def _rows_of(self, env: VoltageControlVectorEnv) -> int:
        """How many of an episode's agents, from the first on, have a row."""
        return len(env.agent_names)

    def _observe(self, part: int, observation: Floats32) -> Floats32:
        return observation

    def _to_actions(self, part: int, outputs: Floats32) -> Floats32:
        return outputs

    def _rewards(self, part: int, team: Floats, failed: Mask) -> Floats:
        env = self.envs[part]
        return team[:, None].repeat(len(env.agent_names), axis=1) if self._team else env.agent_rewards()

    def _cut_short(self, part: int) -> Mask:
        return np.zeros(self.envs[part].num_envs, dtype=bool)
