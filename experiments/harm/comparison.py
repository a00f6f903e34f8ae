"""A controller's episodes beside the same episodes without control."""

from collections.abc import Sequence
from typing import NamedTuple

from feedergym.envs.scenarios.world import World
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of
from feedergym.experiments.episodes.find_controller import find_controller

TOLERATED_POINTS = 2.0
"""A controller may be within limits for so many percent of the time less than no control is."""


class Score(NamedTuple):
    """Means over episodes."""

    within_percent: float
    violation_pu_s: float
    curtailed_percent: float
    tap_operations: float
    power_flow_failed: float

    def is_worse_than(self, uncontrolled: "Score") -> bool:
        """Whether it loses too much time within limits, or adds any violation or failure."""
        return (
            self.within_percent < uncontrolled.within_percent - TOLERATED_POINTS
            or self.violation_pu_s > uncontrolled.violation_pu_s * 1.001  # The solver's tolerance
            or self.power_flow_failed > uncontrolled.power_flow_failed
        )


def scores(world: World, controllers: Sequence[str], seeds: int) -> dict[str, Score]:
    """The score of ``none`` and of each controller, on the same episodes."""
    found = {}
    for name in dict.fromkeys(["none", *controllers]):
        episodes = evaluate(world, find_controller(name), seeds)
        found[name] = Score(
            100 * mean_of(episodes, "controllable_ratio"),
            mean_of(episodes, "violation_pu_s"),
            100 * mean_of(episodes, "curtailed_fraction"),
            mean_of(episodes, "tap_operations"),
            mean_of(episodes, "power_flow_failed"),
        )
    return found
