"""Keeps a plan up to date, and turns it into the goal of each step."""

from typing import NamedTuple

import numpy as np

from feedergym.baselines.oracle.version_1.goal import Goal
from feedergym.baselines.oracle.version_1.inverters import Inverters, Reach
from feedergym.baselines.oracle.version_1.model import Model
from feedergym.baselines.oracle.version_1.outlook import Outlook, Period, Spell
from feedergym.baselines.oracle.version_1.planner import Plan, Planner, course_at
from feedergym.baselines.oracle.version_1.search import Step
from feedergym.baselines.oracle.version_1.switchgear import Switchgear
from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.devices.battery import Battery
from feedergym.envs.simulation import Simulation

_TAP_HORIZON_S = 7200
"""How far a plan looks if there are no batteries."""
_PRESENT_S, _PRESENT_MINUTES = 300, 60.0
"""Knowing only the coming step, it chooses taps this often, as if that step's sun and load lasted so long."""
_SCARCITY = 0.8
"""A battery's room costs this share of its later worth, so that a tie charges rather than curtails."""
_NOTHING = 1e-6


class Advice(NamedTuple):
    """What a plan asks of one step.

    Attributes:
        position: (devices,) Where the switchgear should be.
        battery_pu: (batteries,) Their power over rating, unless the limits call for another.
        scarcity: (batteries,) What charging beyond that costs later.
    """

    position: Floats
    battery_pu: Floats
    scarcity: Floats


class Navigator:
    """Plans anew at the end of each plan's first period, but only when it is asked for advice."""

    def __init__(
        self,
        simulation: Simulation,
        model: Model,
        inverters: Inverters,
        outlook: Outlook,
        goal: Goal,
        plans: bool,
    ) -> None:
        self._simulation, self._model, self._inverters = simulation, model, inverters
        self._outlook, self._goal, self._plans = outlook, goal, plans
        self._planner = Planner(simulation, model, inverters, goal)
        self._battery: Battery = simulation.devices[Battery.kind]
        self.forget()

    def forget(self) -> None:
        """Start afresh, as for a new episode."""
        self._plan: Plan | None = None
        self._due, self._steered = 0, np.zeros(len(self._simulation.engine.switchgear), bool)

    def advice(self, number: int, step: Step, gear: Switchgear) -> Advice:
        """For the step of this number."""
        battery, stores = self._battery, self._battery.agents
        if number > self._due and (len(gear.position) or len(battery.power_kw)):
            self._replan(number, step, gear)
        course, nothing = course_at(self._plan, number, step.sun_pu), np.zeros(len(battery.power_kw))
        if self._plan is None or course is None:
            return Advice(gear.position, nothing, nothing)
        position = np.where(self._steered | gear.commanded, course.position.round(), gear.position)
        if not self._plans:  # The reward pays for charging up to the energy of the start.
            return Advice(position, -1.0 * (battery.energy_kwh[0] < battery.initial_kwh), nothing)
        # Charging that only saves curtailment is left to the steps that need it, which a period's mean hides.
        planned, pays = course.departure_pu.real[stores], self._plan.worth > 0.95 * self._goal.less[stores]
        followed = (planned > _NOTHING) | (pays & (planned < -_NOTHING))
        return Advice(position, planned * followed, _SCARCITY * (-self._plan.worth).clip(0))

    def goal(self, advice: Advice, reach: Reach, gear: Switchgear) -> Goal:
        """That of a step which follows the advice."""
        stores, rest_pu, less = self._battery.agents, reach.p_high.copy(), self._goal.less.copy()
        rest_pu[stores] = advice.battery_pu
        less[stores] += advice.scarcity
        bands = gear.bands(advice.position, self._steered & gear.automatic)
        return self._goal._replace(bands=bands, rest_pu=rest_pu.clip(reach.p_low, reach.p_high), less=less)

    def overrule(self, position: Floats, devices: Mask) -> None:
        """Keep these devices at these positions until the next plan."""
        for course in self._plan.courses[0] if self._plan else ():
            course.position[devices] = position[devices]

    def _replan(self, number: int, step: Step, gear: Switchgear) -> None:
        if self._plans:
            periods = self._outlook.periods(
                number - 1, np.inf if len(self._battery.power_kw) else _TAP_HORIZON_S
            )
        else:
            steps = max(round(_PRESENT_S / self._simulation.world.scenario.step_s), 1)
            periods = [Period(number - 1 + steps, (Spell(step.load_scale, step.sun_pu, _PRESENT_MINUTES),))]
        self._due, self._steered = periods[0].last_step, gear.automatic & self._understood(gear)
        for _ in range(1 if self._plan else 2):
            self._plan = self._planner.plan(periods, self._plan, gear.commanded, self._steered)

    def _understood(self, gear: Switchgear) -> Mask:
        """(devices,) The regulators that see what the model's do. One in its reverse mode need not."""
        simulation, understood = self._simulation, np.zeros(len(gear.position), bool)
        present = self._model.solve(simulation.load_scale[0], self._inverters.present(), gear.position)
        if present is not None:
            understood[gear.is_regulator] = (
                abs(present.readings.relay - simulation.engine.relay_errors()[0]) < 0.05
            )
        return understood
