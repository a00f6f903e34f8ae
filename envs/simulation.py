"""The simulation core: a batch of independent episodes of one world."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.base_case import BaseCase
from feedergym.envs.comms.layer import Layer, episode_bytes
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.devices.protocol import Parts
from feedergym.envs.devices.radio import Radio
from feedergym.envs.errors import InputError, PowerFlowError
from feedergym.envs.features import COLUMN
from feedergym.envs.grid.engine import Engine, Solution
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.grid.engines.reference.export import final_script
from feedergym.envs.instruments.telemetry import Telemetry
from feedergym.envs.inverters import new_fleet
from feedergym.envs.observation.graph import Graph
from feedergym.envs.observation.observer import Observer
from feedergym.envs.reward import Outcome, RewardFunction, Scorer
from feedergym.envs.scenarios.profiles import Conditions
from feedergym.envs.scenarios.profiles.fresh_weather import redraw_weather
from feedergym.envs.scenarios.world import World
from feedergym.envs.size_limits import MAX_DELAY_BYTES, require_batch, require_equipment, require_within
from feedergym.envs.versions import VERSIONS, Version

EngineName = Literal["opendss", "batched"]
FAILURE = "the power flow did not converge"
_HEARD = [COLUMN["neighbour_reactive_utilisation"], COLUMN["neighbour_curtailment"]]


class EngineWarning(UserWarning):
    """The batched engine cannot represent a scenario, which runs on OpenDSS instead."""


def require_room(world: World, batch: int) -> None:
    """Refuse a batch that is too large, before it is allocated."""
    require_batch(batch, len(world.network.nodes))
    if world.equipment is not None:
        require_equipment(batch, len(world.inverters), len(world.equipment.enforced))
    require_within(
        "bytes of delay buffers",
        batch * episode_bytes(world.plan) * (1 + (world.scenario.message_size or 0)),
        MAX_DELAY_BYTES,
        "Use fewer environments, or shorter delays.",
    )


def _make_engine(world: World, batch: int, name: str) -> tuple[Engine, EngineName]:
    if name == "batched":
        from feedergym.envs.grid.engines.batched.engine import BatchedEngine, Unsupported

        try:
            return BatchedEngine(world.circuit, batch), "batched"
        except Unsupported as reason:
            warnings.warn(
                f"{world.scenario.name} runs on OpenDSS, which is slower. {reason}", EngineWarning, 3
            )
    elif name != "opendss":
        raise InputError(f'There is no engine {name!r}. Use "opendss" or "batched".')
    return OpenDSSEngine(world.circuit, batch), "opendss"


@kernel
def _tick(steps: Ints, time_s: Floats, step_s: float, episodes: Mask) -> None:
    for e in range(len(episodes)):
        steps[e] += episodes[e]
        time_s[e] = steps[e] * step_s


class Simulation:
    """Steps any subset of a batch of episodes. Its arrays are overwritten in place.

    Attributes:
        seeds: The seed of each episode.
        steps: (batch,) Steps since each reset.
        resets: (batch,) How many episodes have been started.
        devices: The version's devices, by kind.
        graph: The builder of the graph observation, if that was asked for.
        summary: (batch, len(`info_names`)) The numbers of each episode's ``info``.
        reward: (batch,) The team's reward for the last step.
        failed: (batch,) Whether the last power flow did not converge, which ends the episode.
        load_scale: (batch, loads) The multipliers in the last solve.
        voltage_pu: (batch, nodes) The true voltages.
    """

    def __init__(
        self,
        world: World,
        batch: int = 1,
        engine: EngineName = "opendss",
        reward: RewardFunction | None = None,
        version: Version | None = None,
        graph: bool = False,
    ) -> None:
        require_room(world, batch)
        if reward is not None and not callable(reward):
            raise InputError(
                f"reward_function must be callable, not {reward!r}. For weights, pass reward={{...}}."
            )
        version = VERSIONS[world.scenario.environment_version] if version is None else version
        if not isinstance(version, Version):
            raise InputError(f"version is {version!r}, and must be a feedergym.envs.versions.Version.")
        version = version.with_messages(world.scenario.message_size)
        self.world, self.version, self.info_names = world, version, version.info
        self.engine, self.engine_name = _make_engine(world, batch, engine)
        self.conditions = Conditions(world.profiles, batch)
        self.fleet = new_fleet(batch, len(world.inverters))
        self._base_case = allowance_pu = None
        if world.scenario.limits.excuse_base_case and world.scenario.demand.source != "constant":
            second = _make_engine(world, batch, self.engine_name)[0]
            self._base_case = BaseCase(second, batch, len(world.inverters), world.plan.watched)
            allowance_pu = self._base_case.allowance_pu
        self.layer = Layer(world.plan, batch, len(world.network.nodes), allowance_pu, graph)
        self.seeds = [0] * batch
        self.steps, self.resets = np.zeros(batch, dtype=np.int64), np.zeros(batch, dtype=np.int64)
        self.devices: dict[str, Any] = {}
        parts = Parts(world, self.fleet, self.engine, self.layer, self.conditions, self.steps, self.devices)
        self._parts = parts
        for device in version.devices:
            self.devices[device.kind] = device(parts)
        self.observer = Observer(world, self.layer, self.fleet, version.added_features, self.devices)
        words = self.devices[Radio.kind].words if Radio.kind in self.devices else None
        self.graph = Graph(world, self.layer, words) if graph else None
        self._scorer = Scorer(
            world,
            self.layer,
            self.fleet,
            self.devices,
            self.steps,
            version.added_terms,
            version.added_info,
            version.period_s,
        )
        self.summary, self.reward = self._scorer.summary, self._scorer.reward
        self.failed = np.zeros(batch, dtype=bool)
        self.load_scale = np.ones((batch, len(world.network.loads)))
        self.voltage_pu = np.tile(world.base_voltage_pu, (batch, 1))
        self._time_s, self._solar = np.zeros(batch), world.inverters.of_kind("pv").stop
        self._reward_function = reward
        self._custom_rewards = np.zeros_like(self.fleet.p_kw)
        self._greatest_cost = np.zeros(batch)

    def reset(self, seeds: Sequence[int], episodes: Mask) -> None:
        """Start these episodes, with one seed each, at t = 0 with no control applied.

        Raises:
            PowerFlowError: If the feeder has no solution at that point.
        """
        for episode, seed in zip(np.flatnonzero(episodes).tolist(), seeds, strict=True):
            self.conditions.reset(episode, seed)
            self.seeds[episode] = seed
        self.steps[episodes] = self._time_s[episodes] = 0
        self.resets += episodes
        self._greatest_cost[episodes] = self._scorer.greatest_cost
        self.engine.reset(episodes, self.conditions.start_clock_s)
        sun_pu = self._sample(episodes)
        for device in self.devices.values():
            device.reset(sun_pu, episodes)
        solution = self._solve(episodes)
        self.failed[episodes] = ~solution.converged[episodes]
        if self.failed[episodes].any():
            seed = seeds[int(self.failed[episodes].argmax())]
            raise PowerFlowError(
                f"{self.world.scenario.name}, seed {seed}: {FAILURE} at the start of the episode. The feeder "
                "cannot carry this much PV or load: lower solar.penetration or demand.scale."
            )
        split = self.world.scenario.split.encode()
        keys = [np.random.SeedSequence([seed, *split]).generate_state(2).view(np.int64)[0] for seed in seeds]
        self.layer.reset(np.array(keys), solution.voltage_pu, episodes)
        self._observe(solution, episodes)
        self._scorer.start(solution, episodes)
        self._custom_rewards[episodes] = 0

    def step(self, actions: Floats, episodes: Mask) -> None:
        """Advance these episodes by one step.

        Args:
            actions: (batch, agents, 2 and any message) Finite, C-contiguous float64.
        """
        _tick(self.steps, self._time_s, self.world.scenario.step_s, episodes)
        sun_pu = self._sample(episodes)
        for device in self.devices.values():
            device.step(actions, sun_pu, episodes)
        solution = self._solve(episodes)
        if np.count_nonzero(solution.converged) < len(episodes):
            self._fail(episodes & ~solution.converged)
            episodes = episodes & solution.converged
        self.layer.step(self._announced(), solution.voltage_pu, self.steps, episodes)
        self._observe(solution, episodes)
        self._scorer.score(solution, episodes)
        if self._reward_function is not None:
            self._apply(self._reward_function, episodes)

    def redraw_weather(self, seed: int | None) -> None:
        """Give the rest of each episode other clouds, drawn by the seeds from this one on."""
        scenario = self.world.scenario
        redraw_weather(self.conditions, self._time_s, scenario.steps * scenario.step_s, seed)

    def agent_rewards(self) -> Floats:
        """(batch, agents) Each agent's reward for the last step."""
        if self._reward_function is not None:
            return self._custom_rewards.copy()
        return self._scorer.agent_rewards()

    def clock(self) -> Ints:
        """(batch, 2) The resets so far and the steps since the last, which a controller's memory follows."""
        return np.column_stack([self.resets, self.steps])

    def telemetry(self) -> Telemetry:
        """The links of the control room, which carry nothing until they are first asked for."""
        if Telemetry.kind not in self.devices:
            self.devices[Telemetry.kind] = Telemetry(self._parts)
            self.devices[Telemetry.kind].exchange(self.resets > 0)
        return self.devices[Telemetry.kind]

    def state(self) -> Floats:
        """(batch, numbers) Monitored voltages in pu; available, P and Q over rating; devices' states."""
        fleet, rating = self.fleet, self.world.inverters.rating_kva
        voltage = np.minimum(self.voltage_pu.take(self._scorer.monitored, axis=1), 2.0)
        powers = (power / rating for power in (fleet.available_kw, fleet.p_kw, fleet.q_kvar))
        return np.hstack([voltage, *powers, *(device.state() for device in self.devices.values())])

    def final_script(self, episode: int = 0) -> str:
        """An OpenDSS script that rebuilds the episode's last operating point, even one that failed."""
        return final_script(
            self.world.circuit,
            self.load_scale[episode],
            self.fleet.p_kw[episode],
            self.fleet.q_kvar[episode],
            self.engine.control_commands(episode),
        )

    def close(self) -> None:
        """Free the engine."""
        self.engine.close()
        if self._base_case is not None:
            self._base_case.engine.close()

    def _sample(self, episodes: Mask) -> Floats:
        """Bring faults and loads up to the episodes' time, and return the (batch, agents) sun."""
        if len(self.world.faulty):
            self._strike(self._time_s)
        self.load_scale, sun_pu = self.conditions.sample(self._time_s, episodes)
        if self._base_case is not None:
            clock_s = self.conditions.start_clock_s + self._time_s
            self._base_case.follow(self.load_scale, self.steps, clock_s, episodes)
        return sun_pu

    def _solve(self, episodes: Mask) -> Solution:
        solution = self.engine.solve(self.load_scale, self.fleet.p_kw, self.fleet.q_kvar, episodes)
        self.voltage_pu = solution.voltage_pu
        return solution

    def _observe(self, solution: Solution, episodes: Mask) -> None:
        for device in self.devices.values():
            device.follow(solution, episodes)
        self.observer.observe(self.steps, episodes)

    def _announced(self) -> Floats:
        """The set-points in reports. Other kinds of agent pass on what they hear of the PV systems'."""
        if not self.world.inverters.kinds:
            return self.fleet.setpoints
        announced, others = self.fleet.setpoints.copy(), slice(self._solar, None)
        announced[:, others] = self.observer.rows[:, others][:, :, _HEARD]
        return announced

    def _strike(self, time_s: Floats) -> None:
        stuck, offset = self.fleet.stuck, self.layer.readings.false_offset_pu
        stuck[:, self.world.faulty] = offset[:, self.world.faulty] = False
        for fault, agent in zip(self.world.scenario.faults, self.world.faulty, strict=True):
            active = (time_s >= fault.start_s) & (time_s < fault.end_s)
            if fault.kind == "stuck":
                stuck[:, agent] |= active
            else:
                offset[:, agent] += fault.offset_pu * active

    def _fail(self, episodes: Mask) -> None:
        """Charge more than the worst possible cost of this step and all that remain."""
        remaining = self.world.scenario.steps - self.steps[episodes] + 1
        self.failed |= episodes
        self._scorer.fail(self._greatest_cost[episodes] + 1, self.version.failed_info, remaining, episodes)
        self._custom_rewards[episodes] = self.reward[episodes, None]

    def _apply(self, function: RewardFunction, episodes: Mask) -> None:
        fleet = self.fleet
        for e in np.flatnonzero(episodes):
            arrays = fleet.available_kw[e], fleet.p_kw[e], fleet.q_kvar[e], *fleet.setpoints[e].T
            available, p, q, utilisation, curtailment = (array.copy() for array in arrays)
            info = dict(zip(self.info_names, self.summary[e].tolist(), strict=True))
            voltage = self.voltage_pu[e, self._scorer.monitored]
            result = function(Outcome(voltage, available, p, q, utilisation, curtailment, info))
            try:
                value = np.asarray(result, dtype=float)
            except (TypeError, ValueError):
                value = np.array(np.nan)
            if value.shape not in ((), p.shape) or not np.isfinite(value).all():
                raise InputError(
                    f"The reward function returned {result!r:.80}. It must return one finite number, "
                    f"or one for each of the {len(p)} agents."
                )
            self.reward[e], self._custom_rewards[e] = value.mean(), value
            self._greatest_cost[e] = max(self._greatest_cost[e], -value.min())
