"""What is published: every scenario, controller and seed, whether or not it has been run yet."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from feedergym.envs.scenarios import Scenario, load_scenario
from feedergym.experiments.benchmark.schedule import Stress, sweeps
from feedergym.experiments.episodes.find_controller import ORACLES, built_in_controllers

SEEDS = range(10)
SPLIT, ENGINE = "test", "batched"

_FEEDERS = ("suburb", "ieee13", "ieee34", "ieee123", "ieee8500", "ckt5", "eulv")
_VERSION_0 = tuple(built_in_controllers(0))
_VERSION_1_ONLY = tuple(name for name in built_in_controllers(1) if name not in _VERSION_0)
_ON_DAYS = ("none", "volt-var-watt", "local", "feedback", "coordinated", *_VERSION_1_ONLY, "oracle")
_WITHOUT_MESSAGES = ("none", "volt-var", "volt-var-watt", "power-factor", "local", *ORACLES)


class Board(NamedTuple):
    """A section of the leaderboard. One that is `swept` has the points of ``--stress`` of its scenarios."""

    title: str
    suffix: str
    controllers: tuple[str, ...]
    swept: bool = False

    @property
    def scenarios(self) -> list[str]:
        return [feeder + self.suffix for feeder in _FEEDERS]


BOARDS = (
    Board("Five minutes", "", _VERSION_0),
    Board("Whole days", "-day", _ON_DAYS),
    Board("Whole days with storage", "-day+storage", _ON_DAYS),
    Board("Whole days with switching", "-day+switching", _ON_DAYS),
    Board("Delay and loss", "", tuple(name for name in _VERSION_0 if name not in _WITHOUT_MESSAGES), True),
)
"""A new built-in controller joins the boards of its version of the environment by itself."""


class Entry(NamedTuple):
    """A scenario of the suite, or a `point` of its sweeps."""

    board: Board
    scenario: Scenario
    point: Stress | None = None

    @property
    def base(self) -> str:
        """The scenario that a command names."""
        return self.point.base if self.point else self.scenario.name


@functools.cache
def entries() -> dict[str, Entry]:
    """By the scenario's name, board after board."""
    return {entry.scenario.name: entry for board in BOARDS for entry in _entries(board)}


def _entries(board: Board) -> Iterator[Entry]:
    for scenario in (load_scenario(name, split=SPLIT) for name in board.scenarios):
        if board.swept:
            yield from (Entry(board, stressed, point) for point, stressed in sweeps(scenario))
        else:
            yield Entry(board, scenario)
