"""The best action for one step, by successive linear programs whose answers the AC power flow judges."""

from typing import NamedTuple

import numpy as np

from feedergym.baselines.oracle.result import Optimum
from feedergym.baselines.oracle.version_1.goal import NEGLIGIBLE, Bounds, Goal
from feedergym.baselines.oracle.version_1.instant import Instant, solve
from feedergym.baselines.oracle.version_1.inverters import Inverters, Reach
from feedergym.baselines.oracle.version_1.model import Model, Point
from feedergym.baselines.oracle.version_1.program import Program
from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.errors import PowerFlowError
from feedergym.envs.scenarios.scenario import Limits

_AIM_PU = 1e-4
"""How far inside the limits the first programs aim."""
_ROUNDS = 12
_STALE, _FRESH, _PATIENCE = 0.35, 0.1, 3
"""How far off slopes may be, as a share of the peak power: at first, and after so many rounds."""
_WIDEST = 0.3
"""How far Q over rating may move in the second round. This shrinks from round to round."""


class Step(NamedTuple):
    """The truth about a step that is to come.

    Attributes:
        sun_pu, stuck: (agents,)
    """

    load_scale: Floats
    sun_pu: Floats
    stuck: Mask


class Choice(NamedTuple):
    """The (agents, 2) action, of which only the inverters' part is chosen, and its power flow."""

    action: Floats
    point: Point


class Search:
    """Searches with the taps and capacitors held."""

    def __init__(self, model: Model, inverters: Inverters, setpoints: Floats) -> None:
        self._model, self._inverters, self._setpoints, self._program = model, inverters, setpoints, Program()
        self.forget()

    def forget(self) -> None:
        """Start afresh, as for a new episode."""
        self._likely: list[Ints] = []

    def run(
        self, start: Choice, step: Step, reach: Reach, goal: Goal, leeway: Floats | None = None
    ) -> Choice:
        """The best that is found from there.

        Args:
            leeway: (2, devices) The lowest and highest positions, if the search may leave those of `start`.
        """
        best = here = start
        narrowed, position, least_cost = reach, start.point.position, np.inf
        for attempt in range(_ROUNDS):
            aim_pu, stale = _AIM_PU * max(attempt - 1, 1), _STALE if attempt < _PATIENCE else _FRESH
            proposal = self._propose(here.point, narrowed, goal, position, leeway, aim_pu, stale)
            if proposal is None:
                break
            trial = self._try(step, reach, proposal.power_pu, proposal.position)
            if trial is not None:
                here, cost = trial, goal.cost(trial.point)
                if cost < least_cost:
                    best, least_cost = trial, cost
                if _is_as_expected(goal, proposal, trial.point, aim_pu):
                    break
                # One that is curtailed too far has lost its reactive power.
                able = (trial.point.power_pu.imag != 0) | (abs(proposal.power_pu.imag) < 1e-4)
                reach = reach._replace(q_low=reach.q_low * able, q_high=reach.q_high * able)
            q, radius = here.point.power_pu.imag, _WIDEST * 0.6**attempt
            q_low, q_high = (np.clip(q + move, reach.q_low, reach.q_high) for move in (-radius, radius))
            narrowed = reach._replace(q_low=q_low, q_high=q_high)
        return best

    def held(self, step: Step, action: Floats) -> Floats:
        """(agents, 2) The inverters' action as the environment will take it."""
        whole = np.zeros_like(self._setpoints)
        whole[: len(action)] = action.astype(np.float32)
        return np.where(step.stuck[:, None], self._setpoints, whole)

    def report(self, step: Step, limits: Limits, choice: Choice) -> Optimum:
        """The choice as users see it."""
        available_kw, readings = self._inverters.available_kw(step.sun_pu), choice.point.readings
        delivered_kw = (choice.point.power_pu.real * self._inverters.rating_kva)[: len(available_kw)]
        curtailed_kw = float((available_kw - delivered_kw).sum().clip(0))
        bounds = Bounds(limits.v_min_pu, limits.v_max_pu)
        low, high, _ = (float(excess.max(initial=0.0)) for excess in bounds.excess_pu(readings))
        return Optimum(
            feasible=bounds.violation_pu(readings) == 0,
            utilisation=choice.action[:, 0],
            curtailment=choice.action[:, 1],
            curtailed_kw=curtailed_kw,
            v_min_pu=float(readings.voltage_pu.min()),
            v_max_pu=float(readings.voltage_pu.max()),
            curtailed_share=curtailed_kw / max(float(available_kw.sum()), 1e-12),
            violation_pu=low + high,
        )

    def start(self, step: Step, reach: Reach, position: Floats) -> Choice:
        """The last action once more, or else one whose power flow converges.

        Raises:
            PowerFlowError: If there is none.
        """
        if (choice := self._judge(step, self._setpoints[: len(reach.p_low)], position)) is not None:
            return choice
        for share in 1, 0.5, 0:
            power_pu = np.clip(share * reach.p_high, reach.p_low, None).astype(complex)
            if (choice := self._try(step, reach, power_pu, position)) is not None:
                return choice
        raise PowerFlowError(
            "The oracle's power flow does not converge, with or without PV. Lower demand.scale."
        )

    def _propose(
        self,
        point: Point,
        reach: Reach,
        goal: Goal,
        position: Floats,
        leeway: Floats | None,
        aim_pu: float,
        stale: float,
    ) -> Point | None:
        """The best point if the readings were linear around this one."""
        program, positions = self._program, np.array([position, position]) if leeway is None else leeway
        program.clear()
        slopes = self._model.slopes(point, stale)
        instant = Instant(program, point, slopes, reach, goal, positions, aim_pu, likely=self._likely)
        if leeway is not None:
            program.make_whole(instant.position)
            program.distances(instant.position, program.constants(position), np.ones(len(position)))
        values = solve(program, [instant])
        if values is None:
            return None
        expected = instant.expected(values)
        self._likely = instant.binding(expected)
        return Point(point.load_scale, instant.power_pu(values), values[instant.position].round(), expected)

    def _try(self, step: Step, reach: Reach, power_pu: Complexes, position: Floats) -> Choice | None:
        return self._judge(step, self._inverters.action(power_pu, step.sun_pu, reach), position)

    def _judge(self, step: Step, action: Floats, position: Floats) -> Choice | None:
        action = self.held(step, action)
        point = self._model.solve(step.load_scale, self._inverters.delivered(action, step.sun_pu), position)
        return None if point is None else Choice(action, point)


def _is_as_expected(goal: Goal, expected: Point, actual: Point, aim_pu: float) -> bool:
    """Whether the power flow bears the program out: it breaks no more, and leaves no room worth using."""
    planned_pu = goal.bounds.violation_pu(expected.readings)
    if planned_pu:
        return abs(goal.bounds.violation_pu(actual.readings) - planned_pu) < aim_pu + planned_pu / 10
    worst = np.array(
        [
            [each.max(initial=-1.0) for each in goal.bounds.excess_pu(point.readings)]
            for point in (expected, actual)
        ]
    )
    spare = (worst[0] > -2 * aim_pu) & (worst[1] < -3 * aim_pu)
    sound = worst[1].max() < -aim_pu / 10 and goal.cost(actual) < goal.cost(expected) + NEGLIGIBLE
    return bool(sound and not (spare.any() and goal.curtails(actual)))
