"""Evenly spaced series from a user's file."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column, numbers
from feedergym.envs.scenarios.profiles.reading.csv_times import Times
from feedergym.envs.scenarios.profiles.reading.layouts import Wanted, read_layout
from feedergym.envs.scenarios.profiles.reading.local_time import local_times
from feedergym.envs.scenarios.profiles.reading.source import Reading, SeriesSource, require_few
from feedergym.envs.scenarios.profiles.reading.spacing import evenly_spaced


def read_inline(path: Path, settings: SeriesSource, loads: Wanted = None) -> dict[str, Any]:
    """The keys that hold a file's series inline, in the file's own unit.

    Raises:
        InputError: The file is unreadable or can be read in more than one way.
    """
    layout = read_layout(path, settings, loads)
    timing, stamps = layout.timing, settings.stamps
    if timing:
        times, reading = local_times(timing.column, timing.times, timing.clock, settings)
        stamps = stamps or timing.clock.stamps
    series = []
    for column in layout.columns:
        values = numbers(column, settings.decimal, layout.delimiter)
        if np.count_nonzero(~np.isnan(values)) < 2:
            raise InputError(f"{path}: column {column.number} holds fewer than two numbers: check column")
        if not timing:
            if settings.interval_s is None:
                raise InputError(
                    f"{path} has no time column: set interval_s to the seconds between its values"
                )
            times, reading = Times(np.arange(len(values), dtype=np.float64) * settings.interval_s), Reading()
        values, interval_s = evenly_spaced(
            timing.column if timing else column, times.seconds, column, values, settings
        )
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
    return inline | ({"loads": tuple(map(_load_name, layout.columns))} if loads else {})


def _load_name(column: Column) -> str:
    if not column.headings:
        raise InputError(f"{column.file}: column {column.number} has no heading: head it with a load's name")
    return column.headings[0]
