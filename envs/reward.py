"""The true outcome of a step, and the reward that follows from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Ints, Mask, indices
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.inverters import Fleet
from feedergym.envs.scenarios.world import World

INFO = (
    "v_min_pu", "v_max_pu", "violation_pu", "available_kw", "curtailed_kw", "reactive_kvar", "losses_kw",
    "reward_violation", "reward_curtailment", "reward_losses", "reward_effort", "reward_failure",
    "time_s", "tap_operations", "messages", "inference_error_pu",
)  # fmt: skip
"""The numbers in each step's ``info``, and the columns of `Simulation.summary`."""
AT = {name: column for column, name in enumerate(INFO)}

_VIOLATION_UNIT_PU = 0.01
_DEEPEST_PU = 0.5
# Violation, curtailment, losses, effort.
_GREATEST_COSTS = np.array([1 + _DEEPEST_PU / _VIOLATION_UNIT_PU, 1.0, 10.0, 5.0])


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


class Scoring(NamedTuple):
    """The constants of the reward; `weights` are for violation, curtailment, losses and effort."""

    v_min_pu: float
    v_max_pu: float
    peak_kw: float
    step_s: float
    weights: Floats
    monitored: Indices

    @classmethod
    def of(cls, world: World) -> "Scoring":
        scenario, weights = world.scenario, world.scenario.reward
        return cls(
            scenario.limits.v_min_pu,
            scenario.limits.v_max_pu,
            float(world.inverters.peak_kw.sum()),
            scenario.step_s,
            np.array([weights.violation, weights.curtailment, weights.losses, weights.effort]),
            indices(np.flatnonzero(world.monitored)),
        )

    @property
    def greatest_cost(self) -> float:
        """No step with a converged power flow has a reward below minus this."""
        return float(self.weights @ _GREATEST_COSTS)


@kernel
def score(
    scoring: Scoring,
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
    """Fill in `summary`, in the order of `INFO`, and the team's reward."""
    agents, weights = fleet.p_kw.shape[1], scoring.weights
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        low, high = np.inf, -np.inf
        for node in scoring.monitored:
            low, high = min(low, voltage_pu[e, node]), max(high, voltage_pu[e, node])
        violation = max(high - scoring.v_max_pu, 0.0) + max(scoring.v_min_pu - low, 0.0)
        available = curtailed = reactive = effort = 0.0
        for a in range(agents):
            available += fleet.available_kw[e, a]
            curtailed += fleet.available_kw[e, a] - fleet.p_kw[e, a]
            reactive += abs(fleet.q_kvar[e, a])
            effort += fleet.effort[e, a]
        losses = losses_kw[e]
        costs = (
            1.0 + violation / _VIOLATION_UNIT_PU if violation > 0 else 0.0,
            curtailed / scoring.peak_kw,
            max(losses, 0.0) / scoring.peak_kw,
            effort / agents,
        )
        for column, value in enumerate((low, high, violation, available, curtailed, reactive, losses)):
            summary[e, column] = value
        reward[e] = 0.0
        for term in range(4):
            summary[e, 7 + term] = 0.0 - weights[term] * min(costs[term], _GREATEST_COSTS[term])
            reward[e] += summary[e, 7 + term]
        summary[e, 11], summary[e, 12] = 0.0, steps[e] * scoring.step_s
        summary[e, 13], summary[e, 14] = tap_operations[e], messages[e]
        summary[e, 15] = inference_error_pu[e]


def agent_rewards(scoring: Scoring, fleet: Fleet, peak_kw: Floats, summary: Floats) -> Floats:
    """(batch, agents) The team's violation, losses and failure, with each one's curtailment and effort."""
    shared = summary[:, [AT["reward_violation"], AT["reward_losses"], AT["reward_failure"]]].sum(axis=1)
    own = scoring.weights[1] * (fleet.available_kw - fleet.p_kw) / peak_kw + scoring.weights[3] * fleet.effort
    return shared[:, None] - np.where(summary[:, [AT["reward_failure"]]] < 0, 0.0, own)
