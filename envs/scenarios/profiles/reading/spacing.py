"""From values at the times of a file's rows to values at even intervals."""

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column
from feedergym.envs.scenarios.profiles.reading.source import SeriesSource, require_few

_GAP_VALUES = 4


def evenly_spaced(
    timer: Column, times_s: Floats, column: Column, values: Floats, settings: SeriesSource
) -> tuple[Floats, float]:
    """Sort by time, drop repeated rows, and interpolate across short gaps and uneven steps."""
    direction = 1 if np.median(np.diff(times_s)) >= 0 else -1
    if (backwards := np.flatnonzero(direction * np.diff(times_s) < 0)).size:
        raise timer.error(
            int(backwards[0]) + 1,
            "is out of order: sort the rows by time, give each meter a column, or check timezone",
        )
    rows = np.arange(len(values))[::direction]
    times_s, values = np.round(times_s[rows] - times_s.min(), 6), values[rows]
    repeats = np.flatnonzero(np.diff(times_s) == 0) + 1
    for k in repeats:
        if not np.array_equal(values[k], values[k - 1], equal_nan=True):
            raise timer.error(
                int(rows[k]),
                "comes twice, with different values: save the times in full, "
                'or head the column of hours "Hour" and that of meters "Meter"',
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
    require_few(count, column.file)
    return np.interp(
        np.round(np.arange(count) * interval_s, 6), times_s[known].round(6), values[known]
    ), interval_s


def refuse_blank_rows(column: Column) -> None:
    """In a lone column, a blank row among the values may be spacing or a missing value."""
    if not column.cells[0].strip("-–—"):
        raise column.error(0, "may be a unit or a missing value: delete the row, or write NaN in it")
    steps = np.diff(column.lines)
    if steps.min() != steps.max():
        raise column.error(
            int(np.argmax(steps > steps.min())) + 1,
            "follows a row without a value, in a file without times: delete that row, or write NaN in it",
        )
