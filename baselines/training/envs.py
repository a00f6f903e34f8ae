"""What ``feedergym train`` learns in: short episodes, with plain rows or with `Encoding`."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from feedergym.baselines.encoding import Encoding, applied, move_of, outputs_for, setpoints_of
from feedergym.baselines.recipe import FAILURE_REWARD, Recipe, episode_length
from feedergym.baselines.training.difference_reward import Credit
from feedergym.baselines.vec_env import SharedPolicyVecEnv
from feedergym.controllers import make_controller
from feedergym.envs.arrays import Floats, Floats32, Mask
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.world import World
from feedergym.envs.stopwatch import thread_seconds
from feedergym.envs.vector import VoltageControlVectorEnv

TEACHER = "coordinated"
_STAGGERED_GROUPS = 4


def _input_box(encoding: Encoding, agents: int = 1) -> gym.spaces.Box:
    rows = np.zeros((1, len(encoding.setting.features)), dtype=np.float32)
    width = encoding.following(None)(rows)[0].size
    return gym.spaces.Box(-np.inf, np.inf, (agents * width,), dtype=np.float32)


def _solar(world: World) -> int:
    """How many agents are PV systems. They come first."""
    return world.inverters.of_kind("pv").stop


class _ShortEpisodes(SharedPolicyVecEnv):
    """Each scenario gets about as many of the rows, given how many of its `agents` have one."""

    def __init__(self, worlds: Sequence[World], recipe: Recipe, rows: int, agents: Sequence[int]) -> None:
        episodes = [max(round(rows / len(worlds) / count), 1) for count in agents]
        super().__init__(list(worlds), episodes, "team" if recipe.reward == "team" else "agent")
        self._longest = [episode_length(world.scenario, recipe.episode_steps) for world in worlds]
        self._limits = [np.zeros(count, dtype=int) for count in episodes]

    def reset(self) -> Floats32:
        inputs = super().reset()
        # The first episodes end at different times, so that a batch holds the starts of some and not of all.
        for part, limits in enumerate(self._limits):
            group = np.arange(len(limits)) % _STAGGERED_GROUPS + part / len(self._limits)
            limits[:] = np.ceil(self._longest[part] * (1 - group / _STAGGERED_GROUPS))
        return inputs

    def _restart(self, part: int, episodes: Mask, seed: int | None = None) -> Floats32:
        self._limits[part][episodes] = self._longest[part]
        return super()._restart(part, episodes, seed)

    def _cut_short(self, part: int) -> Mask:
        return self._lengths[part] >= self._limits[part]


class RowsTraining(_ShortEpisodes):
    """For a policy that agents of every kind share, with the environment's own rows, actions and reward."""

    def __init__(self, worlds: Sequence[World], recipe: Recipe, rows: int) -> None:
        if (
            len({(world.scenario.environment_version, world.scenario.message_size or 0) for world in worlds})
            > 1
        ):
            raise InputError(
                "With encoding=rows, all scenarios need the same rows. Give them one message_size, and add "
                "--environment-version 1."
            )
        super().__init__(worlds, recipe, rows, [len(world.inverters) for world in worlds])

    def _rewards(self, part: int, team: Floats, failed: Mask) -> Floats:
        return np.where(failed[:, None], FAILURE_REWARD, super()._rewards(part, team, failed))


class SharedTraining(_ShortEpisodes):
    """For a policy that all PV systems share, through `Encoding`.

    Other kinds of agent have no rows, and stay at zero.

    Attributes:
        expected: Gives the outputs that the policy meant before its noise, which credit compares with.
            Without it, the comparison is with outputs of 0.
        noise: Credit grows with the exploration that it judges, and is divided by this.
    """

    def __init__(self, worlds: Sequence[World], recipe: Recipe, rows: int) -> None:
        super().__init__(worlds, recipe, rows, [_solar(world) for world in worlds])
        self.encodings = [Encoding.of(env, recipe.reference) for env in self.envs]
        self.observation_space = _input_box(self.encodings[0])
        self.expected: Callable[[], Floats32] | None = None
        self.noise = 1.0
        shaping = recipe.softness_pu, recipe.caution, recipe.reactive_cost, recipe.overshoot_cost
        credited = worlds if recipe.reward == "credit" else []
        self._credits = [Credit(world, *shaping, recipe.levelling) for world in credited]
        self._teachers = [make_controller(TEACHER, env) for env in self.envs]
        self._rows: dict[int, Floats32] = {}
        self._starts: dict[int, Floats32] = {}
        self._wanted: dict[int, Floats] = {}

    def teacher_outputs(self) -> Floats32:
        """(rows, 2) The outputs that would give `TEACHER`'s actions now."""
        moves = [
            (teacher(self._rows[part]) - self._starts[part])[:, : self._rows_of(env)].reshape(-1, 2)
            for part, (env, teacher) in enumerate(zip(self.envs, self._teachers, strict=True))
        ]
        return outputs_for(np.concatenate(moves)).astype(np.float32)

    def _rows_of(self, env: VoltageControlVectorEnv) -> int:
        return _solar(env.world)

    def _observe(self, part: int, observation: Floats32) -> Floats32:
        self._rows[part] = observation
        inputs, self._starts[part] = self.encodings[part](observation)
        return inputs[:, : self._rows_of(self.envs[part])]

    def _to_actions(self, part: int, outputs: Floats32) -> Floats32:
        self._wanted[part] = self._moved(part, outputs)
        return applied(self._wanted[part])

    def _moved(self, part: int, outputs: Floats32) -> Floats:
        """(episodes, agents, 2) The set-points that the PV systems' outputs ask for, and zeros."""
        starts, solar = self._starts[part], self._rows_of(self.envs[part])
        wanted = starts[:, :solar] + move_of(outputs).reshape(-1, solar, 2)
        return np.pad(wanted, ((0, 0), (0, starts.shape[1] - solar), (0, 0)))

    def _rewards(self, part: int, team: Floats, failed: Mask) -> Floats:
        if self._credits:
            otherwise: Any = self._starts[part]
            if self.expected is not None:
                outputs = self.expected()[self._edges[part] : self._edges[part + 1]]
                otherwise = self._moved(part, outputs)
            simulation = self.envs[part].simulations[0]
            before = setpoints_of(self._rows[part], self.encodings[part].setting)
            rewards = self._credits[part](simulation, before, self._wanted[part], otherwise) / self.noise
        else:
            rewards = super()._rewards(part, team, failed)
        return np.where(failed[:, None], FAILURE_REWARD, rewards[:, : self._rows_of(self.envs[part])])


class _Flattened(gym.Wrapper):
    """The Gymnasium environment with all agents' inputs in one vector, and all their outputs in another."""

    def __init__(self, env: gym.Env, reference: str | None) -> None:
        super().__init__(env)
        agents = env.action_space.shape[0]  # type: ignore[index]
        self.simulation_s = 0.0
        self._encoding, self._teacher = Encoding.of(env, reference), make_controller(TEACHER, env)
        self.observation_space = _input_box(self._encoding, agents)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (2 * agents,), dtype=np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        began = thread_seconds()
        observation, info = self.env.reset(seed=seed, options=options)
        self.simulation_s += thread_seconds() - began
        return self._observe(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        actions = applied(self._start + move_of(action.reshape(-1, 2)))
        actions = self._encoding.setting.for_solar(self._rows, actions)
        began = thread_seconds()
        observation, reward, failed, truncated, info = self.env.step(actions)
        self.simulation_s += thread_seconds() - began
        return self._observe(observation), FAILURE_REWARD if failed else reward, failed, truncated, info

    def teacher_outputs(self) -> Floats:
        return outputs_for(self._teacher(self._rows) - self._start).ravel()

    def _observe(self, observation: Floats32) -> Floats32:
        self._rows = observation
        inputs, self._start = self._encoding(observation)
        return inputs.ravel()


class CentralisedTraining(DummyVecEnv):
    """For one network that acts for all agents: copies of the plain environment, of each scenario in turn."""

    def __init__(self, worlds: Sequence[World], recipe: Recipe, rows: int) -> None:
        if len({world.inverters.names for world in worlds}) > 1:
            raise InputError(
                "A centralised policy needs the same inverters in every scenario. Give variants of one "
                "scenario, or leave out --centralised."
            )

        def maker(world: World) -> Callable[[], gym.Env]:
            steps = episode_length(world.scenario, recipe.episode_steps)
            name = f"feedergym/VoltageControl-v{world.scenario.environment_version}"
            env = gym.make(name, steps, scenario=world, engine="batched")
            return lambda: _Flattened(Monitor(env), recipe.reference)

        super().__init__([maker(worlds[copy % len(worlds)]) for copy in range(max(rows, len(worlds)))])

    @property
    def simulation_s(self) -> float:
        """The processor time spent in the environments."""
        return sum(self.get_attr("simulation_s"))

    def teacher_outputs(self) -> Floats32:
        """(environments, 2 agents) The outputs that would give `TEACHER`'s actions now."""
        return np.array(self.env_method("teacher_outputs"), dtype=np.float32)
