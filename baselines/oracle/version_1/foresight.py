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
from feedergym.envs.arrays import Floats, Mask

_TRIES = 3
_OFF_COURSE = 0.02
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
        if _is_clear(goal, choice) or (choice.point.position == held.position).all():
            return choice
        choices = [choice]
        for remedy in self._remedies(task, goal, held, choice.point):
            choices += remedy
            if any(_is_clear(goal, each) for each in remedy):
                break
        return min(choices, key=lambda each: _cost(task, goal, each.point))

    def played(self, task: Task, choice: Choice) -> Choice:
        """The same action, with the controls live."""
        action, held = choice
        played = self._rehearsal(task.step.load_scale, held.power_pu, task.gear.commands(held.position))
        return Choice(action, played or held)

    def _remedies(self, task: Task, goal: Goal, held: Point, played: Point) -> Iterator[list[Choice]]:
        """Answers to a move that broke a limit: act for where it should end, prevent it, or leave room."""
        move, wanted = played.position - held.position, task.target - held.position
        moved, way = move != 0, np.sign(move)
        destination = held.position + way * np.minimum(abs(move), np.maximum(way * wanted, 1))
        answers = [self._land(task, goal, destination, moved)]
        if not (_is_clear(goal, answers[0]) and (way * wanted > 0)[moved].all()):
            answers.append(self._land(task, goal, held.position, moved))
        yield answers

        roomy = goal
        for _ in range(_TRIES):
            room = goal.bounds.shifted(held.readings, played.readings)
            roomy = roomy._replace(bounds=roomy.bounds.within(room))
            held, choice = self._rehearse(task, roomy)
            played = choice.point
            yield [choice]
            moved |= played.position != held.position
            yield [self._land(task, goal, played.position, moved)]

    def _land(self, task: Task, goal: Goal, position: Floats, devices: Mask) -> Choice:
        """Search at these positions, for an action that leaves these devices there."""
        start, gear = self._search.start(task.step, task.reach, position), task.gear
        per_tap = self._model.relay_per_tap(start.point)
        bands = gear.landing(goal.bands, position, devices[gear.is_regulator], per_tap)
        return self._rehearse(task._replace(start=start, leeway=None), goal._replace(bands=bands))[1]

    def _rehearse(self, task: Task, goal: Goal) -> tuple[Point, Choice]:
        """A search's power flow with the controls held, and its action with what they would make of it."""
        choice = self._search.run(task.start, task.step, task.reach, goal, task.leeway)
        return choice.point, self.played(task, choice)


def _cost(task: Task, goal: Goal, point: Point) -> float:
    return goal.outcome(point) + _OFF_COURSE * float(abs(point.position - task.target).sum())


def _is_clear(goal: Goal, choice: Choice) -> bool:
    return not goal.bounds.violation_pu(choice.point.readings)
