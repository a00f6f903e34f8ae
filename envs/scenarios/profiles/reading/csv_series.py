"""Evenly spaced series from a user's file."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column, numbers
from feedergym.envs.scenarios.profiles.reading.csv_times import Times
from feedergym.envs.scenarios.profiles.reading.layouts import Layout, Wanted, read_layout
from feedergym.envs.scenarios.profiles.reading.local_time import local_times
from feedergym.envs.scenarios.profiles.reading.source import Reading, SeriesSource, Stamps, require_few
from feedergym.envs.scenarios.profiles.reading.spacing import evenly_spaced


class _Piece(NamedTuple):
    """One column's values at even intervals, from `start_s` after the origin of the file's times."""

    meter: str | None
    start_s: float
    interval_s: float
    values: Floats


def read_inline(path: Path, settings: SeriesSource, loads: Wanted = None) -> dict[str, Any]:
    """The keys that hold a file's series inline, in the file's own unit.

    Raises:
        InputError: The file is unreadable or can be read in more than one way.
    """
    layouts = read_layout(path, settings, loads)
    timings = [_times(layout, settings) for layout in layouts]
    _, times, stamps, reading = timings[0]
    pieces = []
    for layout, (timer, own, *_) in zip(layouts, timings, strict=True):
        start_s = own.seconds.min()
        if own.origin and times.origin:
            start_s += (own.origin - times.origin).total_seconds()
        for column in layout.columns:
            values = numbers(column, settings.decimal, layout.delimiter)
            if np.count_nonzero(~np.isnan(values)) < 2:
                whose = f" for {layout.meter}" if layout.meter else ""
                raise InputError(
                    f"{path}: column {column.number} holds fewer than two numbers{whose}: check column"
                )
            values, interval_s = evenly_spaced(timer, own.seconds, column, values, settings)
            require_few(len(values) * len(layout.columns) * len(layouts), str(path))
            pieces.append(_Piece(layout.meter, start_s, interval_s, values))
    start_s, series, doubts = _in_common(pieces, path)

    first_time, steps = settings.first_time, reading.steps
    if first_time:
        stamps = settings.stamps or ("start" if stamps else None)
    elif times.origin is not None:
        first = times.origin + timedelta(seconds=start_s - interval_s * (stamps == "end"))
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
            origin=f"{path.name}: {layouts[0].origin}",
            steps=steps,
            doubts=layouts[0].doubts + reading.doubts + doubts,
        ),
    }
    if loads == "all":
        loads = tuple(each.meter for each in layouts if each.meter) or _load_names(layouts[0].columns)
    return inline | ({"loads": loads} if loads else {})


def _in_common(pieces: list[_Piece], path: Path) -> tuple[float, list[Floats], tuple[str, ...]]:
    """The start of the period that all meters cover, their values in it, and a warning if any are lost."""
    last = max(pieces, key=lambda piece: piece.start_s)
    series = []
    for piece in pieces:
        early = (last.start_s - piece.start_s) / last.interval_s
        if piece.interval_s != last.interval_s or abs(early - round(early)) > 0.1:
            raise InputError(
                f"{path}: meters {piece.meter!r} and {last.meter!r} are not read at the same times: "
                "resample them, or list in loads those that are"
            )
        series.append(piece.values[round(early) :])
    count = min(map(len, series))
    shortest = min(pieces, key=lambda piece: len(piece.values)).meter
    if count < 2:
        raise InputError(f"{path}: the meters have no period in common: list in loads those that have")
    doubt = (
        f"{path} is cut to the {count:,} intervals that all its meters cover. {shortest!r} has the fewest: "
        "to leave it out, list the others in loads."
    )
    cut = any(len(piece.values) > count for piece in pieces)
    return last.start_s, [values[:count] for values in series], (doubt,) * cut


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
