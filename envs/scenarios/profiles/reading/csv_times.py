"""The time of each row as its file states it, in timestamps, dates, clock times or numbers."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S, TYPICAL_YEAR
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column
from feedergym.envs.scenarios.profiles.reading.source import SeriesSource
from feedergym.envs.scenarios.profiles.reading.zones import ABBREVIATION, abbreviated_offsets_s

CLOCK = re.compile(
    r"(?:^|(?<=[\sT_]))(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.? ?m\.?)?"
    rf"\s*(z|utc|gmt)?(?:([+-])(\d\d?):?(\d\d)?)?(?: dst| ?\(?({ABBREVIATION})\)?)?$",
    re.IGNORECASE,
)
COMPACT = re.compile(
    r"((?:19|20)\d\d)-?(0[1-9]|1[0-2])-?(0[1-9]|[12]\d|3[01])([:T _]?)"
    r"([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?(Z?)"
)
"""A timestamp without colons in its time, such as ``20240601:1310`` or ``202406011310``."""
HOUR_ENDING = re.compile(r"(.*[ ,])?HE[ _]?(\d\d?)[*x]?", re.IGNORECASE)
"""An hour by its end, such as ``HE01``. A mark may follow the hour that a clock change repeats."""
_YEARLESS = re.compile(r"(\d\d?/\d\d?|[a-z]{3} \d\d?),? +(\d\d?:.*)", re.IGNORECASE)
_RANGE = re.compile(r"(.*?\d:\d\d(?::\d\d)?(?: ?[ap]m)?)(?: ?[-–] | ?– ?| to ).*\d:\d\d.*", re.IGNORECASE)
_WHOLE_HOUR = re.compile(r"(\d\d?/\d\d?/\d{4} \d\d?|(?:.* )?\d\d?(?= ?[ap]m))\*?( ?[ap]m)?", re.IGNORECASE)
_YEAR_LAST = re.compile(r"([a-z]{3} [a-z]{3} +\d\d?) (\d\d:\d\d:\d\d(?: \w+)?) (\d{4})", re.IGNORECASE)
HOUR_HEADING = (
    r"((opr|delivery)[ _]?)?(he|hh|hr|hour|stunde|heure|hora)"
    r"([ _]?(of[ _]day|end(ing)?|beginning|start(ing)?|number))?( \(\w+\))?"
)
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS = 25569
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_UNITS_S = {
    r"ms|milliseconds?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": HOUR_S,
    r"days?": DAY_S,
}


@dataclass(frozen=True)
class Times:
    """The time of each row, in seconds from `origin` on the file's own clock.

    Attributes:
        origin: None if the times are only elapsed ones.
        dated: Whether the date of `origin` means anything.
        offset_s: Each row's offset from UTC, if the cells state one.
        utc: Whether the cells say that they are in UTC.
        from_one: Whether days run up to 24:00 and have no 00:00, as when times mark the ends of intervals.
    """

    seconds: Floats
    origin: datetime | None = None
    dated: bool = False
    offset_s: Floats | None = None
    utc: bool = False
    from_one: bool = False


def interval_start(text: str) -> str:
    """The start of a range such as ``13:00 - 13:15``. Other text stays as it is."""
    return match[1] if text.count(":") > 1 and (match := _RANGE.fullmatch(text)) else text


def spelt_out(text: str, bare: bool = False) -> str:
    """A timestamp that lacks its colons or its year, with them. Other text stays as it is.

    Args:
        bare: Whether a run of digits is a timestamp too, rather than a number.
    """
    if (match := COMPACT.fullmatch(text)) and (bare or match[4]):
        year, month, day, _, hour, minute, second, utc = match.groups("00")
        return f"{year}-{month}-{day} {hour}:{minute}:{second}{utc}"
    if match := HOUR_ENDING.fullmatch(text):
        return f"{match[1] or ''}{match[2]}:00"
    if match := _WHOLE_HOUR.fullmatch(text):
        return f"{match[1]}:00{match[2] or ''}"
    if match := _YEAR_LAST.fullmatch(text):
        return f"{match[1]} {match[3]} {match[2]}"
    if match := _YEARLESS.fullmatch(text):
        return f"{match[1]}{'/' if '/' in match[1] else ' '}{TYPICAL_YEAR} {match[2]}"
    return text


def date_fields(text: str) -> tuple[tuple[int, ...], tuple[str, ...]] | None:
    """The three numbers of a date and the orders in which they might stand, or None if it is no date."""
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |[,t_ ]+$", "", text.lower())
    if match := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return tuple(map(int, match.groups())), ("ymd",)
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) != 3 or ":" in text or any(part.isdigit() and len(part) > 4 for part in parts):
        return None
    named = [k for k, part in enumerate(parts) if not part.isdigit()]
    if named not in ([], [0], [1]) or (named and parts[named[0]][:3] not in MONTHS):
        return None
    if not named and not re.fullmatch(r"\d+([./年-]) ?\d\d?(\1|月) ?\d+[.日]?", text):
        return None
    fields = tuple(int(part) if part.isdigit() else MONTHS.index(part[:3]) + 1 for part in parts)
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
    dates, in_utc, named_s = [], False, abbreviated_offsets_s(settings.timezone)
    for row, cell in enumerate(column.cells):
        match = CLOCK.search(cell)
        dates.append(cell[: match.start()].strip() if match else cell)
        if not match:
            if not cell:
                raise column.error(row, "is not a time: give the row one, or delete it")
            continue
        hour, minute, second, half, utc, sign, offset_h, offset_min, zone = match.groups("")
        seconds = float(second.replace(",", ".") or 0)
        if int(minute) > 59 or seconds >= 61 or int(hour) > (12 if half else 24 if dates[-1] else 999):
            raise column.error(row, "is not a time of day: write it as 13:05:00")
        hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
        clock_s[row] = hours * HOUR_S + int(minute) * 60 + seconds
        if sign:
            offset_s[row] = int(sign + "1") * (int(offset_h) * HOUR_S + int(offset_min or 0) * 60)
        elif utc:
            offset_s[row], in_utc = 0, True
        elif zone in named_s:  # Any other, such as ET, is the local time whatever the season.
            offset_s[row] = named_s[zone]
    if all(dates) and np.median(np.diff(clock_s)) > 0:
        # Some files end each date with 00:00, and mean 24:00.
        same_date = np.array(dates[1:]) == np.array(dates[:-1])
        clock_s[1:][same_date & (clock_s[1:] == 0) & (clock_s[:-1] >= DAY_S / 2)] = DAY_S
    from_one = clock_s.max() == DAY_S and clock_s.min() > 0
    if not any(dates):
        steps_s = np.diff(clock_s, prepend=clock_s[0])
        return Times(clock_s + DAY_S * np.cumsum(steps_s < -DAY_S / 2), _EPOCH, from_one=from_one)

    days = _days(column, dates, settings.date_order)
    origin = _EPOCH + timedelta(days[0])
    local_s = (days - days[0]) * DAY_S + clock_s
    if np.isnan(offset_s).all():
        return Times(local_s, origin, True, from_one=from_one)
    if np.isnan(offset_s).any():
        raise column.error(
            int(np.isnan(offset_s).argmax()), "lacks the UTC offset that other rows have: add it"
        )
    return Times(local_s, origin, True, offset_s, in_utc and not offset_s.any(), from_one)


def time_unit_s(heading: str) -> float | None:
    """Seconds in the unit of time that a heading names, if it names one and nothing else."""
    words = re.findall(r"[^\W\d_]+", heading.lower())
    words = [
        word for word in words if word not in ("t", "time", "timestamp", "elapsed", "in", "unix", "epoch")
    ]
    units = (s for names, s in _UNITS_S.items() if words and all(re.fullmatch(names, word) for word in words))
    return HOUR_S if re.fullmatch(HOUR_HEADING, heading, re.IGNORECASE) else next(units, None)


def counted_times(column: Column, counts: Floats, settings: SeriesSource) -> Times:
    """Times from a column of numbers: elapsed time, hour of day, Unix time or a spreadsheet's day numbers."""
    if np.isnan(counts).any():
        raise column.error(int(np.isnan(counts).argmax()), "is not a time: give the row one, or delete it")
    unit_s, step = time_unit_s(column.heading), abs(float(np.median(np.diff(counts))))
    if counts.min() > 3e8 and unit_s in (None, 1.0, 1e-3) and counts.max() < 5e12:
        return Times(counts / (1000 if counts.min() > 3e11 else 1), _EPOCH, True, 0 * counts, utc=True)
    if unit_s is None and 20000 < counts.min() < 80000 and step < 0.05:
        local_s = np.round((counts - _SPREADSHEET_EPOCH_DAYS) * DAY_S)
        return Times(local_s, _EPOCH, True)
    if unit_s == HOUR_S:
        days = np.cumsum(np.diff(counts, prepend=counts[0]) < -12)
        from_one = counts.max() % 24 == 0 and 0 < counts.min() < step + 1e-6
        return Times(np.round(counts * HOUR_S) + days * DAY_S, _EPOCH, from_one=from_one)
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
