"""The nearest powers that inverters can deliver and that keep some linear constraints.

With a weight w for each inverter, it solves

    minimise  sum_i w_i |u_i - wish_i|^2 / 2 + sum_j penalty(excess_j + slope_j . u)

over each inverter's u = (P, Q). The penalty is 0 up to `zone` below a limit. Its slope then rises evenly to
`zone_price` at the limit, and is `most_price` beyond it, so limits that conflict still give an answer.

Given the constraints' prices, each inverter's powers have a closed form. The prices are found by Newton's
method, which from the last step's prices takes an iteration or two.
"""

import math
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.compiled.kernels import allocating_kernel, inlined

_ITERATIONS, _SWEEPS, _BISECTIONS = 25, 400, 6
_TOLERANCE = 1e-6
_DAMPING = 1e-3
"""The share of a free inverter's response that Newton's method expects of one that is at its bounds."""


class Penalty(NamedTuple):
    """See the module."""

    zone: float
    zone_price: float
    most_price: float


class Problem(NamedTuple):
    """See the module.

    Attributes:
        wish, bounds: (2, inverters) P and Q; and the available power and the most Q, all over the rating.
        excess, slope: (constraints,) and (constraints, 2, inverters)
    """

    wish: Floats
    bounds: Floats
    weight: Floats
    excess: Floats
    slope: Floats
    penalty: Penalty


@allocating_kernel
def project(problem: Problem, price: Floats) -> Floats:
    """(2, inverters) The solution. It starts from these (constraints,) prices, and overwrites them."""
    count, shape = len(price), problem.wish.shape
    pulled, powers, over = np.empty(shape), np.empty(shape), np.empty(count)
    trial, working = np.empty(count), np.empty(count, np.int64)
    for _ in range(_ITERATIONS):
        _respond(problem, price, pulled, powers)
        size, error = 0, 0.0
        for j in range(count):
            over[j] = problem.excess[j] + rise(problem.slope[j], powers)
            gradient = over[j] + _allowance(problem.penalty, price[j])
            if price[j] > 0 or gradient > 0:
                working[size], size = j, size + 1
                error = max(error, abs(gradient) if price[j] < problem.penalty.most_price else -gradient)
        if error < _TOLERANCE:
            break
        rows, aim = working[:size], price.copy()
        curvature = np.zeros((size, size))
        _add_curvature(problem, rows, pulled, powers, curvature)
        _newton_point(problem.penalty, rows, curvature, over, aim)
        # Go as far towards that point as the dual function rises.
        low, high = 0.0, 1.0
        for turn in range(_BISECTIONS + 1):
            share, ascent = (low + high) / 2 if turn else 1.0, 0.0
            for j in range(count):
                trial[j] = price[j] + share * (aim[j] - price[j])
            _respond(problem, trial, pulled, powers)
            for j in rows:
                gradient = problem.excess[j] + rise(problem.slope[j], powers)
                ascent += (gradient + _allowance(problem.penalty, trial[j])) * (aim[j] - price[j])
            low, high = (share, high) if ascent >= -(_TOLERANCE**2) else (low, share)
            if low == 1:
                break
        for j in rows:
            price[j] = trial[j]
    return powers


@inlined
def rise(slope: Floats, powers: Floats) -> float:
    """A constraint's (2, inverters) slope times the powers."""
    total = 0.0
    for i in range(powers.shape[1]):
        total += slope[0, i] * powers[0, i] + slope[1, i] * powers[1, i]
    return total


@inlined
def _allowance(penalty: Penalty, price: float) -> float:
    """How far below its limit a constraint rests at this price."""
    return penalty.zone * max(1 - price / penalty.zone_price, 0.0)


@inlined
def _respond(problem: Problem, price: Floats, pulled: Floats, powers: Floats) -> None:
    """Pull the wishes against the priced slopes. The powers are the nearest that can be delivered."""
    slope, inverters = problem.slope, len(problem.weight)
    for i in range(inverters):
        pulled[0, i] = pulled[1, i] = 0.0
    for j in range(len(price)):
        for i in range(inverters if price[j] else 0):
            pulled[0, i] += price[j] * slope[j, 0, i]
            pulled[1, i] += price[j] * slope[j, 1, i]
    for i in range(inverters):
        p = pulled[0, i] = problem.wish[0, i] - pulled[0, i] / problem.weight[i]
        q = pulled[1, i] = problem.wish[1, i] - pulled[1, i] / problem.weight[i]
        available, most_q = problem.bounds[0, i], min(problem.bounds[1, i], 1.0)
        real, reactive = min(max(p, 0.0), available), min(max(q, -most_q), most_q)
        if real * real + reactive * reactive > 1:
            real = min(max(p / math.sqrt(p * p + q * q), math.sqrt(1 - most_q * most_q)), available)
            reactive = math.copysign(math.sqrt(max(1 - real * real, 0.0)), q)
        powers[0, i], powers[1, i] = real, reactive


@inlined
def _add_curvature(problem: Problem, rows: Ints, pulled: Floats, powers: Floats, curvature: Floats) -> None:
    """How far each of these constraints falls for each one's price."""
    slope = problem.slope
    for i in range(len(problem.weight)):
        p, q = powers[0, i], powers[1, i]
        pp, pq, qq = 1.0 * (p == pulled[0, i]), 0.0, 1.0 * (q == pulled[1, i])
        if not pp + qq and 0 < p < problem.bounds[0, i] and abs(q) < problem.bounds[1, i] - _TOLERANCE:
            radius = math.sqrt(pulled[0, i] ** 2 + pulled[1, i] ** 2)  # It slides along the rating's circle.
            pp, pq, qq = q * q / radius, -p * q / radius, p * p / radius
        for a, j in enumerate(rows):
            by_p = ((pp + _DAMPING) * slope[j, 0, i] + pq * slope[j, 1, i]) / problem.weight[i]
            by_q = ((qq + _DAMPING) * slope[j, 1, i] + pq * slope[j, 0, i]) / problem.weight[i]
            for b, k in enumerate(rows):
                curvature[a, b] += by_p * slope[k, 0, i] + by_q * slope[k, 1, i]


@inlined
def _newton_point(penalty: Penalty, rows: Ints, curvature: Floats, over: Floats, price: Floats) -> None:
    """Move the prices, one at a time, to where they would settle if the curvature held."""
    softness = penalty.zone / penalty.zone_price
    for _ in range(_SWEEPS):
        largest = 0.0
        for a, j in enumerate(rows):
            own = curvature[a, a] + 1e-12
            new = (price[j] * own + over[j] + penalty.zone) / (own + softness)
            if new > penalty.zone_price:
                new = price[j] + over[j] / own
            change = min(max(new, 0.0), penalty.most_price) - price[j]
            price[j], largest = price[j] + change, max(largest, abs(change) * (own + softness))
            for b in range(len(rows) if change else 0):
                over[rows[b]] -= curvature[a, b] * change
        if largest < _TOLERANCE / 10:
            break
