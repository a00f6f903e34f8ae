"""One instant's part of a linear program: the inverters' powers, and the limits that they must keep."""

from collections.abc import Sequence
from functools import cache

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
_LOADED = 0.4
"""A current below this share of its rating is taken as constant, until a power flow finds it higher."""
_NEAR_PU = 2e-4
_LOW, _HIGH, _CURRENT, _CIRCLE = range(4)


class Instant:
    """The readings are taken as linear around a point. A limit joins the program once an answer breaks it.

    Args:
        positions: (2, devices) The lowest and the highest that the switchgear may take.
        aim_pu: How far inside the limits to stay.
        minutes: How long the instant lasts.
        likely: The low voltages, high voltages and currents whose limits join at once. See `binding`.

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
        likely: Sequence[Ints] = (),
    ) -> None:
        self._program, self._point, self._slopes, self._goal = program, point, slopes, goal
        self._aim_pu, self._inputs = aim_pu, point.inputs
        self._loaded = np.flatnonzero(abs(point.readings.current_pu) > _LOADED)
        self._loaded_slopes = np.ascontiguousarray(slopes.current_pu[:, self._loaded]).view(np.float32)
        self._held = [np.zeros(0, np.int64)] * _CIRCLE
        rest, count = goal.rest_pu, len(goal.rest_pu)
        low = np.concatenate([rest - reach.p_high, reach.p_low - rest, -reach.q_high, reach.q_low]).clip(0)
        high = np.concatenate([rest - reach.p_low, reach.p_high - rest, -reach.q_low, reach.q_high]).clip(0)
        cost = minutes * np.concatenate([goal.less, goal.more, goal.reactive, goal.reactive])
        powers = program.variables(cost, low, np.maximum(low, high))
        self.less, self.more, self._absorb, self._inject = powers.reshape(4, count)
        self.position = program.variables(np.zeros(positions.shape[1]), positions[0], positions[1])
        self._slack = program.variables(np.full(4, minutes * VIOLATION_COST / _MILLI))

        # Which of the point's inputs each variable moves, and which way. Those held at 0 are left out.
        used = np.concatenate([high > 0, np.ones(len(self.position), bool)])
        self._variables = np.concatenate([powers, self.position])[used]
        self._input, self._sign = (each[used] for each in _layout(count, len(self.position)))
        self._to_origin = -self._inputs
        self._to_origin[:count] += rest

        self._add_capability(reach)
        self._add_bands(goal.bands, minutes)
        if goal.equal:
            span = (reach.p_high - reach.p_low)[: goal.equal]
            share = program.variables(np.zeros(1), 0, 1).repeat(goal.equal)
            terms = np.column_stack([self.less[: goal.equal], share])
            program.rows(terms, np.column_stack([np.ones(goal.equal), -span]), 0 * span, 0)
        self._add_limits(point.readings, np.zeros(_CIRCLE), likely)

    def departure_pu(self, values: Floats) -> Complexes:
        """How far P + jQ is from the goal's rest in a solution."""
        return values[self.more] - values[self.less] + 1j * (values[self._inject] - values[self._absorb])

    def power_pu(self, values: Floats) -> Complexes:
        """In a solution."""
        return self._goal.rest_pu + self.departure_pu(values)

    def expected(self, values: Floats) -> Readings:
        """In a solution."""
        power_pu, now, slopes = self.power_pu(values), self._point.readings, self._slopes
        inputs = np.concatenate([power_pu.real, power_pu.imag, values[self.position]])
        move, current_pu = (inputs - self._inputs).astype(np.float32), now.current_pu.copy()
        current_pu[self._loaded] += (move @ self._loaded_slopes).view(np.complex64)
        return Readings(
            now.voltage_pu + move @ slopes.voltage_pu, current_pu, now.relay + move @ slopes.relay
        )

    def binding(self, expected: Readings) -> list[Ints]:
        """Of the program's low voltages, high voltages and currents, those that end near their limits."""
        excesses = zip(self._held, self._goal.bounds.excess_pu(expected), strict=True)
        return [np.unique(at[excess_pu[at] > -_NEAR_PU - self._aim_pu]) for at, excess_pu in excesses]

    def add_broken(self, values: Floats) -> bool:
        """Add some limits that a solution breaks by more than it has paid for. True if there are any."""
        return self._add_limits(self.expected(values), values[self._slack[:_CIRCLE]] / _MILLI)

    def _add_limits(self, readings: Readings, paid_pu: Floats, likely: Sequence[Ints] = ()) -> bool:
        now, slopes, added = self._point.readings, self._slopes, False
        for kind, excess_pu in enumerate(self._goal.bounds.excess_pu(readings)):
            at = _worst(excess_pu + self._aim_pu / 2 - paid_pu[kind], 3 + len(self.less) // 20)
            at = np.union1d(at, likely[kind]) if likely and len(likely[kind]) else at
            if not len(at):
                continue
            self._held[kind] = np.concatenate([self._held[kind], at])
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
        price = np.concatenate([bands.below, bands.above])
        at, room = price.nonzero()[0], np.concatenate([relay - bands.low, bands.high - relay])
        if len(at):
            slack = self._program.variables(minutes * price[at])
            self._add_rows(np.hstack([-slopes, slopes])[:, at], room[at], slack)

    def _add_rows(self, gradient: Floats, room: Floats, slack: Ints) -> None:
        """Let what has this (inputs, rows) gradient rise from the point by its room, and its slack."""
        shape = len(room), len(self._variables) + 1
        variables, factors = np.empty(shape, np.int64), np.empty(shape)
        variables[:, :-1], variables[:, -1] = self._variables, slack
        factors[:, :-1], factors[:, -1] = gradient[self._input].T * self._sign, -1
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
            chords = np.ceil(np.maximum(last - first, 0) / _CHORD)
            if not chords.any():
                continue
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
    length = -(-len(broken) // most)
    stretches = (broken[first : first + length] for first in range(0, len(broken), length))
    return np.array([stretch[excess[stretch].argmax()] for stretch in stretches])


@cache
def _layout(inverters: int, devices: int) -> tuple[Ints, Floats]:
    """Which input of a `Point` each of an instant's powers and positions moves, and which way."""
    p, q = np.arange(2 * inverters).reshape(2, inverters)
    moved = np.r_[p, p, q, q, 2 * inverters + np.arange(devices)]
    return moved, np.r_[np.repeat([-1.0, 1.0, -1.0, 1.0], inverters), np.ones(devices)]
