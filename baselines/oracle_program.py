"""One linear program: the best move within a trust region, if the voltages were linear in P and Q."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from feedergym.envs.grid.arrays import Complexes, Floats, Ints, Mask

VIOLATION_COST = 1e4
"""The cost of 1 pu outside the limits, where curtailing everything costs 1."""
REACTIVE_COST = 1e-3
"""The cost of reactive power at the whole fleet's rating: a tie-break."""

_CORNERS = np.array([-1, -0.25, 0, 0.25, 1])[:, None]
_MILLI = 1e3


class Fleet(NamedTuple):
    """The inverters at one instant; each array is (inverters,).

    Attributes:
        available_pu: The power that the sun allows, over the rating.
        weight: Each one's part of the fleet's rating.
        group: Inverters of a group curtail the same share.
        stuck: Which ones keep their set-points.
    """

    available_pu: Floats
    weight: Floats
    group: Ints
    stuck: Mask

    @property
    def sun_share(self) -> Floats:
        """Each one's part of the available power."""
        available = self.weight * self.available_pu
        return available / max(available.sum(), 1e-12)

    def power_pu(self, action: Floats) -> Complexes:
        """P + jQ over rating, for (inverters, 2) utilisation and curtailment."""
        p = self.available_pu * (1 - action[:, 1])
        return p + 1j * action[:, 0] * np.sqrt(1 - p * p)

    def cost(self, action: Floats) -> float:
        """The curtailed share of the available power, plus the tie-break."""
        reactive = self.weight @ abs(self.power_pu(action).imag)
        return float(self.sun_share @ action[:, 1] + REACTIVE_COST * reactive)


def best_move(
    fleet: Fleet, action: Floats, radius: float, gradients: Floats, room_pu: Floats, side: Ints
) -> Floats | None:
    """The action of least cost within `radius` of this one, in curtailment and in Q over rating.

    The variables are each group's curtailment, each inverter's delivered and absorbed Q, and the worst high
    and low violations. The rating's circle is replaced by chords, so every answer lies inside it. The
    chords meet at the present curtailment, and close in on the circle as the radius shrinks.

    Args:
        gradients: (rows, 2 inverters) How far P and then Q move each watched voltage towards its limit.
        room_pu: (rows,) How far it may move.
        side: (rows,) 0 for an upper limit and 1 for a lower one.

    Returns:
        None if HiGHS finds no answer.
    """
    available, group, stuck = fleet.available_pu, fleet.group, fleet.stuck
    count, groups, share = len(group), int(group.max()) + 1, action[:, 1]
    q = fleet.power_pu(action).imag
    reach = np.where(stuck, 0.0, radius)
    corners = np.clip(share + reach * _CORNERS, 0, 1)
    lower, upper = np.zeros(groups + 2 * count + 2), np.full(groups + 2 * count + 2, np.inf)
    lower[group], upper[group] = corners[0], corners[-1]
    lower[groups:-2] = np.maximum(np.concatenate([q - reach, -q - reach]), 0)
    upper[groups:-2] = np.maximum(np.concatenate([q + reach, -q + reach]), 0)

    # A chord between angles m - h and m + h is P cos(m) + |Q| sin(m) <= cos(h).
    angle = np.arccos(available * (1 - corners))
    middle, half = (angle[1:] + angle[:-1]) / 2, (angle[1:] - angle[:-1]) / 2
    needed = half > 0
    needed[1] |= ~needed.any(axis=0)
    needed &= ~stuck & (abs(q) + reach > np.sin(angle[0]))
    owner, middle, half = np.nonzero(needed)[1], middle[needed], half[needed]
    along_p, along_q = available[owner] * np.cos(middle), np.sin(middle)

    per_share, per_q = -gradients[:, :count] * available, gradients[:, count:]
    voltage = np.zeros((len(side), len(lower)))
    np.add.at(voltage.T, group, _MILLI * per_share.T)
    voltage[:, groups:-2] = _MILLI * np.hstack([per_q, -per_q])
    voltage[np.arange(len(side)), side - 2] = -1
    rows, columns = np.nonzero(voltage)
    matrix = sparse.csc_array(
        (
            np.concatenate([voltage[rows, columns], -along_p, along_q, along_q]),
            (
                np.concatenate([rows, np.tile(len(side) + np.arange(len(owner)), 3)]),
                np.concatenate([columns, group[owner], groups + owner, groups + count + owner]),
            ),
        ),
        shape=(len(side) + len(owner), len(lower)),
    )
    bound = np.concatenate([_MILLI * (room_pu + per_share @ share + per_q @ q), np.cos(half) - along_p])
    reactive = REACTIVE_COST * fleet.weight
    # At night curtailment is free, and must still lose the tie.
    curtailed = np.bincount(group, fleet.sun_share + 1e-3 * reactive)
    cost = np.concatenate([curtailed, reactive, reactive, [VIOLATION_COST / _MILLI] * 2])
    x = milp(
        _MILLI * cost,
        constraints=LinearConstraint(matrix, ub=bound),
        bounds=Bounds(lower, upper),
        options={"presolve": False},
    ).x
    if x is None:
        return None
    share = np.clip(x[group], 0, 1)
    limit = np.sqrt(1 - (available * (1 - share)) ** 2)
    utilisation = (x[groups : groups + count] - x[groups + count : -2]) / np.maximum(limit, 1e-9)
    return np.where(stuck[:, None], action, np.column_stack([np.clip(utilisation, -1, 1), share]))
