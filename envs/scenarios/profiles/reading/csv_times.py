"""The time of each row of a CSV file, from timestamps, dates, clock times or numbers."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column
from feedergym.envs.scenarios.profiles.reading.source import SeriesSource

CLOCK = re.compile(
    r"(?:^|(?<=[\sT_]))(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.? ?m\.?)?"
    r"\s*(z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS = 25569
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_UNITS_S = {
    r"ms|milliseconds?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": HOUR_S,
    r"days?": DAY_S,
}


@dataclass(frozen=True)
class Times:
    """Seconds of each row on a scale without clock changes, and the local time at which that scale is 0.

    Attributes:
        origin: None if the times are only elapsed ones.
        dated: Whether the date of `origin` means anything.
    """

    seconds: Floats
    origin: datetime | None = None
    dated: bool = False


def date_fields(text: str) -> tuple[tuple[int, ...], tuple[str, ...]] | None:
    """The three numbers of a date and the orders in which they might stand, or None if it is no date."""
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |[,t_ ]+$", "", text.lower())
    if match := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return tuple(map(int, match.groups())), ("ymd",)
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) != 3 or ":" in text or any(part.isdigit() and len(part) > 4 for part in parts):
        return None
    named = [k for k, part in enumerate(parts) if not part.isdigit()]
    if named not in ([], [0], [1]) or (named and parts[named[0]][:3] not in _MONTHS):
        return None
    if not named and not re.fullmatch(r"\d+([./年-]) ?\d\d?(\1|月) ?\d+[.日]?", text):
        return None
    fields = tuple(int(part) if part.isdigit() else _MONTHS.index(part[:3]) + 1 for part in parts)
    if named == [0]:
        return fields, ("mdy",)
    if len(parts[0]) == 4 and parts[0].isdigit():
        return fields, ("ymd",)
    if named or "." in text:
        return fields, ("dmy",)
    return fields, ("dmy", "mdy") if len(parts[2]) == 4 else ("dmy", "mdy", "ymd")


def serial_date(text: str) -> str:
    """A spreadsheet's five-digit day number as an ISO date. Other text stays as it is."""
    if not re.fullmatch(r"\d{5}", text):
        return text
    return (_EPOCH + timedelta(int(text) - _SPREADSHEET_EPOCH_DAYS)).date().isoformat()


def written_times(column: Column, settings: SeriesSource) -> Times:
    """Times from cells that hold a date, a clock time or both."""
    clock_s, offset_s = np.zeros(len(column.cells)), np.full(len(column.cells), np.nan)
    dates = []
    for row, cell in enumerate(column.cells):
        match = CLOCK.search(cell)
        dates.append(cell[: match.start()].strip() if match else cell)
        if not match:
            if not cell:
                raise column.error(row, "is not a time: give the row one, or delete it")
            continue
        hour, minute, second, half, utc, sign, offset_h, offset_min = match.groups("")
        seconds = float(second.replace(",", ".") or 0)
        if int(minute) > 59 or seconds >= 61 or int(hour) > (12 if half else 24 if dates[-1] else 999):
            raise column.error(row, "is not a time of day: write it as 13:05:00")
        hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
        clock_s[row] = hours * HOUR_S + int(minute) * 60 + seconds
        if sign:
            offset_s[row] = int(sign + "1") * (int(offset_h) * HOUR_S + int(offset_min or 0) * 60)
        elif utc:
            _require_zone(column, settings)
            offset_s[row] = 0
    if not any(dates):
        steps_s = np.diff(clock_s, prepend=clock_s[0])
        return Times(clock_s + DAY_S * np.cumsum(steps_s < -DAY_S / 2), _EPOCH)

    days = _days(column, dates, settings.date_order)
    origin = _EPOCH + timedelta(days[0])
    local_s = (days - days[0]) * DAY_S + clock_s
    if np.isnan(offset_s).all():
        return _without_clock_changes(column, local_s, origin, settings)
    if np.isnan(offset_s).any():
        raise column.error(
            int(np.isnan(offset_s).argmax()), "lacks the UTC offset that other rows have: add it"
        )
    return _from_utc(local_s - offset_s, origin, offset_s, settings)


def time_unit_s(heading: str) -> float | None:
    """Seconds in the unit of time that a heading names, if it names one and nothing else."""
    words = re.findall(r"[^\W\d_]+", heading.lower())
    words = [
        word for word in words if word not in ("t", "time", "timestamp", "elapsed", "in", "unix", "epoch")
    ]
    units = (s for names, s in _UNITS_S.items() if words and all(re.fullmatch(names, word) for word in words))
    return HOUR_S if words == ["hour", "of", "day"] else next(units, None)


def counted_times(column: Column, counts: Floats, settings: SeriesSource) -> Times:
    """Times from a column of numbers: elapsed time, hour of day, Unix time or a spreadsheet's day numbers."""
    if np.isnan(counts).any():
        raise column.error(int(np.isnan(counts).argmax()), "is not a time: give the row one, or delete it")
    unit_s, step = time_unit_s(column.heading), abs(float(np.median(np.diff(counts))))
    if counts.min() > 3e8 and unit_s in (None, 1.0, 1e-3) and counts.max() < 5e12:
        _require_zone(column, settings)
        return _from_utc(counts / (1000 if counts.min() > 3e11 else 1), _EPOCH, 0 * counts, settings)
    if unit_s is None and 20000 < counts.min() < 80000 and step < 0.05:
        local_s = np.round((counts - _SPREADSHEET_EPOCH_DAYS) * DAY_S)
        return _without_clock_changes(column, local_s, _EPOCH, settings)
    if unit_s == HOUR_S:
        days = np.cumsum(np.diff(counts, prepend=counts[0]) < -12)
        return Times(np.round(counts * HOUR_S) + days * DAY_S, _EPOCH)
    if unit_s is None and settings.interval_s and step > 0:
        unit_s = settings.interval_s / step
    if unit_s is None and counts.max() <= 24:
        raise column.error(1, "may be in seconds, hours or days: head the column time_s, or set interval_s")
    return Times(counts * (unit_s or 1.0))


def _days(column: Column, dates: list[str], order: str | None) -> Floats:
    """Days since 1970. Of several possible orders, only one in which no day is skipped is accepted."""
    readings: dict[str, dict[str, int]] = {name: {} for name in ([order] if order else ["dmy", "mdy", "ymd"])}
    for text in dict.fromkeys(dates):
        fields, possible = date_fields(text) or ((), ())
        if order and possible == ("dmy",) and re.fullmatch(r"[\d. ]+", text):
            possible = (order,)  # Dotted dates are day first, unless the user says otherwise.
        for name in list(readings):
            try:
                parts = dict(zip(possible[0] if len(possible) == 1 else name, fields, strict=True))
                year = parts["y"] + (0 if parts["y"] > 99 else 2000 if parts["y"] < 70 else 1900)
                if len(possible) > 1 and name not in possible:
                    raise ValueError
                readings[name][text] = (date(year, parts["m"], parts["d"]) - _EPOCH.date()).days
            except ValueError:
                del readings[name]
        if not readings:
            raise column.error(
                dates.index(text), "is not a date and time: write 2024-06-01 13:05 or set date_order"
            )
    distinct = {tuple(reading.values()): reading for reading in readings.values()}
    if len(distinct) > 1:
        distinct = {days: reading for days, reading in distinct.items() if np.all(np.abs(np.diff(days)) <= 1)}
    if len(distinct) != 1:
        raise column.error(
            0, f"may be read in more than one order: set date_order to {' or '.join(readings)}"
        )
    (reading,) = distinct.values()
    return np.array([reading[text] for text in dates], dtype=np.float64)


def _without_clock_changes(
    column: Column, local_s: Floats, origin: datetime, settings: SeriesSource
) -> Times:
    """Undo daylight saving in local times. With no zone given, what looks like a clock change is refused."""
    steps_s = np.diff(local_s)
    usual_s = float(np.median(steps_s))
    if settings.timezone is None:
        for row in map(int, np.flatnonzero(np.abs(np.abs(steps_s - usual_s) - HOUR_S) < 0.01) + 1):
            moment = origin + timedelta(seconds=local_s[row])
            if moment.hour <= 4 and moment.weekday() >= 4 and moment.month in (3, 4, 9, 10, 11):
                raise column.error(
                    row,
                    'looks like a clock change: set timezone, such as "Europe/Berlin" or "America/Chicago", '
                    'or "UTC" if the clock never changes',
                )
        return Times(local_s, origin, True)
    zone, offset_s = _zone(settings.timezone), np.zeros(len(local_s))
    latest_s, fold = -np.inf, 0
    for row in range(len(local_s))[:: 1 if usual_s >= 0 else -1]:
        moment = origin + timedelta(seconds=local_s[row])
        before, after = (_offset_s(moment.replace(tzinfo=zone, fold=k)) for k in (0, 1))
        if before < after:
            raise column.error(
                row, f'is skipped by the clocks of {zone}: set timezone = "UTC" for standard time'
            )
        fold = int(before > after and (fold or local_s[row] <= latest_s))
        offset_s[row], latest_s = after if fold else before, local_s[row]
    return Times(local_s - offset_s + offset_s[local_s.argmin()], origin, True)


def _from_utc(utc_s: Floats, origin: datetime, offset_s: Floats, settings: SeriesSource) -> Times:
    """Times on the local clock as it stood at the earliest row."""
    first = int(utc_s.argmin())
    shift_s = offset_s[first]
    if settings.timezone:
        moment = (origin + timedelta(seconds=utc_s[first])).replace(tzinfo=UTC)
        shift_s = _offset_s(moment.astimezone(_zone(settings.timezone)))
    return Times(utc_s + shift_s, origin, True)


def _require_zone(column: Column, settings: SeriesSource) -> None:
    if not (settings.timezone or settings.first_time):
        raise column.error(
            0, 'is in UTC, but the sun keeps local time: set timezone, such as "America/Chicago"'
        )


def _offset_s(moment: datetime) -> float:
    return (moment.utcoffset() or timedelta()).total_seconds()


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f'unknown timezone "{name}": give a name such as "Europe/Berlin"') from None
