"""Chooses each step's action: it takes a plan's advice, searches, and rehearses with the controls live."""

import numpy as np

from feedergym.baselines.oracle.result import Optimum
from feedergym.baselines.oracle.version_1.foresight import Foresight, Task
from feedergym.baselines.oracle.version_1.goal import Bounds, Goal
from feedergym.baselines.oracle.version_1.inverters import Inverters
from feedergym.baselines.oracle.version_1.model import Model
from feedergym.baselines.oracle.version_1.navigator import Navigator
from feedergym.baselines.oracle.version_1.outlook import Outlook
from feedergym.baselines.oracle.version_1.rehearsal import Rehearsal
from feedergym.baselines.oracle.version_1.search import Choice, Search, Step
from feedergym.baselines.oracle.version_1.switchgear import Switchgear
from feedergym.envs.arrays import Mask
from feedergym.envs.simulation import Simulation

_KEPT_S = 300
"""How long an action that curtails nothing may be kept without a search, while it does all that is asked."""


class Pilot:
    """Chooses the actions of a single simulation."""

    def __init__(self, simulation: Simulation, equal: bool, plans: bool) -> None:
        world = simulation.world
        self._fleet, self._simulation = simulation.fleet, simulation
        self._storage = "battery" in world.inverters.agent_kinds
        self._model, self._inverters, self._outlook = Model(world), Inverters(simulation), Outlook(world)
        goal = Goal.of(world, equal)
        self._usual_bounds = self._bounds = goal.bounds
        self._rehearsal = Rehearsal(simulation, self._model, self._inverters)
        self._search = Search(self._model, self._inverters, simulation.fleet.setpoints[0])
        self._foresight = Foresight(self._model, self._search, self._rehearsal)
        self._navigator = Navigator(simulation, self._model, self._inverters, self._outlook, goal, plans)
        self._kept_steps, self._search_due = _KEPT_S / world.scenario.step_s, 0.0

    def reset(self, seed: int) -> None:
        """Turn to the episode of this seed."""
        self._outlook.reset(seed)
        for part in self._model, self._rehearsal, self._search, self._navigator:
            part.forget()
        self._search_due = 0.0

    def choose(self, number: int, stuck: Mask) -> Optimum:
        """For the coming step, which has this number and in which these agents are stuck."""
        # The devices' previews take one that is just coming free for stuck, so it gets a step's rest.
        step = Step(*self._outlook.at(number), stuck | self._fleet.stuck[0])
        gear, tripped = Switchgear(self._simulation, step.stuck), self._inverters.tripped
        world = self._simulation.world
        self._bounds = Bounds.of(world, tripped) if tripped.any() else self._usual_bounds
        choice = self._rest(number, step, gear) or self._act(number, step, gear)
        gear.write(choice.point.position, choice.action)
        return self._search.report(step, world.scenario.limits, choice)

    def close(self) -> None:
        """Free the engines."""
        self._model.close()
        self._rehearsal.close()

    def _rest(self, number: int, step: Step, gear: Switchgear) -> Choice | None:
        """Leave idle inverters idle, if that keeps the limits and no regulator needs holding back."""
        idle, position = self._search.held(step, np.zeros((0, 2))), gear.towards(gear.position)
        if (idle != self._fleet.setpoints[0])[: self._inverters.count].any():
            return None
        if self._storage or gear.commanded.any():
            advice = self._navigator.advice(number, step, gear)
            if advice.battery_pu.any():
                return None
            position = gear.towards(advice.position)
        power_pu = self._inverters.delivered(idle, step.sun_pu)
        point = self._rehearsal(step.load_scale, power_pu, gear.commands(position))
        if point is None or self._bounds.violation_pu(point.readings):
            return None
        timing = (abs(point.readings.relay) > 1) & gear.automatic[gear.is_regulator]
        calm = not timing.any() and (point.position == position).all()
        return Choice(idle, point) if calm or not (self._storage or step.sun_pu.any()) else None

    def _act(self, number: int, step: Step, gear: Switchgear) -> Choice:
        advice = self._navigator.advice(number, step, gear)
        reach, position = self._inverters.coming(step.sun_pu, step.stuck), gear.towards(advice.position)
        goal = self._navigator.goal(advice, reach, gear)._replace(bounds=self._bounds)
        task = Task(self._search.start(step, reach, position), step, reach, gear, advice.position)
        if number < self._search_due and goal.is_met(task.start.point):
            choice = self._foresight.played(task, task.start)
            if not self._bounds.violation_pu(choice.point.readings):
                return choice
        choice, self._search_due = self._foresight.search(task, goal), number + self._kept_steps
        if gear.commanded.any() and self._bounds.violation_pu(choice.point.readings):
            choice = self._foresight.search(task._replace(leeway=gear.leeway), goal)
            changed = gear.commanded & (choice.point.position != position)
            self._navigator.overrule(choice.point.position, changed)
        return choice
