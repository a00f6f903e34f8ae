"""Times of day."""

from datetime import date, datetime, time

from feedergym.envs.errors import InputError

HOUR_S = 3600.0
DAY_S = 86400.0
TYPICAL_YEAR = 2023
"""The year of a series that belongs to none: any without a leap day."""


def parse_first_time(text: str | None) -> tuple[float | None, date | None]:
    """Seconds since midnight and date, as far as an ISO 8601 time or timestamp gives them."""
    if text is None:
        return None, None
    try:
        if "-" in text:
            moment = datetime.fromisoformat(text)
            clock, day = moment.time(), moment.date()
        else:
            clock, day = time.fromisoformat(text.zfill(5)), None
    except ValueError:
        raise InputError(f'first_time "{text}" is not a time: write 06:00 or 2024-06-01T06:00') from None
    return clock.hour * HOUR_S + clock.minute * 60 + clock.second + clock.microsecond / 1e6, day
