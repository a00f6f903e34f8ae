"""From actions to the real and reactive power that inverters deliver."""

import math
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.compiled.kernels import inlined, kernel


class Fleet(NamedTuple):
    """The inverters of a batch; each array is (batch, agents).

    Attributes:
        setpoints: (batch, agents, 2) Reactive utilisation and curtailment, as applied.
        effort: Sum of the squared changes of both in the last step.
        stuck: Which inverters ignore their actions.
    """

    setpoints: Floats
    available_kw: Floats
    available_change_kw: Floats
    p_kw: Floats
    q_kvar: Floats
    reactive_limit_kvar: Floats
    effort: Floats
    stuck: Mask

    def copy(self) -> "Fleet":
        """One that shares no array with this."""
        return Fleet._make(values.copy() for values in self)


def new_fleet(batch: int, agents: int) -> Fleet:
    """Idle inverters."""
    available, change, p, q, limit, effort = np.zeros((6, batch, agents))
    return Fleet(
        np.zeros((batch, agents, 2)), available, change, p, q, limit, effort, np.zeros((batch, agents), bool)
    )


@inlined
def take_action(fleet: Fleet, actions: Floats, e: int, a: int, least_second: float) -> tuple[float, float]:
    """Make an agent's action its set-points, unless it is stuck, and return those."""
    first, second = fleet.setpoints[e, a, 0], fleet.setpoints[e, a, 1]
    if not fleet.stuck[e, a]:
        first = min(max(actions[e, a, 0], -1.0), 1.0)
        second = min(max(actions[e, a, 1], least_second), 1.0)
    one, other = first - fleet.setpoints[e, a, 0], second - fleet.setpoints[e, a, 1]
    fleet.effort[e, a] = one * one + other * other
    fleet.setpoints[e, a, 0], fleet.setpoints[e, a, 1] = first, second
    return first, second


@kernel
def dispatch(
    fleet: Fleet, peak_kw: Floats, rating_kva: Floats, actions: Floats, sun_pu: Floats, episodes: Mask
) -> None:
    """Apply actions: ``P = (1 - curtailment) P_available`` and ``Q = utilisation sqrt(S^2 - P^2)``."""
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        for a in range(len(peak_kw)):
            utilisation, curtailment = take_action(fleet, actions, e, a, 0.0)
            available = min(sun_pu[e, a] * peak_kw[a], rating_kva[a])
            fleet.available_change_kw[e, a] = available - fleet.available_kw[e, a]
            fleet.available_kw[e, a] = available
            power = available * (1.0 - curtailment)
            limit = math.sqrt(max(rating_kva[a] * rating_kva[a] - power * power, 0.0))
            fleet.p_kw[e, a], fleet.q_kvar[e, a] = power, utilisation * limit
            fleet.reactive_limit_kvar[e, a] = limit
