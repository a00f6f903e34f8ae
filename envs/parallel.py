"""The PettingZoo environment."""

from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box, Space
from pettingzoo import ParallelEnv

from feedergym.envs import spaces
from feedergym.envs.arrays import Floats32, Ints
from feedergym.envs.control_room import ControlRoom
from feedergym.envs.errors import InputError
from feedergym.envs.graph_spaces import OwnLinks
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.suggestions import suggestion

_Infos = dict[str, dict[str, Any]]


class ParallelVoltageControl(ParallelEnv):
    """`VoltageControlEnv` with a dict entry for each inverter. See `parallel_env`."""

    metadata = {"name": "feedergym_voltage_control_v0", **VoltageControlEnv.metadata}  # noqa: RUF012

    def __init__(
        self, *args: Any, rewards: Literal["agent", "team"] = "agent", infos: bool = True, **kwargs: Any
    ) -> None:
        self._team, self._with_infos = spaces.wants_team_reward(rewards), infos
        self._env = env = VoltageControlEnv(*args, **kwargs)
        self.scenario, self.world, self.simulation = env.scenario, env.world, env.simulation
        self.render_mode, self.state_space, self.features = env.render_mode, env.state_space, env.features
        self.agent_kinds, self.edge_features = env.agent_kinds, env.edge_features
        self._own_links = (
            OwnLinks(env.simulation.graph, len(env.agent_names)) if env.simulation.graph else None
        )
        self.metadata = self.metadata | {
            "name": f"feedergym_voltage_control_v{self.scenario.environment_version}"
        }
        self.possible_agents = list(env.agent_names)
        self.agents: list[str] = []
        self._known = frozenset(self.possible_agents)
        self._observation_spaces: dict[str, Space[Any]] = {}
        self._action_spaces: dict[str, Box] = {}

    # Each agent has its own spaces, so that they seed apart; with 42,000 agents, only those asked for.
    def observation_space(self, agent: str) -> Space[Any]:
        if agent not in self._observation_spaces:
            self._require_known(agent)
            row = spaces.observation_box(features=self.features)
            self._observation_spaces[agent] = self._own_links.space(row) if self._own_links else row
        return self._observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        if agent not in self._action_spaces:
            self._require_known(agent)
            self._action_spaces[agent] = spaces.action_box(message_size=self.scenario.message_size)
        return self._action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], _Infos]:
        observation, info = self._env.reset(seed=seed)
        self.agents = list(self.possible_agents)
        return self._by_agent(observation), self._infos(info, 0.0)

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], _Infos]:
        agents = self.possible_agents
        observation, reward, terminated, truncated, info = self._env.step(self._stacked(actions))
        rewards = [reward] * len(agents) if self._team else self.simulation.agent_rewards()[0].tolist()
        if terminated or truncated:
            self.agents = []
        return (
            self._by_agent(observation),
            dict(zip(agents, rewards, strict=True)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            self._infos(info, reward),
        )

    @property
    def episode_clock(self) -> Ints:
        """See `VoltageControlEnv.episode_clock`."""
        return self._env.episode_clock

    def control_room(self) -> ControlRoom:
        """See `feedergym.controllers.open_control_room`."""
        return self._env.control_room()

    def state(self) -> Floats32:
        return self._env.state()

    def redraw_weather(self, seed: int | None = None) -> None:
        """See `VoltageControlEnv.redraw_weather`."""
        self._env.redraw_weather(seed)

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy finishes its episode, and then draws its own. SuperSuit makes its copies by pickle."""
        self.__dict__.update(state)
        self._env.np_random = np.random.default_rng()

    def _require_known(self, agent: str) -> None:
        if agent not in self._known:
            raise InputError(f"There is no agent {agent!r}. {suggestion(str(agent), self.possible_agents)}")

    def _by_agent(self, observation: Any) -> dict[str, Any]:
        own = self._own_links.split(observation) if self._own_links else observation
        return dict(zip(self.possible_agents, own, strict=True))

    def _infos(self, info: dict[str, Any], team_reward: float) -> _Infos:
        shared = {**info, "team_reward": team_reward} if self._with_infos else {}
        return {agent: shared.copy() for agent in self.possible_agents}

    def _stacked(self, actions: dict[str, Any]) -> Any:
        if not isinstance(actions, dict):
            raise InputError(
                f"Actions must be a dict with an entry for each agent, not {type(actions).__name__}."
            )
        unknown = actions.keys() - self._known
        if unknown:
            raise InputError(f"There is an action for {unknown.pop()!r}, which is not in possible_agents.")
        width = self._env.action_space.shape[1]
        for agent in self.agents:
            if agent not in actions:
                raise InputError(f"The action of agent {agent!r} is missing. Every agent acts in every step.")
            try:
                shape = np.shape(actions[agent])
            except ValueError:
                raise InputError(f"The action of agent {agent!r} is ragged. Give {width} numbers.") from None
            if shape != (width,):
                raise InputError(
                    f"The action of agent {agent!r} has shape {shape}, and must have "
                    f"shape ({width},): {' and '.join(spaces.action_parts(width))}."
                )
        return [actions[agent] for agent in self.agents]
