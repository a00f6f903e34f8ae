"""The true outcome of a step, and the reward that follows from it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Ints, Mask, indices, positions
from feedergym.envs.comms.layer import Layer
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.grid.engine import Solution
from feedergym.envs.inverters import Fleet
from feedergym.envs.scenarios.world import World

INFO = (
    "v_min_pu", "v_max_pu", "violation_pu", "available_kw", "curtailed_kw", "reactive_kvar", "losses_kw",
    "reward_violation", "reward_curtailment", "reward_losses", "reward_effort", "reward_failure",
    "time_s", "tap_operations", "messages", "inference_error_pu",
)  # fmt: skip
"""The numbers in every version's ``info``, and the first columns of `Simulation.summary`."""
AT = {name: column for column, name in enumerate(INFO)}

_AT = positions(INFO)
VIOLATION_UNIT_PU = 0.01
GREATEST_DEPTH = 1 + 0.5 / VIOLATION_UNIT_PU
"""The cost of passing a limit is held to that of a violation of 0.5 pu."""
_COUNTS = "tap_operations", "messages", "inference_error_pu"
"""A step whose power flow failed has none of these."""


class Costs(NamedTuple):
    """A number for each of the terms that every version's reward has."""

    violation: float
    curtailment: float
    losses: float
    effort: float


_GREATEST = Costs(violation=GREATEST_DEPTH, curtailment=1.0, losses=10.0, effort=5.0)


class Truth(NamedTuple):
    """What a version's reward terms and ``info`` are computed from: a batch, after a step's power flow.

    Attributes:
        devices: The version's devices, by kind.
    """

    world: World
    fleet: Fleet
    devices: Mapping[str, Any]
    solution: Solution
    violation_pu: Floats


Measure = Callable[[Truth], Floats]
"""Gives one number for each episode of the batch."""


class RewardTerm(NamedTuple):
    """A cost that a version adds to the team's reward and to each agent's. It is ``info["reward_<name>"]``.

    Attributes:
        greatest_cost: The cost is held from 0 to this before it is weighted, so that failing stays worse.
            It may be a function of the world.
        weight: A number, or the name of one in the scenario's ``[reward]``. None stands for `name`.
        lasting: Whether the cost lasts through the step, like a power, rather than being that of an event.
        refunds: Whether it gives back what it has charged before, and so may be as far below 0 as above.
    """

    name: str
    weight: float | str | None
    greatest_cost: float | Callable[[World], float]
    cost: Measure
    lasting: bool = True
    refunds: bool = False

    @property
    def key(self) -> str:
        return f"reward_{self.name}"

    def weight_in(self, world: World) -> float:
        weight = self.name if self.weight is None else self.weight
        return getattr(world.scenario.reward, weight) if isinstance(weight, str) else weight

    def range_in(self, world: World) -> tuple[float, float]:
        """The least and the greatest cost."""
        greatest = self.greatest_cost(world) if callable(self.greatest_cost) else self.greatest_cost
        return -greatest if self.refunds else 0.0, greatest


class Outcome(NamedTuple):
    """What a user's reward function is given: the truth about one step of one episode.

    Attributes:
        voltage_pu: (monitored nodes,)
        available_kw, p_kw, q_kvar, reactive_utilisation, curtailment: (agents,)
        info: The step's ``info``, with the built-in reward terms.
    """

    voltage_pu: Floats
    available_kw: Floats
    p_kw: Floats
    q_kvar: Floats
    reactive_utilisation: Floats
    curtailment: Floats
    info: dict[str, float]


RewardFunction = Callable[[Outcome], float | Floats]
"""Returns the team's reward, or one reward an agent, whose mean is the team's."""


def info_names(terms: Sequence[RewardTerm], measures: Mapping[str, Measure]) -> tuple[str, ...]:
    """The keys of ``info`` in a version that adds these."""
    return (*INFO, *(term.key for term in terms), *measures)


class _Constants(NamedTuple):
    v_min_pu: float
    v_max_pu: float
    peak_kw: float
    step_s: float
    weights: Costs
    monitored: Indices
    solar: int


class Scorer:
    """Keeps the ``info`` and the reward of a batch. Its arrays are overwritten in place.

    Args:
        steps: (batch,) The simulation's count of steps, which it follows.
        terms, measures: The reward terms and the other numbers of ``info`` that the version adds.
        period_s: If given, lasting costs count for each such time, and not for each step.

    Attributes:
        names: The keys of ``info``.
        summary: (batch, len(`names`))
        reward: (batch,) The team's reward for the last step.
        greatest_cost: No step with a converged power flow has a reward below minus this.
    """

    def __init__(
        self,
        world: World,
        layer: Layer,
        fleet: Fleet,
        devices: Mapping[str, Any],
        steps: Ints,
        terms: Sequence[RewardTerm],
        measures: Mapping[str, Measure],
        period_s: float | None = None,
    ) -> None:
        scenario, limits = world.scenario, world.scenario.limits
        self._world, self._fleet, self._devices, self._steps = world, fleet, devices, steps
        self._terms, self._measures = terms, [*(term.cost for term in terms), *measures.values()]
        periods = scenario.step_s / period_s if period_s else 1.0
        self._weights = Costs(*(periods * getattr(scenario.reward, name) for name in Costs._fields))
        weights = np.array([term.weight_in(world) * (periods if term.lasting else 1.0) for term in terms])
        ranges = np.array([term.range_in(world) for term in terms], float).reshape(-1, 2)
        self.names = info_names(terms, measures)
        self.summary, self.reward = np.zeros((len(steps), len(self.names))), np.zeros(len(steps))
        self.monitored = indices(np.flatnonzero(world.monitored))
        self.greatest_cost = float(np.dot(self._weights, _GREATEST) + weights @ ranges[:, 1])
        self._measured = np.zeros((len(self._measures), len(steps)))
        self._book = Bound(_book, self._measured, weights, ranges, self.summary, self.reward)
        self._at = {name: column for column, name in enumerate(self.names)}
        self._reward_keys = [*(f"reward_{name}" for name in Costs._fields), *(term.key for term in terms)]
        constants = _Constants(
            limits.v_min_pu, limits.v_max_pu, float(world.inverters.peak_kw.sum()), scenario.step_s,
            self._weights, self.monitored, world.inverters.of_kind("pv").stop,
        )  # fmt: skip
        self._score = Bound(
            _score, constants, fleet, steps, layer.buffers.delivered, layer.readings.error_pu, self.summary,
            self.reward,
        )  # fmt: skip

    def start(self, solution: Solution, episodes: Mask) -> None:
        """Describe these episodes after a reset, which earns no reward."""
        self.score(solution, episodes)
        self.reward[episodes] = 0
        self._clear(self._reward_keys, episodes)

    def score(self, solution: Solution, episodes: Mask) -> None:
        """Describe and reward the step that these episodes have just made."""
        self._score(solution.voltage_pu, solution.losses_kw, solution.tap_operations, episodes)
        if self._measures:
            violation_pu = self.summary[:, AT["violation_pu"]]
            self._score_added(
                Truth(self._world, self._fleet, self._devices, solution, violation_pu), episodes
            )

    def fail(self, charge: Floats, info: Mapping[str, float], remaining: Ints, episodes: Mask) -> None:
        """Book this charge and `info` for each step that a failed power flow ends. Other numbers stay."""
        self._clear([*self._reward_keys, *_COUNTS], episodes)
        for key, value in info.items():
            self.summary[episodes, self._at[key]] = value * remaining
        self.reward[episodes] = self.summary[episodes, AT["reward_failure"]] = -charge * remaining
        self.summary[episodes, AT["time_s"]] = self._steps[episodes] * self._world.scenario.step_s

    def agent_rewards(self) -> Floats:
        """(batch, agents) The team's reward, but with each agent's own curtailment and effort."""
        fleet, weights, peak_kw = self._fleet, self._weights, self._world.inverters.peak_kw
        keys = "reward_violation", "reward_losses", "reward_failure", *(term.key for term in self._terms)
        shared = self.summary[:, [self._at[key] for key in keys]].sum(axis=1)
        own = (
            weights.curtailment * (fleet.available_kw - fleet.p_kw) / np.where(peak_kw > 0, peak_kw, np.inf)
            + weights.effort * fleet.effort
        )
        return shared[:, None] - np.where(self.summary[:, [AT["reward_failure"]]] < 0, 0.0, own)

    def _score_added(self, truth: Truth, episodes: Mask) -> None:
        for values, measure in zip(self._measured, self._measures, strict=True):
            values[:] = measure(truth)
        self._book(episodes)

    def _clear(self, keys: Sequence[str], episodes: Mask) -> None:
        for key in keys:
            self.summary[episodes, self._at[key]] = 0


@kernel
def _score(
    constants: _Constants,
    fleet: Fleet,
    steps: Ints,
    messages: Floats,
    inference_error_pu: Floats,
    summary: Floats,
    reward: Floats,
    voltage_pu: Floats,
    losses_kw: Floats,
    tap_operations: Ints,
    episodes: Mask,
) -> None:
    """Fill in the `INFO` of `summary`, and the team's reward."""
    agents, weights, peak_kw = fleet.p_kw.shape[1], constants.weights, constants.peak_kw
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        low, high = np.inf, -np.inf
        for node in constants.monitored:
            low, high = min(low, voltage_pu[e, node]), max(high, voltage_pu[e, node])
        violation = max(high - constants.v_max_pu, 0.0) + max(constants.v_min_pu - low, 0.0)
        available = curtailed = reactive = effort = 0.0
        for a in range(constants.solar):
            available += fleet.available_kw[e, a]
            curtailed += fleet.available_kw[e, a] - fleet.p_kw[e, a]
        for a in range(agents):
            reactive += abs(fleet.q_kvar[e, a])
            effort += fleet.effort[e, a]
        info = summary[e]
        info[_AT.v_min_pu], info[_AT.v_max_pu], info[_AT.violation_pu] = low, high, violation
        info[_AT.available_kw], info[_AT.curtailed_kw] = available, curtailed
        info[_AT.reactive_kvar], info[_AT.losses_kw] = reactive, losses_kw[e]
        info[_AT.time_s], info[_AT.tap_operations] = steps[e] * constants.step_s, tap_operations[e]
        info[_AT.messages], info[_AT.inference_error_pu] = messages[e], inference_error_pu[e]

        depth = 1.0 + violation / VIOLATION_UNIT_PU if violation > 0 else 0.0
        reward[e] = info[_AT.reward_failure] = 0.0
        for column, weight, cost, greatest in (
            (_AT.reward_violation, weights.violation, depth, _GREATEST.violation),
            (_AT.reward_curtailment, weights.curtailment, curtailed / peak_kw, _GREATEST.curtailment),
            (_AT.reward_losses, weights.losses, max(losses_kw[e], 0.0) / peak_kw, _GREATEST.losses),
            (_AT.reward_effort, weights.effort, effort / agents, _GREATEST.effort),
        ):
            info[column] = 0.0 - weight * min(cost, greatest)
            reward[e] += info[column]


@kernel
def _book(
    measured: Floats, weights: Floats, ranges: Floats, summary: Floats, reward: Floats, episodes: Mask
) -> None:
    """End `summary` with the (numbers, batch) that a version adds. The first are weighted costs."""
    first = summary.shape[1] - len(measured)
    for e in range(len(episodes)):
        for k in range(len(measured) if episodes[e] else 0):
            value = measured[k, e]
            if k < len(weights):
                value = 0.0 - weights[k] * min(max(value, ranges[k, 0]), ranges[k, 1])
                reward[e] += value
            summary[e, first + k] = value
