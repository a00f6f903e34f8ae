"""The native vector environment."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv

from feedergym.envs import spaces
from feedergym.envs.arrays import Floats, Floats32, Ints, Mask
from feedergym.envs.compiled.thread_pool import SpinningPool
from feedergym.envs.control_room import ControlRoom
from feedergym.envs.errors import InputError
from feedergym.envs.features import FEATURES
from feedergym.envs.graph_spaces import observation_space
from feedergym.envs.reward import RewardFunction
from feedergym.envs.scenarios.files import ScenarioLike
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import FAILURE, EngineName, Simulation, require_room
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.size_limits import MAX_STEPS
from feedergym.envs.versions import Version


class VoltageControlVectorEnv(VectorEnv):
    """Many independent episodes of `VoltageControlEnv`, stepped as one batch.

    Environment *i* after ``reset(seed=s)`` runs the episodes of a single environment after
    ``reset(seed=s + i)``, whatever the number of environments or threads.

    Args:
        engine: ``"batched"`` falls back to OpenDSS, with an `EngineWarning`, where it must.
        threads: Each steps its own share of the batch, and stays busy for about 3 ms after a step.
        autoreset_mode: Any of Gymnasium's three.
        max_episode_steps: Truncates episodes early, as ``TimeLimit`` does a single environment's.

    The other arguments are those of `VoltageControlEnv`.
    """

    metadata = {**VoltageControlEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    features = FEATURES

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | World = "suburb",
        render_mode: str | None = None,
        engine: EngineName = "batched",
        reward_function: RewardFunction | None = None,
        threads: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        version: Version | None = None,
        id_version: int | None = None,
        observation: str = "rows",
        **changes: Any,
    ) -> None:
        limit = MAX_STEPS if max_episode_steps in (None, -1) else max_episode_steps
        for name, count in ("num_envs", num_envs), ("threads", threads), ("max_episode_steps", limit):
            if not isinstance(count, int | np.integer) or count < 1:
                raise InputError(f"{name} is {count!r}, and must be a whole number of 1 or more.")
        self.num_envs = num_envs = int(num_envs)
        self.render_mode = spaces.checked_render_mode(render_mode)
        self.metadata = {**self.metadata, "autoreset_mode": _checked_mode(autoreset_mode)}
        self.world = spaces.world_of(scenario, changes, num_envs, id_version)
        self.scenario = self.world.scenario
        self._step_limit = min(limit, self.scenario.steps)
        self.agent_names, self.agent_kinds = self.world.inverters.names, self.world.inverters.agent_kinds
        require_room(self.world, num_envs)
        edges = np.linspace(0, num_envs, min(threads, num_envs) + 1).astype(int).tolist()
        self._shares = list(map(slice, edges[:-1], edges[1:]))
        self.simulations: list[Simulation] = []
        wanted = reward_function, version, spaces.wants_graph(observation, self.world)
        for share in self._shares:
            batch = share.stop - share.start
            self.simulations.append(Simulation(self.world, batch, engine, *wanted))
            engine = self.simulations[0].engine_name
        version = self.simulations[0].version
        self.engine_name, self.features, self._info_names = engine, version.features, version.info

        agents, size, graph = len(self.agent_names), self.scenario.message_size, self.simulations[0].graph
        self.single_observation_space, self.observation_space = (
            observation_space(spaces.observation_box(*batch, agents, features=self.features), graph)
            for batch in ((), (num_envs,))
        )
        self.edge_features = graph.features if graph else ()
        self.single_action_space = spaces.action_box(agents, message_size=size)
        self.action_space: Box = spaces.action_box(num_envs, agents, message_size=size)
        self._generators: list[np.random.Generator | None] = [None] * num_envs
        self._ended = np.zeros(num_envs, dtype=bool)
        self._started = np.zeros(num_envs, dtype=bool)
        self._final_agent_rewards: Floats | None = None
        self._pool: SpinningPool | None = None

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start every episode, or those in ``options["reset_mask"]``."""
        if self.closed:
            raise gym.error.ClosedEnvironmentError("This environment is closed. Make a new one.")
        if seed is None:
            seeds: Sequence[int | None] = [None] * self.num_envs
        elif isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        else:
            seeds = [None if one is None else int(one) for one in seed]
        episodes = np.array((options or {}).get("reset_mask", [True] * self.num_envs), dtype=bool)
        if len(seeds) != self.num_envs or episodes.shape != (self.num_envs,):
            raise InputError(f"A list of seeds and a reset_mask must each have {self.num_envs} entries.")
        self._final_agent_rewards = None
        self._restart(episodes, seeds)
        return self._observations(), self._present_infos(episodes)

    def step(
        self, actions: Floats32, episodes: Mask | None = None
    ) -> tuple[Any, Floats, Mask, Mask, dict[str, Any]]:
        """Advance every episode, or only these `episodes`. The others repeat what they last returned."""
        mode, shape = self.autoreset_mode, self.action_space.shape
        chosen = np.ones(self.num_envs, dtype=bool) if episodes is None else np.asarray(episodes, dtype=bool)
        if chosen.shape != (self.num_envs,):
            raise InputError(f"episodes must be a mask with {self.num_envs} entries.")
        running, over = chosen & ~self._ended, chosen & self._ended
        if not self._started.all() or (mode == AutoresetMode.DISABLED and over.any()):
            raise gym.error.ResetNeeded("An episode is not running. Call reset() before step().")
        checked = spaces.checked_actions(actions, shape, self.agent_names)
        rows = np.empty((*shape[:2], len(self.features)), dtype=np.float32)
        reward, columns = np.empty(self.num_envs), np.empty((len(self._info_names), self.num_envs))
        terminated, truncated = np.empty(self.num_envs, dtype=bool), np.empty(self.num_envs, dtype=bool)
        infos = _infos(self._info_names, columns, np.ones(self.num_envs, dtype=bool))

        def advance(simulation: Simulation, share: slice) -> None:
            if np.count_nonzero(running[share]):
                simulation.step(checked[share], running[share])
            rows[share], columns[:, share] = simulation.observer.rows, simulation.summary.T
            reward[share], terminated[share] = simulation.reward, simulation.failed
            truncated[share] = (simulation.steps >= self._step_limit) > simulation.failed

        if np.count_nonzero(over):
            self._restart(over)
        self._each(advance)
        observations = self._with_graph(rows)
        infos |= _failures(terminated)
        self._final_agent_rewards = None
        self._ended = ended = terminated | truncated
        if mode == AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None, dtype=object)
            for episode in np.flatnonzero(ended).tolist():
                final[episode] = _of_episode(observations, episode)
            last: dict[str, Any] = {"final_obs": final, "_final_obs": ended.copy()}
            last |= {"final_info": self._present_infos(ended), "_final_info": ended.copy()}
            self._final_agent_rewards = self.agent_rewards()
            self._restart(ended.copy())
            observations = self._observations()
            infos = self._present_infos(np.ones(self.num_envs, dtype=bool)) | last
        return observations, reward, terminated, truncated, infos

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """As in `metadata`. Gymnasium's vector environments have this attribute, and TorchRL reads it."""
        return self.metadata["autoreset_mode"]

    @property
    def episode_clock(self) -> Ints:
        """(environments, 2) `VoltageControlEnv.episode_clock` of each environment."""
        return np.concatenate([simulation.clock() for simulation in self.simulations])

    def ends(self) -> tuple[Mask, Mask]:
        """Which episodes are terminated, and which truncated, and have not started again."""
        failed = np.concatenate([simulation.failed for simulation in self.simulations])
        return failed, self._ended & ~failed

    def agent_rewards(self) -> Floats:
        """(environments, agents) Each agent's reward for the last step; 0 where that was only a reset."""
        if self._final_agent_rewards is not None:
            return self._final_agent_rewards.copy()
        return np.concatenate([simulation.agent_rewards() for simulation in self.simulations])

    def control_room(self) -> ControlRoom:
        """See `feedergym.controllers.open_control_room`."""
        return ControlRoom([simulation.telemetry() for simulation in self.simulations], batched=True)

    def state(self) -> Floats32:
        """`VoltageControlEnv.state` of each environment."""
        return np.concatenate([simulation.state() for simulation in self.simulations], dtype=np.float32)

    def redraw_weather(self, seed: int | None = None) -> None:
        """`VoltageControlEnv.redraw_weather` in each environment, with the seeds from this one on."""
        if not self._started.all():
            raise gym.error.ResetNeeded("An episode is not running. Call reset() before redraw_weather().")
        for simulation, share in zip(self.simulations, self._shares, strict=True):
            simulation.redraw_weather(None if seed is None else seed + share.start)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from feedergym.envs.rendering import render

        return tuple(
            render(one, e, self.render_mode) for one in self.simulations for e in range(len(one.steps))
        )

    def close_extras(self, **kwargs: Any) -> None:
        if getattr(self, "_pool", None):
            self._pool.close()  # type: ignore[union-attr]
        for simulation in getattr(self, "simulations", ()):
            simulation.close()
        self._started = np.zeros(1, dtype=bool)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_pool": None}

    def _restart(self, episodes: Mask, seeds: Sequence[int | None] | None = None) -> None:
        chosen = np.zeros(self.num_envs, dtype=object)
        for episode in np.flatnonzero(episodes).tolist():
            seed, generator = seeds[episode] if seeds else None, self._generators[episode]
            if seed is not None or generator is None:
                generator = self._generators[episode] = np_random(seed)[0]
            chosen[episode] = spaces.episode_seed(seed, generator)

        def restart(simulation: Simulation, share: slice) -> None:
            if episodes[share].any():
                simulation.reset(chosen[share][episodes[share]].tolist(), episodes[share])

        self._started &= ~episodes
        self._each(restart)
        self._started |= episodes
        self._ended = self._ended & ~episodes

    def _each(self, work: Callable[[Simulation, slice], None]) -> None:
        """Run `work` on every share of the batch, each in a thread."""
        if len(self.simulations) == 1:
            return work(self.simulations[0], self._shares[0])
        self._pool = self._pool or SpinningPool(len(self.simulations) - 1)
        return self._pool.run(
            [partial(work, *pair) for pair in zip(self.simulations, self._shares, strict=True)]
        )

    def _observations(self) -> Any:
        return self._with_graph(np.concatenate([simulation.observer.rows for simulation in self.simulations]))

    def _with_graph(self, rows: Floats32) -> Any:
        graph = self.simulations[0].graph
        if graph is None:
            return rows
        edges = [one.graph.edges(one.steps) for one in self.simulations if one.graph]
        return graph.around(rows, edges[0] if len(edges) == 1 else np.concatenate(edges))

    def _present_infos(self, episodes: Mask) -> dict[str, Any]:
        columns = np.concatenate([simulation.summary for simulation in self.simulations]).T.copy()
        failed = np.concatenate([simulation.failed for simulation in self.simulations])
        return _infos(self._info_names, columns, episodes) | _failures(failed & episodes)


def _infos(names: Sequence[str], columns: Floats, episodes: Mask) -> dict[str, Any]:
    """Views of the rows of a (names, environments) array by name, each with Gymnasium's mask."""
    infos: dict[str, Any] = {}
    for name, column in zip(names, columns, strict=True):
        infos[name], infos[f"_{name}"] = column, episodes.copy()
    return infos


def _of_episode(observations: Any, episode: int) -> Any:
    if isinstance(observations, dict):
        return {key: values[episode] for key, values in observations.items()}
    return observations[episode]


def _failures(failed: Mask) -> dict[str, Any]:
    if not np.count_nonzero(failed):
        return {}
    return {"failure": np.where(failed, FAILURE, np.array(None)), "_failure": failed.copy()}


def _checked_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        known = [one.value for one in AutoresetMode]
        raise InputError(f"There is no autoreset_mode {mode!r}. Use one of {known}.") from None
