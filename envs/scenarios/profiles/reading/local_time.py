"""From a file's own clock to the site's: UTC, clock changes, and years pieced together."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S, TYPICAL_YEAR
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column
from feedergym.envs.scenarios.profiles.reading.csv_times import Times, written_times
from feedergym.envs.scenarios.profiles.reading.source import Reading, SeriesSource, Stamps
from feedergym.envs.scenarios.profiles.reading.zones import zone_named

_SET_ZONE = 'set timezone, such as "America/Chicago"'


@dataclass(frozen=True)
class Clock:
    """What a file's format and headings say of its times.

    Attributes:
        utc: Whether they are in UTC.
        standard: Whether they keep to one offset all year.
        site_h: Hours by which the site is ahead of UTC.
        longitude: Of the site, in degrees east.
        late_h: Hours by which each value was taken after its row's time.
    """

    stamps: Stamps | None = None
    utc: bool = False
    standard: bool = False
    site_h: float | None = None
    longitude: float | None = None
    late_h: float = 0.0


def local_times(column: Column, times: Times, clock: Clock, settings: SeriesSource) -> tuple[Times, Reading]:
    """Times without jumps, on the site's clock as it stood at the earliest row, and how they were made."""
    if not times.dated:
        return times, Reading()
    steps: tuple[str, ...] = ()
    if pieced := _in_one_year(times, settings):
        times, clock = pieced, replace(clock, standard=True)
        steps = (
            "Its months are of different years, or it skips 29 February, so it is read as a typical year.",
        )
    if clock.late_h:
        times = replace(times, seconds=times.seconds + round(clock.late_h * HOUR_S))
        steps += (f"The file's irradiance time offset puts its times {60 * clock.late_h:.3g} min later.",)
    if times.offset_s is not None or clock.utc:
        times, reading = _from_utc(column, times, clock, settings)
        return times, replace(reading, steps=steps + reading.steps)
    if not clock.standard:
        ending = (settings.stamps or clock.stamps) == "end"
        times = replace(times, seconds=_without_clock_changes(column, times, ending, settings.timezone))
    return times, Reading(steps=steps)


def on_the_wall_clock(dates: Column, ends_s: Floats, settings: SeriesSource) -> Floats:
    """The ends of numbered intervals as clock times, where a day counts straight on to 23 or 25 hours."""
    if settings.timezone is None:
        if ends_s.max() > DAY_S:
            raise dates.error(int(ends_s.argmax()), f"has over 24 hours, as when clocks go back: {_SET_ZONE}")
        return ends_s
    days, zone, ends_s = written_times(dates, settings), zone_named(settings.timezone), ends_s.copy()
    for day, rows in pd.Series(ends_s).groupby(_moments(days, days.seconds)).indices.items():
        start, end = (each.replace(tzinfo=zone) for each in (day, day + timedelta(1)))
        length_s = (end - start).total_seconds()
        starts_s = np.arange(len(rows)) * length_s / len(rows)
        if length_s != DAY_S and np.array_equal(ends_s[rows], starts_s + length_s / len(rows)):
            starts = (start + pd.to_timedelta(starts_s, unit="s")).tz_localize(None)
            ends_s[rows] = (starts - day).total_seconds() + length_s / len(rows)
    return ends_s


def _moments(times: Times, seconds: Floats) -> pd.DatetimeIndex:
    return pd.Timestamp(times.origin) + pd.to_timedelta(seconds, unit="s")


def _in_one_year(times: Times, settings: SeriesSource) -> Times | None:
    """The times without their years, if that closes every jump of a day or more."""
    steps_s = np.diff(times.seconds)
    usual_s = float(np.median(steps_s))
    jumps = np.abs(steps_s - usual_s) >= DAY_S
    interpolated = 0 < steps_s.min() <= steps_s.max() <= usual_s + (settings.max_gap_s or 0)
    if (
        not jumps.any()
        or interpolated
        or not 0 < usual_s < DAY_S
        or np.ptp(times.seconds) > 200 * 365 * DAY_S
    ):
        return None
    moments = _moments(times, times.seconds)
    into_month_s = (moments.day - 1) * DAY_S + (moments - moments.normalize()).total_seconds()
    for year in TYPICAL_YEAR, TYPICAL_YEAR + 1:  # The second is a leap year.
        months_s = DAY_S * np.cumsum([0, *pd.date_range(str(year), periods=12, freq="MS").days_in_month])
        seconds = months_s[moments.month - 1] + into_month_s.to_numpy()
        closed_s = np.diff(seconds) % months_s[-1]
        if np.allclose(closed_s, np.where(jumps, usual_s, steps_s), rtol=0, atol=1e-3):
            seconds = seconds[0] + np.append(0, np.cumsum(closed_s))
            return replace(times, seconds=seconds, origin=datetime(year, 1, 1))
    return None


def _from_utc(column: Column, times: Times, clock: Clock, settings: SeriesSource) -> tuple[Times, Reading]:
    assert times.origin is not None
    utc_s = times.seconds - (0 if times.offset_s is None else times.offset_s)
    first = int(utc_s.argmin())
    if settings.timezone:
        moment = (times.origin + timedelta(seconds=utc_s[first])).replace(tzinfo=UTC)
        offset = moment.astimezone(zone_named(settings.timezone)).utcoffset() or timedelta()
        ahead_s, why = offset.total_seconds(), f"as in {settings.timezone} at the first row"
    elif times.offset_s is not None and times.offset_s.any() and not times.utc:
        ahead_s, why = times.offset_s[first], "as at the first row"
    elif clock.site_h is not None:
        ahead_s, why = clock.site_h * HOUR_S, "the site's time in the file"
    elif clock.longitude is not None:
        ahead_s = round(clock.longitude / 15) * HOUR_S
        why = f"judged from longitude {clock.longitude:g}; timezone overrides it"
    elif settings.first_time:
        return replace(times, seconds=utc_s), Reading()
    elif times.utc:
        raise column.error(0, f"is in UTC, but the sun keeps local time: {_SET_ZONE}")
    else:
        doubt = f'{column.file} is in UTC, which is taken for local time: {_SET_ZONE}, or "UTC" if it is.'
        return replace(times, seconds=utc_s), Reading(doubts=(doubt,))
    step = f"Times are put in UTC{ahead_s / HOUR_S:+g}, {why}."
    return replace(times, seconds=utc_s + ahead_s), Reading(steps=(step,))


def _without_clock_changes(column: Column, times: Times, ending: bool, timezone: str | None) -> Floats:
    """Undo daylight saving in local times. With no zone given, what looks like a clock change is refused."""
    assert times.origin is not None
    steps_s = np.diff(times.seconds)
    usual_s = float(np.median(steps_s))
    if timezone is None:
        for row in map(int, np.flatnonzero(np.abs(np.abs(steps_s - usual_s) - HOUR_S) < 0.01) + 1):
            moment = times.origin + timedelta(seconds=times.seconds[row])
            if moment.hour <= 4 and moment.weekday() >= 4 and moment.month in (3, 4, 9, 10, 11):
                raise column.error(
                    row,
                    'looks like a clock change: set timezone, such as "Europe/Berlin" or "America/Chicago", '
                    'or "UTC" if the clock never changes',
                )
        return times.seconds
    # The interval that ends as the clocks change is labelled by the new clock in some files, and by the old
    # one in others. The right reading leaves the steps most even.
    zone, direction = zone_named(timezone), 1 if usual_s >= 0 else -1
    local_s = times.seconds[::direction]
    offsets_s = [_offsets_s(times, local_s - early_s, zone) for early_s in (0, abs(usual_s))[: 1 + ending]]
    offset_s = min(offsets_s, key=lambda each: np.sum(np.diff(local_s - each) != abs(usual_s)))[::direction]
    if np.isnan(offset_s).any():
        raise column.error(
            int(np.isnan(offset_s).argmax()),
            f'is skipped by the clocks of {zone}: set timezone = "UTC" for standard time',
        )
    return times.seconds - offset_s + offset_s[times.seconds.argmin()]


def _offsets_s(times: Times, local_s: Floats, zone: ZoneInfo) -> Floats:
    """Offsets from UTC of rising local times; NaN for those that the clocks skip."""
    moments = _moments(times, local_s)
    first_pass = local_s > np.append(-np.inf, np.maximum.accumulate(local_s)[:-1])
    placed = moments.tz_localize(zone, ambiguous=first_pass, nonexistent="NaT")
    return (moments - placed.tz_convert(None)).total_seconds().to_numpy()
