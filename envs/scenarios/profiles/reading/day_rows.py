"""Tables with a row for each day, and a column for each time of day."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.clock import DAY_S, TYPICAL_YEAR
from feedergym.envs.scenarios.profiles.reading.csv_cells import MISSING, Column
from feedergym.envs.scenarios.profiles.reading.csv_times import Times, written_times
from feedergym.envs.scenarios.profiles.reading.local_time import Clock
from feedergym.envs.scenarios.profiles.reading.source import SeriesSource
from feedergym.envs.scenarios.profiles.reading.time_columns import Timing

_USUAL_COUNTS = (24, 48, 96, 144, 288)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[ap]m)?", re.IGNORECASE)
_NUMBERED = re.compile(
    r"(?:he?|hh|hr|hour|(?:hour|hr)[ _]?end(?:ing)?|i|int|interval|p|period|t|kwh?|v|value)?[ _]?(\d+)h?",
    re.IGNORECASE,
)


def day_columns(columns: list[Column], settings: SeriesSource) -> tuple[list[Column], bool] | None:
    """The columns that divide a day evenly, and whether their headings mark the ends of those parts."""
    if len(columns) in _USUAL_COUNTS and not any(column.headings for column in columns):
        return columns, False
    headings = {c.number: text for c in columns for text in c.headings if re.search(r"\d", text)}
    clocks = {number: match[0] for number, text in headings.items() if (match := _CLOCK.search(text))}
    if len(clocks) > 1:
        row = replace(columns[0], cells=list(clocks.values()), lines=[columns[0].lines[0] - 1] * len(clocks))
        parts = written_times(row, settings).seconds * len(clocks) / DAY_S
        found = dict(zip(clocks, parts.round(3).tolist(), strict=True))
    else:
        matches = {number: _NUMBERED.fullmatch(text) for number, text in headings.items()}
        found = {number: int(match[1]) for number, match in matches.items() if match}
        if len(found) == 25 and _is_mostly_empty(next(c for c in columns if c.number == max(found))):
            del found[max(found)]  # The extra hour of the day on which clocks go back.
        if len(found) == 24 and not any(count % 100 for count in found.values()):
            found = {number: count // 100 for number, count in found.items()}
        if len(found) not in _USUAL_COUNTS:
            return None
    for first in 0, 1:
        if list(found.values()) == list(range(first, first + len(found))):
            return [column for column in columns if column.number in found], bool(first)
    if len(clocks) > 2:
        raise InputError(
            f"{columns[0].file} has a row for each day, but its headings do not divide the day evenly from "
            "midnight: give every interval one column, or give a value a row"
        )
    return None


def days_of(timing: Timing | None, columns: list[Column], settings: SeriesSource) -> Timing | None:
    """The midnight of each row, if the rows may be days. Without dates, they follow one another."""
    if timing is None:
        if settings.interval_s or not (columns and columns[0].headings):
            return None
        seconds = np.arange(len(columns[0].cells), dtype=np.float64) * DAY_S
        timing = Timing(columns[0], Times(seconds), Clock(), frozenset())
    if np.any(timing.times.seconds % DAY_S):
        return None
    return replace(
        timing, times=replace(timing.times, origin=timing.times.origin or datetime(TYPICAL_YEAR, 1, 1))
    )


def unrolled(days: Timing, columns: list[Column], ending: bool) -> tuple[Timing, Column]:
    """The times and the values, with a row for each value."""
    if (again := np.flatnonzero(np.diff(days.times.seconds) == 0)).size:
        raise days.column.error(int(again[0]) + 1, "has a second row: keep the rows of one meter and channel")
    rows = list(range(len(days.column.cells)))[:: 1 if days.times.seconds[0] < days.times.seconds[-1] else -1]
    clocks_s: Floats = (np.arange(len(columns)) + ending) * DAY_S / len(columns)
    times = replace(days.times, seconds=(days.times.seconds[rows, None] + clocks_s).ravel())
    lines = [days.column.lines[row] for row in rows for _ in columns]
    dates = replace(days.column, cells=[days.column.cells[row] for row in rows for _ in columns], lines=lines)
    values = replace(columns[0], cells=[column.cells[row] for row in rows for column in columns], lines=lines)
    clock = replace(days.clock, stamps="end" if ending else "start", standard=True)
    return replace(days, column=dates, times=times, clock=clock), values


def _is_mostly_empty(column: Column) -> bool:
    return 2 * sum(cell.lower() in MISSING or cell == "0" for cell in column.cells) >= len(column.cells)
