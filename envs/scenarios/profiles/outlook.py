"""The sun and the total load that are to be expected over any stretch of an episode.

That leaves out single clouds and each load's own variation. A forecast adds its errors to it.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.compiled.kernels import subroutine
from feedergym.envs.scenarios.profiles.conditions import Profiles
from feedergym.envs.scenarios.profiles.demand import DemandTables
from feedergym.envs.scenarios.profiles.kernel import LEVEL, LOAD_S, SUN_S, YEAR_S


class _Sum(NamedTuple):
    """A sum of series, which either repeat or hold their first and last values.

    Attributes:
        values: Each series in turn. One that repeats ends with its first value again.
        areas: Its integral up to each value, in units of its interval.
        bounds: (series + 1,) Where each begins and ends in those.
        start: The column of an episode's draws that says how far into the series it starts.
    """

    values: Floats
    areas: Floats
    bounds: Ints
    interval_s: Floats
    repeats: bool
    start: int


class Outlook(NamedTuple):
    """What `expected_sun` and `expected_load` read. There is sun between `start_s` and `stop_s` only."""

    sun: _Sum
    load: _Sum
    start_s: float
    stop_s: float


def outlook_of(profiles: Profiles) -> Outlook:
    """The tables for the episodes of these profiles, whatever their sources."""
    sun, sky = profiles.sun, profiles.sky
    return Outlook(
        _sum([(sky.series.interval_s, sky.expected())], False, SUN_S),
        _total_load(profiles.loads),
        sun.start_s + sun.ramp_s / 2,
        math.inf if sun.stop_s is None else sun.stop_s + sun.ramp_s / 2,
    )


def _total_load(loads: DemandTables) -> _Sum:
    if not (loads.periodic and len(loads.shape)):
        return _sum([(loads.common.interval_s, loads.common.values)], loads.periodic, LOAD_S)
    shares = np.bincount(loads.shape, loads.weights[0], len(loads.shape_index))
    alike: dict[tuple[float, float], Floats] = defaultdict(lambda: np.zeros(1))
    for (first, count, interval_s), share in zip(loads.shape_index, shares, strict=True):
        # As in OpenDSS, a shape's first value belongs to the end of its first interval.
        shape = np.roll(loads.shape_values[int(first) : int(first + count)], 1)
        alike[interval_s, count] = alike[interval_s, count] + share * shape
    return _sum([(interval_s, values) for (interval_s, _), values in alike.items()], True, YEAR_S)


def _sum(series: Sequence[tuple[float, Floats]], repeats: bool, start: int) -> _Sum:
    closed = [np.append(values, values[0 if repeats else -1]) for _, values in series]
    return _Sum(
        np.concatenate(closed),
        np.concatenate([np.append(0, np.cumsum((values[:-1] + values[1:]) / 2)) for values in closed]),
        np.cumsum([0, *map(len, closed)]),
        np.array([interval_s for interval_s, _ in series], float),
        repeats,
        start,
    )


@subroutine
def _integral(table: _Sum, draws: Floats, time_s: float) -> float:
    """The integral over seconds, from the start of the series to this time of the episode."""
    total = 0.0
    for series in range(len(table.interval_s)):
        first, last = table.bounds[series], table.bounds[series + 1] - 1
        position = (draws[table.start] + time_s) / table.interval_s[series]
        if table.repeats:
            periods, inside = divmod(position, last - first)
            area = periods * table.areas[last]
        else:
            inside = min(max(position, 0.0), last - first)
            area = (position - inside) * table.values[first if position < 0 else last]
        k = min(first + int(inside), last - 1)
        part, slope = first + inside - k, table.values[k + 1] - table.values[k]
        area += table.areas[k] + part * (table.values[k] + part * slope / 2)
        total += area * table.interval_s[series]
    return total


@subroutine
def expected_sun(outlook: Outlook, draws: Floats, from_s: float, to_s: float) -> float:
    """The seconds of peak output between two times of the episode that has this row of `Conditions.draws`."""
    from_s, to_s = max(from_s, outlook.start_s), min(to_s, outlook.stop_s)
    return max(_integral(outlook.sun, draws, to_s) - _integral(outlook.sun, draws, from_s), 0.0)


@subroutine
def expected_load(outlook: Outlook, draws: Floats, from_s: float, to_s: float) -> float:
    """The seconds of the base case's load between two times of that episode."""
    return draws[LEVEL] * (_integral(outlook.load, draws, to_s) - _integral(outlook.load, draws, from_s))
