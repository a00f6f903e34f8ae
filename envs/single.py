"""The Gymnasium environment."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from feedergym.envs import spaces
from feedergym.envs.arrays import Floats32, Ints
from feedergym.envs.control_room import ControlRoom
from feedergym.envs.features import FEATURES
from feedergym.envs.graph_spaces import observation_space
from feedergym.envs.reward import RewardFunction
from feedergym.envs.scenarios.files import ScenarioLike
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import FAILURE, EngineName, Simulation
from feedergym.envs.versions import Version

_ONE = np.ones(1, dtype=bool)


class VoltageControlEnv(gym.Env[Any, Floats32]):
    """Keep a feeder's voltages within limits with its solar inverters, curtailing as little as possible.

    **Spaces.** An observation is (agents, features), a row of `FEATURES` for each inverter. An action is
    (agents, 2): reactive utilisation in [-1, 1], negative to absorb, and curtailment, of which values below 0
    mean none. A zero action means no reactive power and no curtailment.

    **Reward.** Minus the weighted costs of violation, curtailment, losses and effort, each in ``info``.

    **Start.** The seed picks the day, the hour, the clouds, the loads and the packet losses.

    **End.** Truncated after the scenario's `steps`. Terminated if a power flow does not converge:
    ``info["failure"]`` says so, the observation and voltages stay those of the step before, and the reward is
    worse than that of any way of going on.

    Args:
        scenario: A built-in name, a TOML file, an OpenDSS master file or a `Scenario`.
        render_mode: ``"rgb_array"`` or ``"ansi"``.
        engine: ``"opendss"`` or ``"batched"``.
        reward_function: Replaces the reward; see `Outcome`.
        version: Other features, devices or reward terms than those of the scenario's version.
        id_version: Given by the Gymnasium id. Without it, the scenario says which version runs.
        observation: ``"rows"``, or on version 1 ``"graph"``: a dict with the stations and links as well.
        changes: Changes to the scenario, such as ``split="test"`` or ``reward={"losses": 0}``.
    """

    metadata = {"render_modes": spaces.RENDER_MODES, "render_fps": 10}  # noqa: RUF012
    features = FEATURES

    def __init__(
        self,
        scenario: ScenarioLike | World = "suburb",
        render_mode: str | None = None,
        engine: EngineName = "opendss",
        reward_function: RewardFunction | None = None,
        version: Version | None = None,
        id_version: int | None = None,
        observation: str = "rows",
        **changes: Any,
    ) -> None:
        self.render_mode = spaces.checked_render_mode(render_mode)
        self.world = spaces.world_of(scenario, changes, 1, id_version)
        self.scenario = self.world.scenario
        self.agent_names, self.agent_kinds = self.world.inverters.names, self.world.inverters.agent_kinds
        graph = spaces.wants_graph(observation, self.world)
        self.simulation = Simulation(self.world, 1, engine, reward_function, version, graph)
        self.features = self.simulation.version.features
        rows = spaces.observation_box(len(self.agent_names), features=self.features)
        self.observation_space = observation_space(rows, self.simulation.graph)
        self.edge_features = self.simulation.graph.features if self.simulation.graph else ()
        self.action_space: Box[np.float32] = spaces.action_box(
            len(self.agent_names), message_size=self.scenario.message_size
        )
        self.state_space = spaces.state_box(self.world, self.simulation.state().shape[1])
        self._running = self._closed = False
        self._copied_generator: np.random.Generator | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if self._closed:
            raise gym.error.ClosedEnvironmentError("This environment is closed. Make a new one.")
        if seed is None and self.np_random is self._copied_generator:
            warnings.warn(
                "This environment is a copy, and will play the same episodes as its original and every other "
                "copy. For episodes of its own, give its first reset() a seed of its own.",
                stacklevel=2,
            )
        self._copied_generator = None
        super().reset(seed=seed)
        self._running = False
        self.simulation.reset([spaces.episode_seed(seed, self.np_random)], _ONE)
        self._running = True
        return self._observation(), self._info()

    def step(self, action: Floats32) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded("No episode is running. Call reset() before step().")
        simulation = self.simulation
        simulation.step(spaces.checked_actions(action, self.action_space.shape, self.agent_names)[None], _ONE)
        failed = bool(simulation.failed[0])
        truncated = not failed and int(simulation.steps[0]) >= self.scenario.steps
        self._running = not (failed or truncated)
        return self._observation(), float(simulation.reward[0]), failed, truncated, self._info()

    @property
    def episode_clock(self) -> Ints:
        """(2,) The resets so far and the steps since the last, which a controller's memory follows."""
        return self.simulation.clock()[0]

    def control_room(self) -> ControlRoom:
        """See `feedergym.controllers.open_control_room`."""
        return ControlRoom([self.simulation.telemetry()], batched=False)

    def state(self) -> Floats32:
        """For a centralised critic: true monitored voltages in pu, then available, P and Q over rating."""
        return self.simulation.state()[0].astype(np.float32)

    def redraw_weather(self, seed: int | None = None) -> None:
        """Give the rest of the episode other clouds, so that a copy for planning cannot foresee them."""
        if not self._running:
            raise gym.error.ResetNeeded("No episode is running. Call reset() before redraw_weather().")
        self.simulation.redraw_weather(seed)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from feedergym.envs.rendering import render

        return render(self.simulation, 0, self.render_mode)

    def close(self) -> None:
        self._running, self._closed = False, True
        self.simulation.close()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _copied_generator=state.get("_np_random"))

    def _observation(self) -> Any:
        graph, rows = self.simulation.graph, self.simulation.observer.rows[0].copy()
        return graph.around(rows, graph.edges(self.simulation.steps)[0]) if graph else rows

    def _info(self) -> dict[str, Any]:
        simulation = self.simulation
        info: dict[str, Any] = dict(zip(simulation.info_names, simulation.summary[0].tolist(), strict=True))
        if simulation.failed[0]:
            info["failure"] = FAILURE
        return info
