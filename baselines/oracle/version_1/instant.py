"""One instant's part of a linear program: the inverters' powers, and the limits that they must keep."""

from collections.abc import Sequence

import numpy as np

from feedergym.baselines.oracle.version_1.goal import LOADING_PU, VIOLATION_COST, Bands, Goal
from feedergym.baselines.oracle.version_1.inverters import Reach
from feedergym.baselines.oracle.version_1.model import Point, Readings
from feedergym.baselines.oracle.version_1.program import Program
from feedergym.envs.arrays import Complexes, Floats, Ints

_MILLI = 1e3
_CHORD = 0.08
"""The angle of each chord that stands for the rating's circle. It gives up 0.08% of the rating at most."""
_ROUNDS = 30
_LOW, _HIGH, _CURRENT, _CIRCLE = range(4)


class Instant:
    """The readings are taken as linear around a point. A limit joins the program once an answer breaks it.

    Args:
        positions: (2, devices) The lowest and the highest that the switchgear may take.
        aim_pu: How far inside the limits to stay.
        minutes: How long the instant lasts.

    Attributes:
        less, more: The variables for each inverter's real power below and above the goal's rest.
        position: Those for the switchgear.
    """

    def __init__(
        self,
        program: Program,
        point: Point,
        slopes: Readings,
        reach: Reach,
        goal: Goal,
        positions: Floats,
        aim_pu: float,
        minutes: float = 1.0,
    ) -> None:
        self._program, self._point, self._slopes, self._goal, self._aim_pu = (
            program,
            point,
            slopes,
            goal,
            aim_pu,
        )
        rest, count = goal.rest_pu, len(goal.rest_pu)
        low = np.concatenate([rest - reach.p_high, reach.p_low - rest, -reach.q_high, reach.q_low]).clip(0)
        high = np.concatenate([rest - reach.p_low, reach.p_high - rest, -reach.q_low, reach.q_high]).clip(0)
        cost = minutes * np.concatenate([goal.less, goal.more, goal.reactive, goal.reactive])
        powers = program.variables(cost, low, np.maximum(low, high))
        self.less, self.more, self._absorb, self._inject = powers.reshape(4, count)
        self.position = program.variables(np.zeros(positions.shape[1]), positions[0], positions[1])
        self._slack = program.variables(np.full(4, minutes * VIOLATION_COST / _MILLI))

        # Which of the point's inputs each variable moves, and which way. Those held at 0 are left out.
        used = np.r_[high > 0, np.ones(len(self.position), bool)]
        p, q = np.arange(2 * count).reshape(2, count)
        self._variables = np.r_[powers, self.position][used]
        self._input = np.r_[p, p, q, q, 2 * count + np.arange(len(self.position))][used]
        self._sign = np.r_[np.repeat([-1.0, 1.0, -1.0, 1.0], count), np.ones(len(self.position))][used]
        self._to_origin = np.r_[rest, np.zeros(count + len(self.position))] - point.inputs

        self._add_capability(reach)
        self._add_bands(goal.bands, minutes)
        if goal.equal:
            span = (reach.p_high - reach.p_low)[: goal.equal]
            share = program.variables(np.zeros(1), 0, 1).repeat(goal.equal)
            terms = np.column_stack([self.less[: goal.equal], share])
            program.rows(terms, np.column_stack([np.ones(goal.equal), -span]), 0 * span, 0)
        self._add_limits(point.readings, np.zeros(3))

    def departure_pu(self, values: Floats) -> Complexes:
        """How far P + jQ is from the goal's rest in a solution."""
        return values[self.more] - values[self.less] + 1j * (values[self._inject] - values[self._absorb])

    def power_pu(self, values: Floats) -> Complexes:
        """In a solution."""
        return self._goal.rest_pu + self.departure_pu(values)

    def expected(self, values: Floats) -> Readings:
        """In a solution."""
        power_pu = self.power_pu(values)
        move = np.concatenate([power_pu.real, power_pu.imag, values[self.position]]) - self._point.inputs
        return Readings._make(
            now + move @ slope for now, slope in zip(self._point.readings, self._slopes, strict=True)
        )

    def add_broken(self, values: Floats) -> bool:
        """Add some limits that a solution breaks by more than it has paid for. True if there are any."""
        return self._add_limits(self.expected(values), values[self._slack[:_CIRCLE]] / _MILLI)

    def _add_limits(self, readings: Readings, paid_pu: Floats) -> bool:
        now, slopes, added = self._point.readings, self._slopes, False
        for kind, excess_pu in enumerate(self._goal.bounds.excess_pu(readings)):
            at = _worst(excess_pu + self._aim_pu / 2 - paid_pu[kind], 3 + len(self.less) // 20)
            if not len(at):
                continue
            if kind == _CURRENT:  # A tangent to the circle of the rating, where this current points.
                turn = LOADING_PU * np.exp(-1j * np.angle(readings.current_pu[at]))
                gradient = (slopes.current_pu[:, at] * turn).real
                to_here = ((readings.current_pu[at] - now.current_pu[at]) * turn).real
            else:
                sign = 1 if kind == _HIGH else -1
                gradient = sign * slopes.voltage_pu[:, at]
                to_here = sign * (readings.voltage_pu[at] - now.voltage_pu[at])
            room_pu = to_here - excess_pu[at] - self._aim_pu
            self._add_rows(_MILLI * gradient, _MILLI * room_pu, self._slack[kind].repeat(len(at)))
            added = True
        return added

    def _add_bands(self, bands: Bands, minutes: float) -> None:
        relay, slopes = self._point.readings.relay, self._slopes.relay
        price = np.r_[bands.below, bands.above]
        at, room = np.flatnonzero(price), np.r_[relay - bands.low, bands.high - relay]
        if len(at):
            slack = self._program.variables(minutes * price[at])
            self._add_rows(np.hstack([-slopes, slopes])[:, at], room[at], slack)

    def _add_rows(self, gradient: Floats, room: Floats, slack: Ints) -> None:
        """Let what has this (inputs, rows) gradient rise from the point by its room, and its slack."""
        variables = np.column_stack([np.tile(self._variables, (len(room), 1)), slack])
        factors = np.column_stack([gradient[self._input].T * self._sign, -np.ones(len(room))])
        self._program.rows(variables, factors, room - self._to_origin @ gradient)

    def _add_capability(self, reach: Reach) -> None:
        rest = self._goal.rest_pu
        terms = np.column_stack(
            [self.less, self.more, self._absorb, self._inject, self._slack[_CIRCLE].repeat(len(rest))]
        )
        most = np.maximum(-reach.q_low, reach.q_high)
        at = np.flatnonzero((reach.knee > reach.p_low) & (reach.knee > 0) & (most > 0))
        ones, per_q = (
            np.ones(len(at)),
            reach.knee[at] / np.maximum([reach.absorb[at], reach.inject[at]], 1e-6),
        )
        self._program.rows(terms[at], np.column_stack([ones, -ones, *per_q, -ones]), rest[at])

        # The chord between the angles m - h and m + h is |P| cos(m) + |Q| sin(m) <= cos(h).
        last = np.arcsin(most.clip(0, 1)) * (reach.q_low < reach.q_high)
        for sign, furthest in (1, reach.p_high), (-1, -reach.p_low):
            first = np.arccos(furthest.clip(0, 1))
            chords = np.ceil((last - first).clip(0) / _CHORD)
            at, number = np.nonzero(np.arange(chords.max()) < chords[:, None])
            half = (last - first)[at] / chords[at] / 2
            middle = first[at] + (2 * number + 1) * half
            along_p, along_q = sign * np.cos(middle), np.sin(middle)
            factors = np.column_stack([-along_p, along_p, along_q, along_q, -np.ones(len(at))])
            self._program.rows(terms[at], factors, np.cos(half) - along_p * rest[at])


def solve(program: Program, instants: Sequence[Instant]) -> Floats | None:
    """The program's best values that break none of these instants' limits needlessly. None if HiGHS fails."""
    for _ in range(_ROUNDS):
        values = program.solve()
        if values is None or not sum(instant.add_broken(values) for instant in instants):
            break
    return values


def _worst(excess: Floats, most: int) -> Ints:
    """Some that are above 0. Neighbours move alike, so these are the worst of each stretch of the list."""
    broken = np.flatnonzero(excess > 0)
    if len(broken) <= 1:
        return broken
    stretches = np.array_split(broken, min(len(broken), most))
    return np.array([stretch[excess[stretch].argmax()] for stretch in stretches])
