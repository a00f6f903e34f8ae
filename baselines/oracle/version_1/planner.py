"""A coarse linear program over the hours ahead, for the batteries' energy and the taps' positions."""

from typing import NamedTuple

import numpy as np

from feedergym.baselines.oracle.version_1.goal import Bands, Goal, Prices
from feedergym.baselines.oracle.version_1.instant import Instant, solve
from feedergym.baselines.oracle.version_1.inverters import Inverters
from feedergym.baselines.oracle.version_1.model import Model, Point
from feedergym.baselines.oracle.version_1.outlook import Period, Spell
from feedergym.baselines.oracle.version_1.program import Program
from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.devices.battery import Battery
from feedergym.envs.devices.switching import Switching
from feedergym.envs.simulation import Simulation

_AIM_PU = 5e-4
_STALE = 0.3
_BAND = 0.8
"""The part of a regulator's band that a plan may use. The rest is for what its means leave out."""
_OUT_OF_BAND = 1.0
"""The price of a relay error beyond that, which is more than a tap that stayed put could ever save."""


class Course(NamedTuple):
    """What a plan has for one spell.

    Attributes:
        departure_pu: (inverters,) P + jQ over rating, less what the sun offers.
        position: (devices,) Not whole numbers.
    """

    sun_pu: Floats
    departure_pu: Complexes
    position: Floats


class Plan(NamedTuple):
    """Each period's last step and its spells' courses.

    Attributes:
        worth: (batteries,) What a minute's charging at the rating in the first period would save later. It
            is below 0 where the room is needed.
    """

    last_steps: list[int]
    courses: list[list[Course]]
    worth: Floats


class Planner:
    """Each plan is linear around the AC power flows of the one before."""

    def __init__(self, simulation: Simulation, model: Model, inverters: Inverters, goal: Goal) -> None:
        self._model, self._inverters, self._goal, self._program = model, inverters, goal, Program()
        self._prices, self._rating_kva = Prices.of(simulation.world), simulation.world.inverters.rating_kva
        self._battery: Battery = simulation.devices[Battery.kind]
        self._gear: Switching = simulation.devices[Switching.kind]

    def plan(self, periods: list[Period], last: Plan | None, commanded: Mask, automatic: Mask) -> Plan | None:
        """None if a power flow or HiGHS fails.

        Args:
            commanded, automatic: (devices,) Those that the oracle moves, and the regulators that move
                themselves. The others stay where they are.
        """
        program, gear = self._program, self._gear
        now = gear.position[0].astype(float)
        positions = np.where(commanded | automatic, [gear.lowest, gear.highest], now)
        regulators = np.ones(np.count_nonzero(gear.is_regulator))
        price = np.where(automatic[gear.is_regulator], _OUT_OF_BAND, 0.0)
        goal = self._goal._replace(bands=Bands(-_BAND * regulators, _BAND * regulators, price, price))
        program.clear()
        instants: list[list[Instant]] = []
        for period in periods:
            instants.append([])
            for spell in period.spells:
                reach = self._inverters.steady(spell.sun_pu)
                rest_pu = np.where(reach.p_low < 0, 0, reach.p_high)
                point = self._guess(spell, rest_pu, course_at(last, period.last_step, spell.sun_pu), now)
                if point is None:
                    return None
                slopes, wanted = self._model.slopes(point, _STALE), goal._replace(rest_pu=rest_pu)
                instants[-1].append(
                    Instant(program, point, slopes, reach, wanted, positions, _AIM_PU, spell.minutes)
                )
        self._add_operations(periods, instants, now)
        balance = self._add_energy(periods, instants)
        values = solve(program, [instant for each in instants for instant in each])
        if values is None:
            return None
        courses = [
            [
                Course(spell.sun_pu, instant.departure_pu(values), values[instant.position])
                for spell, instant in zip(period.spells, each, strict=True)
            ]
            for period, each in zip(periods, instants, strict=True)
        ]
        worth = -program.duals(balance) * self._battery.charge_efficiency
        return Plan([period.last_step for period in periods], courses, worth)

    def _guess(self, spell: Spell, rest_pu: Floats, course: Course | None, now: Floats) -> Point | None:
        """The power flow of the last plan's course, or else of no control, or else of no PV."""
        guesses = [(rest_pu.astype(complex), now), (np.zeros(len(rest_pu), complex), now)]
        if course is not None:
            guesses.insert(0, (rest_pu + course.departure_pu, course.position.round()))
        points = (self._model.solve(spell.load_scale, *guess) for guess in guesses)
        return next((point for point in points if point is not None), None)

    def _add_operations(self, periods: list[Period], instants: list[list[Instant]], now: Floats) -> None:
        """Charge for moves from one period to the next, and to and fro between a period's spells."""
        program, price = self._program, np.full(len(now), self._prices.operations)
        before = [program.constants(now)] * 2
        for period, each in zip(periods, instants, strict=True):
            dim, bright = each[0].position, each[-1].position
            program.distances(np.r_[dim, bright], np.concatenate(before), np.r_[price, price] / 2)
            if period.changes:
                program.distances(dim, bright, price * period.changes)
            before = [dim, bright]

    def _add_energy(self, periods: list[Period], instants: list[list[Instant]]) -> Ints:
        """Follow each battery's energy, in minutes of its rating. Returns the first period's rows."""
        program, battery, stores = self._program, self._battery, self._battery.agents
        per_kwh = 60 / self._rating_kva[stores]
        stored, initial = battery.energy_kwh[0] * per_kwh, battery.initial_kwh * per_kwh
        least, most = np.minimum(battery.least_kwh * per_kwh, stored), battery.capacity_kwh * per_kwh
        before, ones, balances = program.constants(stored), np.ones(len(stored)), []
        for period, each in zip(periods, instants, strict=True):
            after = program.variables(0 * ones, least, most)
            terms, factors = [after, before], [ones, -ones]
            for spell, instant in zip(period.spells, each, strict=True):
                terms += [instant.less[stores], instant.more[stores]]
                factors += [
                    -spell.minutes * battery.charge_efficiency,
                    spell.minutes / battery.discharge_efficiency,
                ]
            balances.append(program.rows(np.column_stack(terms), np.column_stack(factors), 0 * ones, 0))
            before = after
        # As in the reward, energy that is missing at the end counts as curtailed.
        missing = program.variables(self._prices.size[stores] * battery.discharge_efficiency)
        program.rows(np.column_stack([before, missing]), -np.ones(2), -initial)
        return balances[0]


def course_at(plan: Plan | None, step: int, sun_pu: Floats) -> Course | None:
    """Of the period of this step, or else of the last one, the course whose sun is most like this."""
    if plan is None:
        return None
    period = min(int(np.searchsorted(plan.last_steps, step)), len(plan.courses) - 1)
    return min(plan.courses[period], key=lambda course: abs(course.sun_pu - sun_pu).sum())
