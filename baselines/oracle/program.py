"""One linear program: the best move within a trust region, if the voltages were linear in P and Q."""

from typing import Any, NamedTuple

import highspy
import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.devices.pv_limits import ReactiveLimits

VIOLATION_COST = 1e4
"""The cost of 1 pu outside the limits, where curtailing everything costs 1."""
REACTIVE_COST = 1e-3
"""The cost of reactive power at the whole fleet's rating: a tie-break."""

_CORNERS = np.array([-1, -0.25, 0, 0.25, 1])[:, None]
_MILLI = 1e3
"""Voltages and costs are scaled by this, which puts HiGHS's tolerances well below what matters."""
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "parallel": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex, whose weights cost nothing to set up for a given basis.
}


class Capability(NamedTuple):
    """The inverters at one instant; each array is (inverters,).

    Attributes:
        available_pu: The power that the sun allows, over the rating.
        weight: Each one's part of the fleet's rating.
        group: Inverters of a group curtail the same share.
        stuck: Which ones keep their set-points.
        reactive: What bounds Q besides the rating, over the rating.
    """

    available_pu: Floats
    weight: Floats
    group: Ints
    stuck: Mask
    reactive: ReactiveLimits | None = None

    @property
    def sun_share(self) -> Floats:
        """Each one's part of the available power."""
        available = self.weight * self.available_pu
        return available / max(available.sum(), 1e-12)

    def power_pu(self, action: Floats) -> Complexes:
        """P + jQ over rating, for (inverters, 2) utilisation and curtailment."""
        p = self.available_pu * (1 - action[:, 1])
        return np.asarray(p + 1j * action[:, 0] * self.reactive_limit_pu(p, action[:, 0]), complex)

    def reactive_limit_pu(self, p: Floats, direction: Floats) -> Floats:
        """The most Q at this P: delivered where `direction` is above 0, and else absorbed."""
        circle = np.sqrt(1 - p * p)
        return circle if self.reactive is None else np.minimum(circle, self.reactive.ceiling(p, direction))

    def cost(self, action: Floats) -> float:
        """The curtailed share of the available power, plus the tie-break."""
        reactive = self.weight @ abs(self.power_pu(action).imag)
        return float(self.sun_share @ action[:, 1] + REACTIVE_COST * reactive)


class Program:
    """Finds the action of least cost near a given one. Each solve starts from the last one's basis.

    The variables are each group's curtailment, each inverter's delivered and absorbed Q, and the worst high
    and low violations. The rating's circle is replaced by chords, so every answer lies inside it. The
    chords meet at the present curtailment, and close in on the circle as the radius shrinks. Any lower
    limits on Q are bounds and straight lines.
    """

    def __init__(self) -> None:
        self._highs: Any = highspy.Highs()  # Its type stubs lack some of its methods.
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._keys: list[int] = []
        self._basis: highspy.HighsBasis | None = None

    def centre(self, fleet: Capability, action: Floats, radius: float) -> None:
        """Begin a program with no voltage in it. Curtailment, and Q over rating, may move by `radius`."""
        if (basis := self._highs.getBasis()).valid:
            self._basis, self._row_status = basis, dict(zip(self._keys, basis.row_status, strict=True))
        self._fleet, self._action, self._q = fleet, action, fleet.power_pu(action).imag
        available, group, q = fleet.available_pu, fleet.group, self._q
        count, groups = len(group), int(group.max()) + 1
        reach = np.where(fleet.stuck, 0.0, radius)
        corners = np.clip(action[:, 1] + reach * _CORNERS, 0, 1)
        lower, upper = np.zeros(groups + 2 * count + 2), np.full(groups + 2 * count + 2, np.inf)
        lower[group], upper[group] = corners[0], corners[-1]
        lower[groups:-2] = np.maximum(np.concatenate([q - reach, -q - reach]), 0)
        upper[groups:-2] = np.maximum(np.concatenate([q + reach, -q + reach]), 0)
        if fleet.reactive is not None:
            able = available * (1 - action[:, 1]) >= fleet.reactive.no_vars_below
            caps = np.concatenate([fleet.reactive.inject * able, fleet.reactive.absorb * able])
            upper[groups:-2] = np.maximum(np.minimum(upper[groups:-2], caps), lower[groups:-2])
        reactive = REACTIVE_COST * fleet.weight
        # At night curtailment is free, and must still lose the tie.
        curtailed = np.bincount(group, fleet.sun_share + 1e-3 * reactive)
        cost = _MILLI * np.concatenate([curtailed, reactive, reactive, [VIOLATION_COST / _MILLI] * 2])
        self._highs.clearModel()
        self._highs.addCols(len(cost), cost, lower, upper, 0, [], [], [])
        self._groups, self._columns, self._keys = groups, len(cost), []

        # The chord between the angles m - h and m + h is P cos(m) + |Q| sin(m) <= cos(h).
        angle = np.arccos(available * (1 - corners))
        middle, half = (angle[1:] + angle[:-1]) / 2, (angle[1:] - angle[:-1]) / 2
        needed = half > 0
        needed[2] |= ~needed.any(axis=0)
        needed &= ~fleet.stuck & (abs(q) + reach > np.sin(angle[0]))
        owner, middle, half = np.nonzero(needed)[1], middle[needed], half[needed]
        along_p, along_q = available[owner] * np.cos(middle), np.sin(middle)
        columns = np.column_stack([group[owner], groups + owner, groups + count + owner])
        values = np.column_stack([-along_p, along_q, along_q])
        self._add_rows(-1 - np.flatnonzero(needed), columns, values, np.cos(half) - along_p)
        if fleet.reactive is not None:
            self._add_ramps(fleet.reactive, -1 - needed.size)
        self._first_voltage_row, self._at_centre = len(self._keys), np.zeros(0)

    def _add_ramps(self, limits: ReactiveLimits, first_key: int) -> None:
        """Hold Q in proportion to P, where the limit on it shrinks at low power."""
        fleet, count = self._fleet, len(self._q)
        owner = np.flatnonzero((limits.full_vars_from > 0) & ~fleet.stuck)
        for side, cap in enumerate((limits.inject, limits.absorb)):
            uncurtailed = cap[owner] / limits.full_vars_from[owner] * fleet.available_pu[owner]
            columns = np.column_stack([fleet.group[owner], self._groups + side * count + owner])
            values = np.column_stack([uncurtailed, np.ones(len(owner))])
            self._add_rows(first_key - side * count - owner, columns, values, uncurtailed)

    def add_voltages(self, keys: Ints, gradients: Floats, side: Ints) -> None:
        """Hold more voltages to their limits.

        Args:
            keys: (rows,) Numbers from 0 up, by which a row is known from one program to the next.
            gradients: (rows, 2 inverters) How far P and then Q move each voltage towards its limit.
            side: (rows,) 0 for an upper limit and 1 for a lower one.
        """
        fleet, count = self._fleet, len(self._q)
        per_share, per_q = -gradients[:, :count] * fleet.available_pu, gradients[:, count:]
        self._at_centre = np.append(self._at_centre, per_share @ self._action[:, 1] + per_q @ self._q)
        if self._groups != count or (fleet.group != np.arange(count)).any():
            per_share = per_share @ (fleet.group[:, None] == np.arange(self._groups))
        values = np.hstack([_MILLI * per_share, _MILLI * per_q, -_MILLI * per_q, -np.eye(2)[side]])
        columns = np.broadcast_to(np.arange(self._columns), values.shape)
        self._add_rows(keys, columns, values, np.zeros(len(keys)))

    def solve(self, room_pu: Floats) -> Floats | None:
        """The best action if each voltage may move this far towards its limit. None if HiGHS fails."""
        highs, fleet, groups, count = self._highs, self._fleet, self._groups, len(self._q)
        rows = np.arange(self._first_voltage_row, len(self._keys), dtype=np.int32)
        highs.changeRowsBounds(
            len(rows), rows, np.full(len(rows), -np.inf), _MILLI * (room_pu + self._at_centre)
        )
        if self._basis is not None and len(self._basis.col_status) == self._columns:
            slack = highspy.HighsBasisStatus.kBasic
            self._basis.row_status = [self._row_status.get(key, slack) for key in self._keys]
            self._basis.alien = True  # HiGHS mends a basis that has lost rows.
            highs.setBasis(self._basis)
        self._basis = None
        if not self._run():
            highs.clearSolver()
            if not self._run():
                return None
        x = np.array(highs.getSolution().col_value)
        share = np.clip(x[fleet.group], 0, 1)
        q = x[groups : groups + count] - x[groups + count : -2]
        utilisation = q / np.maximum(fleet.reactive_limit_pu(fleet.available_pu * (1 - share), q), 1e-9)
        return np.where(fleet.stuck[:, None], self._action, np.column_stack([utilisation.clip(-1, 1), share]))

    def _run(self) -> bool:
        self._highs.run()
        return bool(self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)

    def _add_rows(self, keys: Ints, columns: Ints, values: Floats, bound: Floats) -> None:
        kept = abs(values) > 1e-8
        lengths = kept.sum(axis=1)
        starts = (np.cumsum(lengths) - lengths).astype(np.int32)
        entries = int(lengths.sum()), starts, columns[kept].astype(np.int32), values[kept]
        self._highs.addRows(len(keys), np.full(len(keys), -np.inf), bound, *entries)
        self._keys += keys.tolist()
