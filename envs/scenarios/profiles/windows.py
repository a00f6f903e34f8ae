"""Which stretches of a year or a series belong to training, validation and test."""

import math
import warnings
from typing import Literal

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S
from feedergym.envs.scenarios.profiles.series import Series

Split = Literal["train", "validation", "test"]
"""The set of episodes that a seed picks from."""
SPLITS: tuple[Split, ...] = ("train", "validation", "test")
_ROTA = np.array([0, 2, 1, 0, 0])


def owners(blocks: Ints) -> Ints:
    """Index into `SPLITS` of each numbered block: of every five, three train, one tests, one validates."""
    return _ROTA[blocks % len(_ROTA)]


def possible_starts(series: Series, hours: tuple[float, float], duration_s: float) -> Floats:
    """Times into the series at which an episode fits and, if the series has a clock, starts in `hours`."""
    series.require(duration_s)
    last_s = max(series.span_s - duration_s, 0.0)
    if series.clock_s is None:
        return np.unique(np.linspace(0, last_s, 4001))
    days = np.arange(math.ceil((series.clock_s + series.span_s) / DAY_S))
    first_s = np.maximum(days * DAY_S + hours[0] * HOUR_S - series.clock_s, 0)
    final_s = np.minimum(days * DAY_S + hours[1] * HOUR_S - series.clock_s, last_s)
    fits = first_s <= final_s
    if not fits.any():
        raise InputError(
            f"no episode of {duration_s:g} s that starts between hours {hours[0]:g} and {hours[1]:g} fits in "
            f"{series.name}: set sun.hours within "
            f"[{series.clock_s / HOUR_S:g}, {min((series.clock_s + last_s) / HOUR_S, 24):g}]"
        )
    return np.unique(np.linspace(first_s[fits], final_s[fits], max(48, 4000 // int(fits.sum())) + 1))


def split_starts(
    series: Series, starts_s: Floats, duration_s: float, split: Split, margin_s: float = 0.0
) -> tuple[Floats, bool]:
    """The starts whose episodes lie wholly within one of this split's blocks.

    Blocks are whole days if the series has enough of them, and otherwise equal parts of the stretch in use.

    Args:
        starts_s: Candidates, in rising order.
        margin_s: How far before and after its episode the series is read.

    Returns:
        The starts, and whether they are held out from the other splits. A series without room for three
        episodes is shared by all splits.
    """
    if series.clock_s is not None:
        begin_s = starts_s + series.clock_s
        days = math.ceil(((begin_s % DAY_S).max() + duration_s) / DAY_S - 1e-9)
        owner = _block_owners(begin_s, duration_s, max(days, 1) * DAY_S)
        if _serves_all(owner):
            return starts_s[owner == SPLITS.index(split)], True
    window_s = duration_s + 2 * margin_s
    stretch_s = starts_s[-1] - starts_s[0] + window_s
    for blocks, room in ((15, 2), (10, 2), (5, 1.2), (3, 1)):
        owner = _block_owners(starts_s - starts_s[0], window_s, stretch_s / blocks)
        if stretch_s / blocks >= room * window_s and _serves_all(owner):
            return starts_s[owner == SPLITS.index(split)], True
    if split != "train":
        warnings.warn(
            f"{series.name} has no room for three separate episodes, so {split} episodes share it with "
            "training: give a longer series or shorter episodes to hold them out",
            stacklevel=2,
        )
    return starts_s, False


def daylight_starts(sun: Series, starts_s: Floats, duration_s: float, split: Split) -> Floats | None:
    """The starts whose episodes see the sun only on this split's days, in a series that begins at midnight.

    So a day has the same split for episodes of any length and hour, though they may run into the next night.
    An episode without sun goes by its start.

    Returns:
        None if that leaves a split without episodes, as when each sees the sun on two days.
    """
    lit_s = np.flatnonzero(sun.values) * sun.interval_s
    first = np.searchsorted(lit_s, starts_s - sun.interval_s, "right")
    last = np.searchsorted(lit_s, starts_s + duration_s + sun.interval_s) - 1
    seen_s = np.where(first <= last, lit_s.take([first, last], mode="clip"), starts_s)
    first_day, last_day = (seen_s // DAY_S).astype(np.int64)
    owner = np.where(first_day == last_day, owners(first_day), -1)
    return starts_s[owner == SPLITS.index(split)] if _serves_all(owner) else None


def _block_owners(begin_s: Floats, window_s: float, block_s: float) -> Ints:
    """The split of each window, or -1 where it crosses from one block into the next."""
    block = np.floor(begin_s / block_s + 1e-9).astype(np.int64)
    return np.where(begin_s + window_s <= (block + 1 + 1e-9) * block_s, owners(block), -1)


def _serves_all(owner: Ints) -> bool:
    return all((owner == index).any() for index in range(len(SPLITS)))
