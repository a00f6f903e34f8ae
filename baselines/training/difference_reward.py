"""A training reward that tells each agent what its own choice did to the team's cost.

In the team's reward, a rooftop system's effect is lost among the other agents' exploration and the clouds.
Its credit is a difference reward instead: the team's cost had it alone made another choice, less the cost
of the choice that it made. The voltages of that other case come from the feeder's linear sensitivities, and
the cost's step at each limit is rounded off, so that coming near a limit already counts.
"""

import math
from typing import NamedTuple

import numpy as np

from feedergym.baselines.rises import voltage_rises
from feedergym.envs.arrays import Floats, Floats32, Ints
from feedergym.envs.compiled.kernels import allocating_kernel
from feedergym.envs.devices.pv import PV
from feedergym.envs.devices.standard_pv import StandardPV
from feedergym.envs.reward import VIOLATION_UNIT_PU
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import Simulation

_CANDIDATE_PU = 0.005
"""Only nodes this near the highest or the lowest voltage can take its place."""


class _Costs(NamedTuple):
    v_min_pu: float
    v_max_pu: float
    softness_pu: float
    violation: float
    curtailment: float
    effort: float
    reactive: float
    overshoot: float
    nodes: Ints
    dv_dp: Floats
    dv_dq: Floats
    share: Floats
    rating_kva: Floats


class Credit:
    """Difference rewards for the agents of one world.

    Args:
        softness_pu: The width over which the step at a limit is rounded.
        caution: Multiplies the scenario's weight of violations.
        reactive: The cost of full reactive utilisation, which stands in for the losses.
        overshoot: The cost of asking for a set-point 1 beyond its range. The linear model carries on past
            the range, so that an agent at zero curtailment still learns whether to leave it.
        levelling: Credit is divided by the agent's share of the fleet's rating to this power.
    """

    def __init__(
        self,
        world: World,
        softness_pu: float,
        caution: float,
        reactive: float,
        overshoot: float,
        levelling: float,
    ) -> None:
        inverters, scenario, nodes = world.inverters, world.scenario, np.flatnonzero(world.monitored)
        share = inverters.rating_kva / inverters.peak_kw.sum()
        self._costs = _Costs(
            scenario.limits.v_min_pu,
            scenario.limits.v_max_pu,
            softness_pu,
            caution * scenario.reward.violation,
            scenario.reward.curtailment,
            scenario.reward.effort / len(inverters),
            reactive,
            overshoot,
            nodes,
            *voltage_rises(world, inverters.rating_kva, "Use --set reward=agent, or train"),
            share,
            inverters.rating_kva,
        )
        self._weight = share**-levelling / np.mean(share[inverters.of_kind("pv")] ** (1 - levelling))

    def __call__(self, simulation: Simulation, before: Floats32, wanted: Floats, otherwise: Floats) -> Floats:
        """(batch, agents) The credit for the step just taken.

        Args:
            before: (batch, agents, 2) The set-points before the step.
            wanted: Those that the agents asked for, before clipping.
            otherwise: Those that each is compared with, which must not depend on its choice.
        """
        fleet, pv = simulation.fleet, simulation.devices[PV.kind]
        reactive_first = isinstance(pv, StandardPV) and bool(pv.response.reactive_first)
        credit = np.zeros_like(fleet.p_kw)
        choices = np.stack([otherwise, wanted], axis=2).astype(float)
        _credit(
            self._costs, simulation.voltage_pu, fleet.available_kw, fleet.p_kw, fleet.q_kvar,
            np.ascontiguousarray(before, dtype=float), choices, _ceilings_pu(simulation, choices),
            reactive_first, credit,
        )  # fmt: skip
        return np.where(fleet.stuck, 0.0, credit * self._weight)


def _ceilings_pu(simulation: Simulation, choices: Floats) -> Floats:
    """(choices, batch, agents) What limits Q besides the rating, over the rating."""
    pv, (utilisation, curtailment) = simulation.devices[PV.kind], choices.transpose(3, 2, 0, 1)
    p_kw = simulation.fleet.available_kw * (1 - curtailment.clip(0, 1))
    if isinstance(pv, StandardPV):
        ceiling_kvar = pv.capability_kvar(p_kw, utilisation, pv.running)
    elif pv.limits is not None:
        ceiling_kvar = pv.limits.reactive_kvar(pv.running).ceiling(p_kw, utilisation)
    else:
        return np.full(utilisation.shape, np.inf)
    return np.ascontiguousarray(ceiling_kvar / simulation.world.inverters.rating_kva)


@allocating_kernel
def _violation_cost(excess_pu: float, softness_pu: float) -> float:
    """The reward's ``1 + excess / 0.01 pu`` beyond a limit, as a sigmoid and a softplus."""
    x = excess_pu / softness_pu
    if x < -20:
        return 0.0
    if x > 20:
        return 1 + excess_pu / VIOLATION_UNIT_PU
    grown = math.exp(x)
    return grown / (1 + grown) + math.log1p(grown) * softness_pu / VIOLATION_UNIT_PU


@allocating_kernel
def _credit(
    costs: _Costs,
    voltage_pu: Floats,
    available_kw: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    before: Floats,
    choices: Floats,
    ceilings_pu: Floats,
    reactive_first: bool,
    credit: Floats,
) -> None:
    agents, nodes, dv_dp, dv_dq = p_kw.shape[1], costs.nodes, costs.dv_dp, costs.dv_dq
    dp, dq, excess = np.empty(agents), np.empty(agents), np.empty(agents)
    for e in range(len(credit)):
        for choice in range(2):
            sign = 1.0 - 2.0 * choice
            for a in range(agents):
                utilisation, curtailment = choices[e, a, choice, 0], choices[e, a, choice, 1]
                available = available_kw[e, a] / costs.rating_kva[a]
                power = available * (1 - curtailment)
                limit, displaced = ceilings_pu[choice, e, a], 0.0
                if reactive_first:
                    displaced = max(power - math.sqrt(max(1 - (utilisation * limit) ** 2, 0.0)), 0.0)
                else:
                    limit = min(math.sqrt(max(1 - power * power, 0.0)), limit)
                dp[a] = power - displaced - p_kw[e, a] / costs.rating_kva[a]
                dq[a] = utilisation * limit - q_kvar[e, a] / costs.rating_kva[a]
                beyond = max(abs(utilisation) - 1, 0.0) ** 2 + max(abs(curtailment - 0.5) - 0.5, 0.0) ** 2
                moved = (utilisation - before[e, a, 0]) ** 2 + (curtailment - before[e, a, 1]) ** 2
                own = costs.curtailment * available * curtailment + costs.reactive * utilisation**2
                own += costs.curtailment * displaced
                credit[e, a] += sign * (
                    costs.share[a] * (own + costs.overshoot * beyond) + costs.effort * moved
                )
            for side in (1.0, -1.0):
                bound = costs.v_max_pu if side > 0 else costs.v_min_pu
                worst = -np.inf
                for node in nodes:
                    worst = max(worst, side * (voltage_pu[e, node] - bound))
                for a in range(agents):
                    excess[a] = -np.inf
                for n in range(len(nodes)):
                    now = side * (voltage_pu[e, nodes[n]] - bound)
                    if now >= worst - _CANDIDATE_PU:
                        for a in range(agents):
                            excess[a] = max(
                                excess[a], now + side * (dv_dp[n, a] * dp[a] + dv_dq[n, a] * dq[a])
                            )
                for a in range(agents):
                    credit[e, a] += sign * costs.violation * _violation_cost(excess[a], costs.softness_pu)
