"""The nearest powers that inverters can deliver and that keep some linear constraints.

With a weight w for each inverter, it solves

    minimise  sum_i w_i |u_i - wish_i|^2 / 2 + sum_j penalty_j(excess_j + slope_j . u)

over each inverter's u = (P, Q), by ascent on one constraint's price at a time. A penalty is 0 up to `zone`
below the limit. Its slope then rises evenly to `zone_price` at the limit, and is `most_price` beyond it, so
limits that cannot all be kept still give an answer.
"""

import math
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.compiled.kernels import allocating_kernel, inlined

_SWEEPS = 30
_TOLERANCE = 2e-5


class Penalty(NamedTuple):
    """See the module."""

    zone: float
    zone_price: float
    most_price: float


@inlined
def deliverable(p: float, q: float, available: float, most_q: float) -> tuple[float, float]:
    """The nearest point with P from 0 to `available`, Q within `most_q`, and both within the rating of 1."""
    near_p, near_q = min(max(p, 0.0), available), min(max(q, -most_q), most_q)
    if near_p * near_p + near_q * near_q <= 1:
        return near_p, near_q
    near_p = min(max(p / math.sqrt(p * p + q * q), math.sqrt(1 - min(most_q, 1.0) ** 2)), available)
    return near_p, math.copysign(math.sqrt(max(1 - near_p * near_p, 0.0)), q)


@allocating_kernel
def project(
    wish: Floats,
    bounds: Floats,
    weight: Floats,
    excess: Floats,
    slope: Floats,
    penalty: Penalty,
    price: Floats,
) -> Floats:
    """(2, inverters) The solution.

    Args:
        wish, bounds: (2, inverters) P and Q; and the available power and the most Q.
        excess, slope: (constraints,) and (constraints, 2, inverters)
        price: (constraints,) Where to start from. It is overwritten with the new prices.
    """
    pulled, powers, curvature = wish.copy(), np.empty_like(wish), np.full(len(price), 1e-12)
    for j in range(len(price)):
        for i in range(len(weight)):
            curvature[j] += (slope[j, 0, i] ** 2 + slope[j, 1, i] ** 2) / weight[i]
        if price[j]:
            _pull(pulled, slope[j], price[j], weight, bounds, powers)
    _pull(pulled, wish, 0.0, weight, bounds, powers)
    softness = penalty.zone / penalty.zone_price
    for sweep in range(_SWEEPS):
        largest = 0.0
        for j in range(len(price)):
            if sweep % 4 and not price[j]:  # Most constraints stay idle.
                continue
            over = excess[j] + rise(slope[j], powers)
            new = (price[j] * curvature[j] + over + penalty.zone) / (curvature[j] + softness)
            if new > penalty.zone_price:
                new = price[j] + over / curvature[j]
            new = min(max(new, 0.0), penalty.most_price)
            if new != price[j]:
                _pull(pulled, slope[j], new - price[j], weight, bounds, powers)
                largest, price[j] = max(largest, abs(new - price[j]) * curvature[j]), new
        if largest < _TOLERANCE and not sweep % 4:
            break
    return powers


@inlined
def rise(slope: Floats, powers: Floats) -> float:
    """A constraint's (2, inverters) slope times the powers."""
    total = 0.0
    for i in range(powers.shape[1]):
        total += slope[0, i] * powers[0, i] + slope[1, i] * powers[1, i]
    return total


@inlined
def _pull(
    pulled: Floats, slope: Floats, price: float, weight: Floats, bounds: Floats, powers: Floats
) -> None:
    """Move the wishes against a constraint's slope, and bring the powers up to date."""
    for i in range(len(weight)):
        pulled[0, i] -= price / weight[i] * slope[0, i]
        pulled[1, i] -= price / weight[i] * slope[1, i]
        powers[0, i], powers[1, i] = deliverable(pulled[0, i], pulled[1, i], bounds[0, i], bounds[1, i])
