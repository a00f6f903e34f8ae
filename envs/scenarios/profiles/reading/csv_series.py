"""An evenly spaced series from a user's CSV file."""

import re
from collections import Counter
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading.csv_cells import (
    MISSING,
    NUMBER,
    Column,
    numbers,
    plain,
    read_text,
    split_rows,
)
from feedergym.envs.scenarios.profiles.reading.csv_times import (
    CLOCK,
    Times,
    counted_times,
    date_fields,
    serial_date,
    time_unit_s,
    written_times,
)
from feedergym.envs.scenarios.profiles.reading.source import MAX_VALUES, SeriesSource

_GAP_VALUES = 4
_TIME_HEADING = re.compile(
    r"(t|dat(e|um)|(date.?)?time(stamp)?|zeit|epoch|unix)(\W*[(\[].*|[ _]\w{1,3})?$", re.IGNORECASE
)
_COUNTER_HEADING = re.compile(r"(|index|row|step|id|n|no\.?|nr\.?|unnamed: 0)", re.IGNORECASE)
_BROKEN = re.compile(r"#\S+|[+-]?inf(inity)?|\w+ \d+[.,]\d+", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|max|min|source|note|end)", re.IGNORECASE)


def read_series(path: Path, settings: SeriesSource) -> tuple[Floats, float, str | None]:
    """The values in the file's own unit, their interval in seconds, and the local time of the first.

    Raises:
        InputError: The file is unreadable or can be read in more than one way.
    """
    text = read_text(path, settings.encoding)
    rows, delimiter = split_rows(text, str(path), settings.decimal, settings.interval_s is not None)
    columns, kinds = _columns(rows, str(path))
    for k, column in enumerate(columns):
        if "clock" in kinds and column.heading.lower() in ("date", "datum", "day") and kinds[k] == "number":
            columns[k], kinds[k] = replace(column, cells=list(map(serial_date, column.cells))), "date"
    numeric = [column for column, kind in zip(columns, kinds, strict=True) if kind == "number"]
    chosen = _named_column(columns, settings.column)
    others = [column for column in numeric if column is not chosen]

    times: Times | None = None
    if timer := _written_time_column(columns, kinds):
        times = written_times(timer, settings)
    elif len(numeric) > 1 and (timer := _counted_time_column(others, settings, delimiter)):
        times = counted_times(timer, numbers(timer, settings.decimal, delimiter), settings)
    column = chosen or _only_column([column for column in others if column is not timer], str(path))
    values = numbers(column, settings.decimal, delimiter)
    if np.count_nonzero(~np.isnan(values)) < 2:
        raise InputError(f"{path}: column {column.number} holds fewer than two numbers: check column")

    if timer is None or times is None:
        if settings.interval_s is None:
            raise InputError(f"{path} has no time column: set interval_s to the seconds between its values")
        if len(columns) == 1:
            _refuse_blank_rows(column)
        timer, times = column, Times(np.arange(len(values), dtype=np.float64) * settings.interval_s)
    values, interval_s = _evenly_spaced(timer, times.seconds, column, values, settings)
    if settings.first_time or times.origin is None:
        return values, interval_s, settings.first_time
    first = times.origin + timedelta(seconds=times.seconds.min())
    return values, interval_s, first.isoformat() if times.dated else first.time().isoformat()


def _kind(cell: str) -> str:
    if cell.lower() in MISSING:
        return ""
    if match := CLOCK.search(cell):
        return "clock" if not match.start() else "date" if date_fields(cell[: match.start()]) else "text"
    return "date" if date_fields(cell) else "number" if NUMBER.fullmatch(cell) else "text"


def _columns(rows: dict[int, list[str]], file: str) -> tuple[list[Column], list[str]]:
    """The columns without titles, headings and footers, and the kind of cell that each mostly holds."""
    lines = list(rows)
    sample = [[_kind(cell) for cell in rows[line]] for line in lines[:: max(len(lines) // 500, 1)]]
    sample = [row for row in sample if "number" in row]
    if len(sample) < 2:
        raise InputError(
            f"{file} holds fewer than two rows of numbers: give a value a row, with or without times"
        )
    width = Counter(map(len, sample)).most_common(1)[0][0]
    counts = [Counter(row[k] for row in sample if k < len(row) and row[k]) for k in range(width)]
    kinds = [count.most_common(1)[0][0] if count else "" for count in counts]
    used = [k for k, kind in enumerate(kinds) if kind]
    key = next((k for k in used if kinds[k] in ("date", "clock")), None)
    key = next((k for k in used if kinds[k] == "number"), 0) if key is None else key

    def cell(line: int, k: int) -> str:
        return rows[line][k] if k < len(rows[line]) else ""

    def is_data(line: int) -> bool:
        text = cell(line, key)
        if text.lower() in MISSING:
            return bool(text) or any(_kind(other) == "number" for other in rows[line])
        label = key > 0 and kinds[0] != "text" and _kind(rows[line][0]) == "text"
        return not label and (
            bool(_BROKEN.fullmatch(text))
            or _kind(text) == kinds[key]
            or bool(re.fullmatch(r"[\d\W]+\w?[\d\W]*", text))
        )

    def is_title(n: int) -> bool:
        alone = len(used) > 1 and sum(map(bool, rows[lines[n]])) == 1
        return not is_data(lines[n]) or (alone and not all(map(is_data, lines[n : n + 4])))

    first = next((n for n in range(len(lines)) if not is_title(n)), 0)
    heading_lines = [line for line in lines[:first] if 2 * sum(bool(cell(line, k)) for k in used) > len(used)]
    heading_lines = (heading_lines or lines[:first])[-1 if len(used) == 1 else -2 :]
    lines = [line for line in lines[first:] if not any(rows[line] == rows[other] for other in heading_lines)]
    while lines and (
        _SUMMARY.match(next(filter(None, rows[lines[-1]]))) or (len(used) > 1 and not is_data(lines[-1]))
    ):
        lines.pop()
    if len(lines) < 2:
        raise InputError(f"{file} holds fewer than two rows of data: give a value a row")
    named = max((len(rows[line]) for line in heading_lines), default=0)
    for line in lines:
        surplus = rows[line][named if len(used) > 1 and 1 < named < width else max(width, named) :]
        if any(_kind(text) == "number" for text in surplus):
            raise InputError(
                f"{file}, line {line}: {surplus[0]!r} lies beyond the last column: "
                "head every column, and quote numbers that hold a comma"
            )
    columns = [
        Column(
            file,
            k + 1,
            tuple(filter(None, (cell(line, k) for line in heading_lines))),
            [cell(line, k) for line in lines],
            lines,
        )
        for k in used
    ]
    return columns, [kinds[k] for k in used]


def _listing(columns: list[Column]) -> str:
    return ", ".join(f"{c.number} ({c.heading})" if c.heading else str(c.number) for c in columns[:20])


def _named_column(columns: list[Column], name: str | int | None) -> Column | None:
    if name is None:
        return None

    def simple(text: str) -> str:
        return " ".join(plain(text).casefold().split())

    if isinstance(name, int):
        found = [column for column in columns if column.number == name]
    else:
        found = [
            column for column in columns if simple(name) in map(simple, (*column.headings, column.heading))
        ]
    if len(found) != 1:
        raise InputError(
            f"{columns[0].file} has {'more than one' if found else 'no'} column {name!r}: set column to "
            f"one of {_listing(columns)}, or set encoding if these headings are garbled"
        )
    return found[0]


def _only_column(columns: list[Column], file: str) -> Column:
    columns = [column for column in columns if not _is_counter(column)] or columns
    if all(map(_is_headed_as_time, columns)):
        raise InputError(f"{file} has times but no column of plain numbers: add the values, or set column")
    if len(columns) != 1:
        raise InputError(
            f"{file} has {len(columns)} columns of values: set column to one of {_listing(columns)}"
        )
    return columns[0]


def _is_headed_as_time(column: Column) -> bool:
    return any(time_unit_s(heading) or _TIME_HEADING.match(heading) for heading in column.headings)


def _is_counter(column: Column) -> bool:
    return bool(_COUNTER_HEADING.fullmatch(column.heading)) and any(
        all(cell == str(n) for n, cell in enumerate(column.cells, first)) for first in (0, 1)
    )


def _written_time_column(columns: list[Column], kinds: list[str]) -> Column | None:
    """The first timestamps, dates or clock times; separate dates and clock times are joined."""
    dates, clocks = (columns[kinds.index(kind)] if kind in kinds else None for kind in ("date", "clock"))
    if dates and clocks and not any(":" in cell for cell in dates.cells[:2]):
        return replace(dates, cells=[f"{a} {b}" for a, b in zip(dates.cells, clocks.cells, strict=True)])
    return dates or clocks


def _counted_time_column(columns: list[Column], settings: SeriesSource, delimiter: str) -> Column | None:
    """The column headed like a time or, failing that, a first column that only rises."""
    for column in columns:
        if _is_headed_as_time(column):
            return column
    first = columns[0]
    if first.number > 1 or np.any(np.diff(numbers(first, settings.decimal, delimiter)) <= 0):
        return None
    # Under an unknown heading, the unit is unknown too, unless interval_s settles it.
    return first if settings.interval_s or not (first.heading or _is_counter(first)) else None


def _refuse_blank_rows(column: Column) -> None:
    """In a lone column, a blank row among the values may be spacing or a missing value."""
    if not column.cells[0].strip("-–—"):
        raise column.error(0, "may be a unit or a missing value: delete the row, or write NaN in it")
    steps = np.diff(column.lines)
    if steps.min() != steps.max():
        raise column.error(
            int(np.argmax(steps > steps.min())) + 1,
            "follows a row without a value, in a file without times: delete that row, or write NaN in it",
        )


def _evenly_spaced(
    timer: Column, times_s: Floats, column: Column, values: Floats, settings: SeriesSource
) -> tuple[Floats, float]:
    """Sort by time, drop repeated rows, and interpolate across short gaps and uneven steps."""
    direction = 1 if np.median(np.diff(times_s)) >= 0 else -1
    if (backwards := np.flatnonzero(direction * np.diff(times_s) < 0)).size:
        raise timer.error(int(backwards[0]) + 1, "is out of order: sort the rows by time, or check timezone")
    rows = np.arange(len(values))[::direction]
    times_s, values = np.round(times_s[rows] - times_s.min(), 6), values[rows]
    repeats = np.flatnonzero(np.diff(times_s) == 0) + 1
    for k in repeats:
        if not np.array_equal(values[k], values[k - 1], equal_nan=True):
            raise timer.error(
                int(rows[k]), "comes twice, with different values: save the times in full, or keep one row"
            )
    rows, times_s, values = np.delete(rows, repeats), np.delete(times_s, repeats), np.delete(values, repeats)
    if len(rows) < 2:
        raise timer.error(0, "is the only time in the file: give each row its own")

    steps_s = np.diff(times_s)
    interval_s = float(np.quantile(steps_s, 0.5, method="lower"))
    if np.ptp(steps_s) < 0.1 * interval_s:  # Even, but for rounding or jitter.
        interval_s = times_s[-1] / len(steps_s)
        times_s = np.arange(len(times_s)) * round(interval_s, 6)
    interval_s = round(float(interval_s), 6)
    if settings.interval_s and abs(settings.interval_s / interval_s - 1) > 0.01:
        raise timer.error(
            int(rows[1]),
            f"is one of times {interval_s:g} s apart, not {settings.interval_s:g}: remove interval_s",
        )

    known = np.flatnonzero(~np.isnan(values))
    gaps_s = np.diff(times_s[known], prepend=-interval_s, append=times_s[-1] + interval_s) - interval_s
    limit_s = settings.max_gap_s or _GAP_VALUES * interval_s
    if (long := np.flatnonzero(gaps_s > limit_s + 1e-3 * interval_s)).size:
        raise timer.error(
            int(rows[known[min(long[0], len(known) - 1)]]),
            f"borders a gap of {gaps_s[long[0]]:g} s in column {column.number}: fill it, or set max_gap_s to "
            f"{np.ceil(gaps_s.max()):.0f} to interpolate",
        )
    count = round(times_s[-1] / interval_s) + 1
    if count > MAX_VALUES:
        raise InputError(
            f"{column.file} spans {count:,} values, over the limit of {MAX_VALUES:,}: shorten it"
        )
    return np.interp(
        np.round(np.arange(count) * interval_s, 6), times_s[known].round(6), values[known]
    ), interval_s
