"""Successive linear programs in a trust region, each answer judged by the AC power flow."""

from typing import NamedTuple

import numpy as np

from feedergym.baselines.oracle.flow import Derivatives, Flow
from feedergym.baselines.oracle.program import REACTIVE_COST, VIOLATION_COST, Capability, Program
from feedergym.envs.arrays import Complexes, Floats, Ints
from feedergym.envs.errors import PowerFlowError
from feedergym.envs.scenarios.scenario import Limits

_AIM_PU = 1e-5
"""How far inside the limits the linear programs aim."""
_SAFE_PU = 1e-6
"""How far inside them the power flow must land."""
_ROUNDS = 60
_CORRECTIONS = 4
_NEAR_PU = 3e-4
"""Nodes this near a limit stay in the program for the next operating point."""
_LEAST_RADIUS, _FINE_RADIUS, _WIDEST_RADIUS = 1e-3, 0.02, 0.5
_FAIR_MOVE = 0.1
"""With nothing curtailed only the tie-break is left, and a move shorter than this settles it."""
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
        self._program = Program()
        self._watched: Ints = np.zeros(0, np.int64)
        self._radius = _WIDEST_RADIUS

    def run(self, fleet: Capability, start: Floats, tolerance: float) -> Point:
        """Improve on an action until no move promises to save `tolerance` of the available power.

        Raises:
            PowerFlowError: If the power flow fails at every starting point.
        """
        self._fleet = fleet
        idle = np.where(fleet.stuck[:, None], start, 0.0)
        point = self._first_point(start, idle)
        if point.violation_pu or (point.action != idle).any():
            point = self._descend(point, tolerance)
        if point.violation_pu and fleet.reactive is not None and fleet.reactive.no_vars_below.any():
            point = self._from_below(point, idle, tolerance)
        if (point.action != idle).any() and self._may_idle(point, idle):
            resting = self._evaluate(idle)
            if resting is not None and resting.merit <= point.merit:
                return resting
        return point

    def _from_below(self, point: Point, idle: Floats, tolerance: float) -> Point:
        """Search from full curtailment too. From above, a search stops where curtailing would lose all Q."""
        dark = self._evaluate(np.where(self._fleet.stuck[:, None], idle, [0.0, 1.0]))
        if dark is None:
            return point
        self._radius = _WIDEST_RADIUS
        return min(point, self._descend(dark, tolerance), key=lambda each: each.merit)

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
        side, node = np.divmod(self._watched, len(point.voltage_pu))
        move = self._fleet.power_pu(idle) - point.power_pu
        rise_pu = self.derivatives.gradients(node.tolist()) @ np.r_[move.real, move.imag] * (1 - 2 * side)
        excess_pu = self._excess_pu(point.voltage_pu)[self._watched] + rise_pu / 2
        return bool(excess_pu.max(initial=0.0) <= point.violation_pu + _AIM_PU)

    def _descend(self, point: Point, tolerance: float) -> Point:
        radius = min(max(2 * self._radius, _FINE_RADIUS), _WIDEST_RADIUS)
        # What a move of this length leaves undone is of the second order, and so within the tolerance.
        short, stale_pu = 2 * tolerance**0.5, _STALE_PU
        for _ in range(_ROUNDS):
            derivatives = self._derivatives_at(point, stale_pu)
            self._program.centre(self._fleet, point.action, radius)
            self._posed = 0
            action, expected_pu = self._plan(derivatives, point, point.voltage_pu)
            promised = point.merit - self._merit(action, expected_pu)
            mending = point.violation_pu > 0 and self._violation_pu(expected_pu) == 0
            curtailing = point.action[:, 1].any()
            if not mending and promised < tolerance * (1 if curtailing else 10 * REACTIVE_COST):
                if not curtailing or radius <= 2 * short:
                    break
                radius, stale_pu = short, short  # Long chords or old derivatives may be hiding a gain.
                continue

            trial = self._confirm(derivatives, point, action, expected_pu)
            achieved = -np.inf if trial is None else point.merit - trial.merit
            move = self._fleet.power_pu(action) - point.power_pu
            length = max(abs(move.imag).max(), abs(action[:, 1] - point.action[:, 1]).max())
            if trial is not None and achieved > 0:
                point = trial
                if point.violation_pu:
                    finished = not mending and achieved < 1e-3 * VIOLATION_COST * point.violation_pu
                elif point.action[:, 1].any():
                    finished = length < 0.9 * radius and radius <= 2 * short
                else:
                    finished = length < _FAIR_MOVE
                if finished:
                    break
            stale_pu = _STALE_PU
            if achieved < promised / 4:
                radius, stale_pu = min(radius, length) / 3, short / 3
                if radius < _LEAST_RADIUS and not mending:
                    break
            elif length > 0.9 * radius and achieved > 0.7 * promised:
                radius = min(2 * radius, _WIDEST_RADIUS)
            elif length < radius / 2:
                radius = min(radius, max(2 * length, short))
        self._radius = radius
        self._drop_distant(point)
        return point

    def _drop_distant(self, point: Point) -> None:
        excess = self._excess_pu(point.voltage_pu)
        worst = np.maximum(excess.reshape(2, -1).max(axis=1), 0)[self._watched // len(point.voltage_pu)]
        self._watched = self._watched[excess[self._watched] > worst - _NEAR_PU]

    def _derivatives_at(self, point: Point, stale_pu: float) -> Derivatives:
        known = self.derivatives
        if known is None or self._fleet.weight @ abs(point.power_pu - known.power_pu) > stale_pu:
            known = self.derivatives = Derivatives(self._flow, point.power_pu, point.phasor_v)
        return known

    def _confirm(
        self, derivatives: Derivatives, point: Point, action: Floats, expected_pu: Floats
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
            action, expected_pu = self._plan(derivatives, point, offset_pu)
            if self._merit(action, expected_pu) >= min(point.merit, best.merit):
                break
            trial = self._evaluate(action)
            if trial is None or trial.merit >= best.merit:
                break
            best = trial
        return best

    def _plan(self, derivatives: Derivatives, point: Point, voltage_pu: Floats) -> tuple[Floats, Floats]:
        """The best action on the linear model, and its voltages. Limits join the program once broken."""
        excess = self._excess_pu(voltage_pu) + _AIM_PU
        action, expected_pu = point.action, voltage_pu
        if not len(self._watched):
            self._watch(excess)
        while True:
            if len(new := self._watched[self._posed :]):
                side, node = np.divmod(new, len(voltage_pu))
                gradients = derivatives.gradients(node.tolist()) * (1 - 2 * side)[:, None]
                self._program.add_voltages(new, gradients, side)
                self._posed = len(self._watched)
            move = self._program.solve(-excess[self._watched])
            if move is None:
                return action, expected_pu
            action = move
            expected_pu = voltage_pu + derivatives.change_pu(self._fleet.power_pu(action) - point.power_pu)
            if not self._watch(self._excess_pu(expected_pu) + _AIM_PU / 2):
                return action, expected_pu

    def _watch(self, excess_pu: Floats) -> bool:
        """Add some limits that are broken, and by more than all that are watched. True if any was."""
        before, nodes = len(self._watched), len(excess_pu) // 2
        for side in range(2):
            known = excess_pu[self._watched[self._watched // nodes == side]].max(initial=0.0)
            worse = side * nodes + np.flatnonzero(excess_pu.reshape(2, -1)[side] > known + 1e-6)
            if len(worse):
                # Neighbours move alike, so take the worst of each stretch of the list of nodes.
                stretches = np.array_split(worse, min(len(worse), 4 + len(self._fleet.group) // 20))
                self._watched = np.append(self._watched, [s[excess_pu[s].argmax()] for s in stretches])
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
        """How far each monitored node is above the upper limit, and then how far each is below the lower."""
        return np.concatenate([voltage_pu - self._limits.v_max_pu, self._limits.v_min_pu - voltage_pu])

    def _violation_pu(self, voltage_pu: Floats) -> float:
        high, low = voltage_pu.max() - self._limits.v_max_pu, self._limits.v_min_pu - voltage_pu.min()
        return float(max(high + _SAFE_PU, 0) + max(low + _SAFE_PU, 0))

    def _merit(self, action: Floats, voltage_pu: Floats) -> float:
        return self._fleet.cost(action) + VIOLATION_COST * self._violation_pu(voltage_pu)
