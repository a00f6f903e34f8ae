"""Finds an action that still keeps the limits after the regulators and banks have answered it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from feedergym.baselines.oracle.version_1.goal import Goal
from feedergym.baselines.oracle.version_1.inverters import Reach
from feedergym.baselines.oracle.version_1.model import Model, Point
from feedergym.baselines.oracle.version_1.rehearsal import Rehearsal
from feedergym.baselines.oracle.version_1.search import Choice, Search, Step
from feedergym.baselines.oracle.version_1.switchgear import Switchgear
from feedergym.envs.arrays import Floats

_TRIES = 3
_OFF_COURSE = 0.05
"""The price of each tap between a regulator and its target."""


class Task(NamedTuple):
    """What a step's searches share. See `Search.run`.

    Attributes:
        target: (devices,) Where the plan wants the switchgear.
    """

    start: Choice
    step: Step
    reach: Reach
    gear: Switchgear
    target: Floats
    leeway: Floats | None = None


class Foresight:
    """Searches with the controls held, and rehearses each answer with them live."""

    def __init__(self, model: Model, search: Search, rehearsal: Rehearsal) -> None:
        self._model, self._search, self._rehearsal = model, search, rehearsal

    def search(self, task: Task, goal: Goal) -> Choice:
        """The best action that is found, with the power flow at the end of its step."""
        held, choice = self._rehearse(task, goal)
        choices, clear = [choice], _is_clear(goal, choice)
        onward = np.sign(task.target - held.position) * task.gear.automatic
        if onward.any() and (not clear or goal.curtails(choice.point)):
            choices.append(self._land(task, goal, held.position + onward))
        if not clear and (choice.point.position != held.position).any():
            # Preventing a move is the easiest remedy, and would keep a regulator from its target for hours.
            if _off_course(task, choice.point.position) < _off_course(task, held.position):
                choices.append(self._land(task, goal, choice.point.position))
            for remedy in self._remedies(task, goal, held, choice.point):
                choices.append(remedy)
                if any(_is_clear(goal, each) for each in choices):
                    break
        return min(choices, key=lambda each: (not _is_clear(goal, each), _cost(task, goal, each.point)))

    def played(self, task: Task, choice: Choice) -> Choice:
        """The same action, with the controls live."""
        action, held = choice
        played = self._rehearsal(task.step.load_scale, held.power_pu, task.gear.commands(held.position))
        return Choice(action, played or held)

    def _remedies(self, task: Task, goal: Goal, held: Point, played: Point) -> Iterator[Choice]:
        """Answers to a move that broke a limit: prevent it, act for where it ends, or leave room for it."""
        yield self._land(task, goal, held.position)
        roomy = goal
        for _ in range(_TRIES):
            yield self._land(task, goal, played.position)
            room = goal.bounds.shifted(held.readings, played.readings)
            roomy = roomy._replace(bounds=roomy.bounds.within(room))
            held, choice = self._rehearse(task, roomy)
            played = choice.point
            yield choice

    def _land(self, task: Task, goal: Goal, position: Floats) -> Choice:
        """Search at these positions, for an action that leaves the regulators there."""
        start = self._search.start(task.step, task.reach, position)
        bands = task.gear.landing(goal.bands, position, self._model.relay_per_tap(start.point))
        return self._rehearse(task._replace(start=start, leeway=None), goal._replace(bands=bands))[1]

    def _rehearse(self, task: Task, goal: Goal) -> tuple[Point, Choice]:
        """A search's power flow with the controls held, and its action with what they would make of it."""
        choice = self._search.run(task.start, task.step, task.reach, goal, task.leeway)
        return choice.point, self.played(task, choice)


def _cost(task: Task, goal: Goal, point: Point) -> float:
    heading = task.gear.heading(point.position, point.readings.relay)
    return goal.outcome(point) + _OFF_COURSE * _off_course(task, heading)


def _off_course(task: Task, position: Floats) -> float:
    return float(abs(position - task.target).sum())


def _is_clear(goal: Goal, choice: Choice) -> bool:
    return not goal.bounds.violation_pu(choice.point.readings)
