"""The search for the first penetration at which a controller stops holding."""

from collections.abc import Callable
from typing import NamedTuple

LADDER = (0.2, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 10.0, 15.0, 25.0, 40.0, 60.0)
FINEST = 0.005
"""No two penetrations are told apart that are closer than this."""


class Bracket(NamedTuple):
    """What a search found.

    Attributes:
        held: The highest penetration that held, with every lower one that was tried. 0 if there is none.
        failed: The lowest that did not hold, or None if the search reached its upper end.
        held_again: The highest above `failed` that held, if any did.
    """

    held: float
    failed: float | None
    held_again: float | None


def rungs(top: float) -> list[float]:
    """The ladder, as far as this upper end."""
    return [*(rung for rung in LADDER if rung < top), top]


def search(holds: Callable[[float], bool], top: float, precision: float) -> Bracket:
    """Climb the ladder until two rungs in a row fail, then halve the gap below the first that did.

    PV grows through every lower penetration, so one that holds above a failure does not count.

    Args:
        precision: The gap that is left, as a share of the penetration that fails.
    """
    tried: dict[float, bool] = {}
    for rung in rungs(top):
        tried[rung] = holds(rung)
        if [*tried.values()][-2:] == [False, False]:
            break
    if all(tried.values()):
        return Bracket(top, None, None)
    failed = min(rung for rung in tried if not tried[rung])
    held = max((rung for rung in tried if rung < failed), default=0.0)
    again = max((rung for rung in tried if rung > failed and tried[rung]), default=None)
    while failed - held > max(precision * failed, FINEST):
        middle = round((held + failed) / 2, 3)
        held, failed = (middle, failed) if holds(middle) else (held, middle)
    return Bracket(held, failed, again)
