"""The compiled part of `Feedback`: each episode's linear constraints, and the projection onto them."""

from typing import NamedTuple

import numpy as np

from feedergym.controllers.projection import Penalty, Problem, project, rise
from feedergym.envs.arrays import Floats, Floats32, Ints
from feedergym.envs.compiled.kernels import allocating_kernel, inlined
from feedergym.envs.control_room import Model


class Constraints(NamedTuple):
    """(episodes, constraints) Each station's highest voltage, then each one's lowest, then each section.

    Attributes:
        excess: How far the reading is beyond its target, in pu; NaN if there is no fresh one.
        source: The node; or, counting down from -1, the section.
        by_p, by_q: What the sensitivities of that source are multiplied by.
    """

    excess: Floats
    age: Ints
    source: Ints
    by_p: Floats
    by_q: Floats


class Slopes(NamedTuple):
    """The `Model`'s sensitivities, and the share of a relay's rise that its taps are expected to undo."""

    dv_dp: Floats32
    dv_dq: Floats32
    regulator: Ints
    relay_dp: Floats32
    relay_dq: Floats32
    section_share: Floats32
    regulation: float

    @classmethod
    def of(cls, model: Model, regulation: float) -> "Slopes":
        return cls._make([*(getattr(model, name) for name in cls._fields[:-1]), float(regulation)])


class Powers(NamedTuple):
    """(episodes, 2, agents) P and Q, over the ratings.

    Attributes:
        reported: With an axis of ages after the first. NaN for an inverter that is not heard.
        last: What the last commands bring in the present sun.
        wish, bounds: See `Problem`.
    """

    reported: Floats
    last: Floats
    wish: Floats
    bounds: Floats


@allocating_kernel
def plan_powers(
    constraints: Constraints, slopes: Slopes, powers: Powers, weight: Floats, gain: float, penalties: Floats,
    price: Floats,
) -> Floats:  # fmt: skip
    """(episodes, 3, agents) P, Q, and the share of their ratings that all could add within the targets."""
    (episodes, count), agents = price.shape, len(weight)
    planned, slope, excess = np.empty((episodes, 3, agents)), np.empty((count, 2, agents)), np.empty(count)
    for e in range(episodes):
        for j in range(count):
            if np.isnan(constraints.excess[e, j]):
                slope[j], excess[j], price[e, j] = 0.0, -1.0, 0.0
                continue
            _write_slope(slopes, constraints, e, j, slope[j])
            then = powers.reported[e, min(constraints.age[e, j], powers.reported.shape[1] - 1)]
            now, before = rise(slope[j], powers.last[e]), 0.0
            for i in range(agents):
                if not np.isnan(then[0, i]):
                    before += slope[j, 0, i] * then[0, i] + slope[j, 1, i] * then[1, i]
            excess[j] = gain * (constraints.excess[e, j] + now - before) - now
        penalty = Penalty(penalties[e, 0], penalties[e, 1], penalties[e, 2])
        best = project(Problem(powers.wish[e], powers.bounds[e], weight, excess, slope, penalty), price[e])
        spare = 1.0
        for j in range(count):
            together = 0.0
            for i in range(agents):
                together += slope[j, 0, i]
            if together > 1e-9:
                spare = min(spare, max(-excess[j] - rise(slope[j], best), 0.0) / together)
        for i in range(agents):
            planned[e, 0, i], planned[e, 1, i], planned[e, 2, i] = best[0, i], best[1, i], spare
    return planned


@inlined
def _write_slope(slopes: Slopes, constraints: Constraints, e: int, j: int, slope: Floats) -> None:
    source = constraints.source[e, j]
    regulator = slopes.regulator[source] if source >= 0 else -1
    for i in range(slope.shape[1]):
        if source < 0:
            dp = dq = 1.0 * slopes.section_share[-1 - source, i]
        else:
            dp, dq = 1.0 * slopes.dv_dp[source, i], 1.0 * slopes.dv_dq[source, i]
        if regulator >= 0:
            dp -= slopes.regulation * slopes.relay_dp[regulator, i]
            dq -= slopes.regulation * slopes.relay_dq[regulator, i]
        slope[0, i], slope[1, i] = constraints.by_p[e, j] * dp, constraints.by_q[e, j] * dq
