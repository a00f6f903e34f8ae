"""Successive linear programs in a trust region, each answer judged by the AC power flow."""

from typing import NamedTuple

import numpy as np

from feedergym.baselines.oracle_flow import Derivatives, Flow
from feedergym.baselines.oracle_program import VIOLATION_COST, Fleet, best_move
from feedergym.envs.grid.arrays import Complexes, Floats
from feedergym.envs.grid.errors import PowerFlowError
from feedergym.envs.scenarios.scenario import Limits

_AIM_PU = 2e-5
"""How far inside the limits the linear programs aim."""
_SAFE_PU = 2e-6
"""How far inside them the power flow must land."""
_ROUNDS = 60
_CORRECTIONS = 4
_NEW_ROWS = 4
_LEAST_RADIUS = 1e-3
_STALE_PU = 0.03
"""The mean change of P + jQ over rating after which derivatives are taken afresh."""


class Point(NamedTuple):
    """An action with its power flow. `merit` is its cost, the price of any violation included."""

    action: Floats
    power_pu: Complexes
    voltage_pu: Floats
    phasor_v: Complexes
    violation_pu: float
    merit: float


class Search:
    """Finds local optima of a series of operating points, each starting from what the last one taught."""

    def __init__(self, flow: Flow, limits: Limits) -> None:
        self._flow, self._limits = flow, limits
        self.forget()

    def forget(self) -> None:
        """Start afresh, as for a new episode."""
        self.derivatives: Derivatives | None = None
        self._watched: list[tuple[int, int]] = []
        self._radius = 0.5

    def run(self, fleet: Fleet, start: Floats, tolerance: float) -> Point:
        """Improve on an action until no move promises to save `tolerance` of the available power.

        Raises:
            PowerFlowError: If the power flow fails at every starting point.
        """
        self._fleet = fleet
        idle = np.where(fleet.stuck[:, None], start, 0.0)
        point = self._first_point(start, idle)
        if point.violation_pu or (point.action != idle).any():
            point = self._descend(point, tolerance)
        if (point.action != idle).any() and self._may_idle(point, idle):
            resting = self._evaluate(idle)
            if resting is not None and resting.merit <= point.merit:
                return resting
        return point

    def _first_point(self, start: Floats, idle: Floats) -> Point:
        curtailing = ~self._fleet.stuck[:, None] * np.array([0.0, 1.0])
        for action in start, idle, idle + curtailing / 2, idle + curtailing:
            if (point := self._evaluate(action)) is not None:
                return point
        raise PowerFlowError(
            "The oracle's power flow does not converge, with or without PV. Lower demand.scale."
        )

    def _may_idle(self, point: Point, idle: Floats) -> bool:
        """Whether doing nothing is near enough to the limits to be worth a power flow."""
        if self.derivatives is None:
            return True
        change_pu = self.derivatives.change_pu(self._fleet.power_pu(idle) - point.power_pu)
        return (
            self._violation_pu(point.voltage_pu + change_pu) <= point.violation_pu + abs(change_pu).max() / 4
        )

    def _descend(self, point: Point, tolerance: float) -> Point:
        radius = min(max(2 * self._radius, 0.02), 0.5)
        excess = self._excess_pu(point.voltage_pu)
        self._watched = [row for row in self._watched if excess[row] > -1e-3][-40:]
        doubted = False
        for _ in range(_ROUNDS):
            derivatives = self._derivatives_at(point, 0.0 if doubted else _STALE_PU)
            action, expected_pu = self._plan(derivatives, point, point.voltage_pu, radius)
            promised = point.merit - self._merit(action, expected_pu)
            if promised < tolerance * (1e-2 if not point.action[:, 1].any() else 1) and not (
                point.violation_pu > 0 and self._violation_pu(expected_pu) == 0
            ):
                break
            trial = self._confirm(derivatives, point, action, expected_pu, radius)
            achieved = -np.inf if trial is None else point.merit - trial.merit
            move = self._fleet.power_pu(action) - point.power_pu
            length = max(abs(move.imag).max(), abs(action[:, 1] - point.action[:, 1]).max())
            doubted = achieved < promised / 4
            if trial is not None and achieved > 0:
                point = trial
                settled = length < min(0.9 * radius, 0.1) or not point.action[:, 1].any()
                if settled and not point.violation_pu and length < 0.1:
                    break
                if point.violation_pu and achieved < VIOLATION_COST * 1e-3 * point.violation_pu:
                    break
            if doubted:
                radius = min(radius, length) / 3
                if radius < _LEAST_RADIUS and not self._violation_pu(expected_pu) == 0 < point.violation_pu:
                    break
            elif length > 0.9 * radius and achieved > 0.7 * promised:
                radius = min(2 * radius, 0.5)
        self._radius = radius
        return point

    def _derivatives_at(self, point: Point, stale_pu: float) -> Derivatives:
        known = self.derivatives
        if known is None or self._fleet.weight @ abs(point.power_pu - known.power_pu) > stale_pu:
            known = self.derivatives = Derivatives(self._flow, point.power_pu, point.phasor_v)
        return known

    def _confirm(
        self, derivatives: Derivatives, point: Point, action: Floats, expected_pu: Floats, radius: float
    ) -> Point | None:
        """Solve the power flow. Where curvature takes it past a limit, plan again with that error known."""
        best, offset_pu = self._evaluate(action), point.voltage_pu
        for _ in range(_CORRECTIONS):
            if best is None:
                break
            planned_pu = self._violation_pu(expected_pu)
            if best.violation_pu - planned_pu <= (point.violation_pu - planned_pu) / 4 * (planned_pu > 0):
                break
            offset_pu = offset_pu + best.voltage_pu - expected_pu
            action, expected_pu = self._plan(derivatives, point, offset_pu, radius)
            if self._merit(action, expected_pu) >= min(point.merit, best.merit):
                break
            trial = self._evaluate(action)
            if trial is None or trial.merit >= best.merit:
                break
            best = trial
        return best

    def _plan(
        self, derivatives: Derivatives, point: Point, voltage_pu: Floats, radius: float
    ) -> tuple[Floats, Floats]:
        """The best action on the linear model, and its voltages. Nodes join the program as they are broken."""
        excess = self._excess_pu(voltage_pu) + _AIM_PU
        action, expected_pu = point.action, voltage_pu
        self._watch(excess)
        while True:
            side, node = np.array(self._watched, np.int64).reshape(-1, 2).T
            gradients = derivatives.gradients(node.tolist()) * (1 - 2 * side)[:, None]
            move = best_move(self._fleet, point.action, radius, gradients, -excess[side, node], side)
            if move is None:
                return action, expected_pu
            action = move
            expected_pu = voltage_pu + derivatives.change_pu(self._fleet.power_pu(action) - point.power_pu)
            if not self._watch(self._excess_pu(expected_pu) + _AIM_PU / 2):
                return action, expected_pu

    def _watch(self, excess_pu: Floats) -> bool:
        """Add a few nodes that are past a limit, and worse than all that are watched. True if any was."""
        before = len(self._watched)
        for side, excess in enumerate(excess_pu):
            known = excess[[node for watched, node in self._watched if watched == side]].max(initial=0.0)
            worse = np.flatnonzero(excess > known + 1e-6)
            if len(worse):
                # Neighbours move alike, so take the worst of each stretch of the list of nodes.
                for stretch in np.array_split(worse, min(len(worse), _NEW_ROWS)):
                    self._watched.append((side, int(stretch[excess[stretch].argmax()])))
        return len(self._watched) > before

    def _evaluate(self, action: Floats) -> Point | None:
        action = np.where(self._fleet.stuck[:, None], action, action.astype(np.float32))
        power_pu = self._fleet.power_pu(action)
        solution = self._flow.solve(power_pu)
        if solution is None:
            return None
        return Point(
            action, power_pu, *solution, self._violation_pu(solution[0]), self._merit(action, solution[0])
        )

    def _excess_pu(self, voltage_pu: Floats) -> Floats:
        """(2, monitored nodes) How far each is above the upper limit, and below the lower."""
        return np.array([voltage_pu - self._limits.v_max_pu, self._limits.v_min_pu - voltage_pu])

    def _violation_pu(self, voltage_pu: Floats) -> float:
        high, low = voltage_pu.max() - self._limits.v_max_pu, self._limits.v_min_pu - voltage_pu.min()
        return float(max(high + _SAFE_PU, 0) + max(low + _SAFE_PU, 0))

    def _merit(self, action: Floats, voltage_pu: Floats) -> float:
        return self._fleet.cost(action) + VIOLATION_COST * self._violation_pu(voltage_pu)
