"""Evenly spaced series from a user's file."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column, numbers
from feedergym.envs.scenarios.profiles.reading.csv_times import Times
from feedergym.envs.scenarios.profiles.reading.layouts import Layout, Wanted, read_layout
from feedergym.envs.scenarios.profiles.reading.local_time import local_times
from feedergym.envs.scenarios.profiles.reading.source import Reading, SeriesSource, Stamps, require_few
from feedergym.envs.scenarios.profiles.reading.spacing import evenly_spaced


def read_inline(path: Path, settings: SeriesSource, loads: Wanted = None) -> dict[str, Any]:
    """The keys that hold a file's series inline, in the file's own unit.

    Raises:
        InputError: The file is unreadable or can be read in more than one way.
    """
    layout = read_layout(path, settings, loads)
    timer, times, stamps, reading = _times(layout, settings)
    series = []
    for column in layout.columns:
        values = numbers(column, settings.decimal, layout.delimiter)
        if np.count_nonzero(~np.isnan(values)) < 2:
            raise InputError(f"{path}: column {column.number} holds fewer than two numbers: check column")
        values, interval_s = evenly_spaced(timer, times.seconds, column, values, settings)
        require_few(len(values) * len(layout.columns), str(path))
        series.append(values)

    first_time, steps = settings.first_time, reading.steps
    if first_time:
        stamps = settings.stamps or ("start" if stamps else None)
    elif times.origin is not None:
        first = times.origin + timedelta(seconds=times.seconds.min() - interval_s * (stamps == "end"))
        first_time = first.isoformat() if times.dated else first.time().isoformat()
        if stamps == "end":
            stamps, steps = "start", (*steps, "The file's times mark the ends of intervals.")
    inline = {
        "values": tuple(np.concatenate(series).tolist()),
        "interval_s": interval_s,
        "first_time": first_time,
        "stamps": stamps,
        "reading": replace(
            reading,
            origin=f"{path.name}: {layout.origin}",
            steps=steps,
            doubts=layout.doubts + reading.doubts,
        ),
    }
    return inline | ({"loads": _load_names(layout.columns) if loads == "all" else loads} if loads else {})


def _times(layout: Layout, settings: SeriesSource) -> tuple[Column, Times, Stamps | None, Reading]:
    """The column that messages point at, the rows' local times, what they mark, and how they were made."""
    if timing := layout.timing:
        times, reading = local_times(timing.column, timing.times, timing.clock, settings)
        return timing.column, times, settings.stamps or timing.clock.stamps, reading
    column = layout.columns[0]
    if settings.interval_s is None:
        raise InputError(
            f"{column.file} has no time column: set interval_s to the seconds between its values"
        )
    seconds = np.arange(len(column.cells), dtype=np.float64) * settings.interval_s
    return column, Times(seconds), settings.stamps, Reading()


def _load_names(columns: list[Column]) -> tuple[str, ...]:
    """The row of headings that best tells the columns apart; another may hold their units."""
    for column in columns:
        if not column.headings:
            raise InputError(f"{column.file}: column {column.number} has no heading: give it a load's name")
    rows = (tuple(column.headings[row] for column in columns) for row in (0, -1))
    return max(rows, key=lambda names: len(set(names)))
