"""Which of a table's columns hold its times, and those columns as one."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S, TYPICAL_YEAR
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column, numbers
from feedergym.envs.scenarios.profiles.reading.csv_times import (
    COMPACT,
    HOUR_ENDING,
    HOUR_HEADING,
    MONTHS,
    Times,
    counted_times,
    interval_start,
    serial_date,
    spelt_out,
    written_times,
)
from feedergym.envs.scenarios.profiles.reading.local_time import Clock, on_the_wall_clock
from feedergym.envs.scenarios.profiles.reading.source import SeriesSource
from feedergym.envs.scenarios.profiles.reading.table import Table
from feedergym.envs.scenarios.profiles.reading.time_headings import (
    ENDING,
    LOCAL,
    PARTS,
    STARTING,
    UTC,
    is_counter,
    is_headed_as_time,
)
from feedergym.envs.scenarios.profiles.reading.zones import abbreviated_offsets_s

_HHMM = re.compile(r"([01]\d|2[0-4])([0-5]\d){1,2}")


@dataclass(frozen=True)
class Timing:
    """The times of a table's rows.

    Attributes:
        column: Their text, for messages.
        clock: What their headings and cells add to what was known of the file's clock.
        taken: The numbers of the columns that hold them.
    """

    column: Column
    times: Times
    clock: Clock
    taken: frozenset[int]


def find_times(
    table: Table, chosen: list[Column], clock: Clock, settings: SeriesSource, delimiter: str
) -> Timing | None:
    """The times, if the table has any outside the `chosen` columns of values."""
    numeric = [column for column in table.of_kind("number") if column not in chosen]
    lone = len(table.of_kind("number")) < 2
    finder = _Finder(table, [] if lone else numeric, clock, settings, delimiter)
    column = finder.written()
    if column is not None:
        times = written_times(column, settings)
        finder.compare_with_utc(column, times)
    elif not lone and (column := finder.counted()):
        times = counted_times(column, numbers(column, settings.decimal, delimiter), settings)
    else:
        return None
    clock = finder.clock
    if times.from_one:
        clock = replace(clock, stamps="end")
    elif any(part.is_headed(ENDING) for part in finder.taken):
        clock = replace(clock, stamps=clock.stamps or "end")
    elif times.origin and any(part.is_headed(STARTING) for part in finder.taken):
        clock = replace(clock, stamps=clock.stamps or "start")
    if times.offset_s is None and any(part.is_headed(UTC) for part in finder.taken):
        clock = replace(clock, utc=True)
    return Timing(column, times, clock, frozenset(part.number for part in finder.taken))


class _Finder:
    """Takes a table's columns of times one by one, and notes what they say of its clock."""

    def __init__(
        self, table: Table, numeric: list[Column], clock: Clock, settings: SeriesSource, delimiter: str
    ) -> None:
        self.table, self.numeric, self.clock = table, numeric, clock
        self.settings, self.delimiter = settings, delimiter
        self.taken: list[Column] = []

    def written(self) -> Column | None:
        """The date and the time of day as text in one column, however many they stand in."""
        dates = self._dates()
        if dates and any(":" in cell for cell in dates.cells[:2]):
            days = [re.sub(r"[ T]0?0:00(:00)?$", "", cell) for cell in dates.cells]
            if any(":" in day for day in days):
                return self._zoned(dates)
            dates = replace(dates, cells=days)
        clocks = self._clocks(dates)
        if dates and clocks:
            return self._zoned(_joined(dates, clocks))
        return dates or clocks

    def counted(self) -> Column | None:
        """The column headed like a time or, failing that, a first column that only rises."""
        for column in self.numeric:
            if is_headed_as_time(column):
                return self._take(column)
        if not self.numeric or (first := self.numeric[0]).number > 1 or not self._rises(first):
            return None
        # Under an unknown heading, the unit is unknown too, unless interval_s settles it.
        known = self.settings.interval_s or not (first.heading or is_counter(first))
        return self._take(first) if known else None

    def compare_with_utc(self, column: Column, times: Times) -> None:
        """Where local times stand beside those that were taken, learn the site's offset from the two."""
        if (pair := self._utc_and_local()) and pair[0].number == column.number:
            local = written_times(self._tidied(pair[1]), self.settings)
            assert local.origin is not None and times.origin is not None
            ahead_s = (local.origin - times.origin).total_seconds() + local.seconds - times.seconds
            if np.abs(ahead_s).max() > 14 * HOUR_S:
                raise pair[1].error(0, f"is not the local time of {column.cells[0]}: delete either column")
            self.clock = replace(self.clock, utc=True, site_h=ahead_s[times.seconds.argmin()] / HOUR_S)

    def _zoned(self, times: Column) -> Column:
        """With the zone's abbreviation, if that has a column of its own."""
        known = abbreviated_offsets_s(self.settings.timezone)
        zones = [c for c in self.table.of_kind("text") if all(cell in known for cell in c.cells)]
        bare = not (self._utc_and_local() or self.taken[0].is_headed(UTC)) and times.cells[0][-1:].isdigit()
        return _joined(times, zones[0]) if zones and bare else times

    def _utc_and_local(self) -> tuple[Column, Column] | None:
        """Two columns of the same moments. That in UTC is the one to read, having no clock changes."""
        stamped = [column for column in self.table.of_kind("date") if ":" in "".join(column.cells[:2])]
        for utc in stamped:
            for local in stamped:
                named = local.is_headed(LOCAL) or (utc.is_headed(UTC) and not local.is_headed(UTC))
                alike = utc.is_headed(ENDING) == local.is_headed(ENDING)
                if named and alike and not utc.is_headed(LOCAL):
                    return utc, local
        return None

    def _dates(self) -> Column | None:
        if written := self.table.of_kind("date"):
            return self._tidied(self._take((self._utc_and_local() or written)[0]))
        for column in self.numeric:
            if all(map(COMPACT.fullmatch, column.cells)) and len(set(column.cells)) > 1:
                return replace(self._take(column), cells=[spelt_out(cell, True) for cell in column.cells])
        serial = [column for column in self.table.of_kind("number") if column.is_headed(PARTS["date"])]
        if serial and all(re.fullmatch(r"\d{5}", cell) for cell in serial[0].cells[:2]):
            return replace(self._take(serial[0]), cells=list(map(serial_date, serial[0].cells)))
        return self._split_dates()

    def _split_dates(self) -> Column | None:
        """From columns of the month and day, or of the day of the year, with or without the year."""
        year, month = self._part("year"), self._part("month") or self._named_months()
        day = self._part("day" if month else "day of year")
        timed = self._part("hour") or self._part("digits") or (year and self.table.of_kind("clock"))
        if not day or not (month or timed) or self._has_elapsed_time(day if month else None):
            return None
        days = self._counts(day, 1 if month else 0, 31 if month else 366)
        months = self._counts(month, 1, 12) if month else np.ones_like(days)
        if year:
            years = self._counts(year, 0, 9999)
            years = years + np.where(years > 99, 0, np.where(years < 70, 2000, 1900))
        else:
            leap = np.any((months == 2) & (days == 29) | (days == 366))
            years = np.full_like(days, TYPICAL_YEAR + leap)
        fields = np.column_stack([years, months, days]).astype(int).tolist()
        if month:
            return replace(day, cells=[f"{y}-{m:02}-{d:02}" for y, m, d in fields])
        return replace(day, cells=[str(date(y, 1, 1) + timedelta(d - 1)) for y, _, d in fields])

    def _named_months(self) -> Column | None:
        numbered = {name: str(number) for number, name in enumerate(MONTHS, 1)}
        for column in self.table.of_kind("text"):
            if column.is_headed(PARTS["month"]) and column.cells[0][:3].lower() in numbered:
                return replace(column, cells=[numbered.get(cell[:3].lower(), cell) for cell in column.cells])
        return None

    def _clocks(self, dates: Column | None) -> Column | None:
        if written := self.table.of_kind("clock"):
            clocks = self._tidied(self._take(written[0]))
            if not (dates and all(map(HOUR_ENDING.fullmatch, written[0].cells))):
                return clocks
            seconds = np.array([int(cell.partition(":")[0]) * HOUR_S for cell in clocks.cells])
            return _as_clocks(clocks, on_the_wall_clock(dates, seconds, self.settings))
        if dates and len(set(dates.cells)) == len(dates.cells):
            return None  # A row a day.
        for column in self.numeric:
            if column not in self.taken and self._holds_clock_digits(column, dates is not None):
                cells = [cell.zfill(_digits(column)) for cell in self._take(column).cells]
                return replace(column, cells=[":".join(re.findall("..", cell)) for cell in cells])
        hour, minute = self._part("hour"), self._part("minute")
        if hour and (dates or (minute and not self._has_elapsed_time())):
            self._take(hour)
            hour = replace(hour, cells=[cell.rstrip("Xx*") for cell in hour.cells])  # Marks a repeated hour.
            seconds = np.round(self._counts(hour, 0, 25 if dates else 24) * HOUR_S)
            for part, unit_s in (minute, 60), (self._part("second"), 1):
                seconds += unit_s * self._counts(part, 0, 60) if part else 0
            return _as_clocks(hour, on_the_wall_clock(dates, seconds, self.settings) if dates else seconds)
        if dates and (period := self._part("period")):
            return self._periods(period, dates)
        return None

    def _has_elapsed_time(self, day: Column | None = None) -> bool:
        """Whether the first column that is headed like a time only rises, so that it needs no other."""
        first = next(filter(is_headed_as_time, self.numeric), None)
        return first is not None and first is not day and self._rises(first)

    def _rises(self, column: Column) -> bool:
        return not np.any(np.diff(numbers(column, self.settings.decimal, self.delimiter)) <= 0)

    def _periods(self, column: Column, dates: Column) -> Column:
        """Each day's intervals by number, from 1."""
        counts = self._counts(column, 1, 1440)
        each_day = Counter(Counter(dates.cells).values())
        interval_s = self.settings.interval_s or DAY_S / max(
            each_day, key=lambda rows: (each_day[rows], rows)
        )
        if interval_s % 60 or counts.max() * interval_s > DAY_S + HOUR_S:
            raise column.error(
                int(counts.argmax()),
                "does not number equal parts of every day: set interval_s, or give times of day in its place",
            )
        self.clock = replace(self.clock, stamps="end")
        return _as_clocks(column, on_the_wall_clock(dates, counts * interval_s, self.settings))

    def _holds_clock_digits(self, column: Column, dated: bool) -> bool:
        """Whether numbers such as 0930 are times of day, rather than seconds."""
        width, headed = _digits(column), column.is_headed(f"{PARTS['digits']}|{HOUR_HEADING}")
        if not headed and (column.heading or column.number != 1 + dated):
            return False
        if not all(cell and _HHMM.fullmatch(cell.zfill(width)) for cell in column.cells):
            return False
        counts = np.array(column.cells, dtype=np.int64) / 10 ** (width - 4)
        steps, steps_s = np.diff(counts), np.diff(counts // 100 * 60 + counts % 100) % 1440 * 60
        padded = any(len(cell) == width and cell[0] == "0" for cell in column.cells)
        if dated:
            return padded or counts.max() >= 100
        if np.ptp(steps) > 0:  # As seconds they would be uneven.
            return padded or (counts.max() >= 100 and np.ptp(steps_s) < 1e-6)
        if self.settings.interval_s:
            return steps_s[0] == self.settings.interval_s and (padded or steps[0] % 100 == 0)
        if padded or (column.is_headed(HOUR_HEADING) and steps[0] % 100 == 0):
            return True
        if steps[0] == 100 and counts.min() > 100 and counts.max() < 2300:
            raise column.error(0, "may be a time of day or seconds: set interval_s to 3600 or 100")
        return steps[0] == 100 and counts.max() >= 2300

    def _tidied(self, column: Column) -> Column:
        """With ranges cut to their starts, and timestamps spelt out."""
        cells = column.cells
        # Without spaces, 13:00-13:15 is told from a time with a UTC offset by its changing end.
        ends = {match[1] for cell in cells[:3] if (match := re.search(r":\d\d-(\d\d?:\d\d)$", cell))}
        if len(ends) == len(cells[:3]):
            cells = [" - ".join(cell.rsplit("-", 1)) for cell in cells]
        if interval_start(cells[0]) != cells[0]:
            self.clock = replace(self.clock, stamps="start")
        if HOUR_ENDING.fullmatch(cells[0]):
            self.clock = replace(self.clock, stamps="end")
        return replace(column, cells=[spelt_out(interval_start(cell)) for cell in cells])

    def _part(self, name: str) -> Column | None:
        return next((c for c in self.numeric if c not in self.taken and c.is_headed(PARTS[name])), None)

    def _take(self, column: Column) -> Column:
        self.taken.append(column)
        return column

    def _counts(self, column: Column, least: int, most: int) -> Floats:
        counts = numbers(self._take(column), self.settings.decimal, self.delimiter)
        if (wrong := ~((counts >= least) & (counts <= most))).any():
            raise column.error(
                int(wrong.argmax()), f"under {column.headings[-1]} is not from {least} to {most}: correct it"
            )
        return counts


def _joined(first: Column, second: Column) -> Column:
    return replace(first, cells=[f"{a} {b}" for a, b in zip(first.cells, second.cells, strict=True)])


def _digits(column: Column) -> int:
    return 6 if max(map(len, column.cells)) > 4 else 4


def _as_clocks(column: Column, seconds: Floats) -> Column:
    cells = [f"{s // HOUR_S:02.0f}:{s // 60 % 60:02.0f}:{s % 60:06.3f}" for s in seconds.tolist()]
    return replace(column, cells=[cell.removesuffix(".000") for cell in cells])
