"""Time zones, by their full names and by the abbreviations that follow a time."""

from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.clock import HOUR_S, TYPICAL_YEAR

ABBREVIATION = r"(?-i:[A-Z]{1,4}T|MES?Z|MSK)"
_STANDARD_H = {
    **{"HST": -10, "AKST AKDT": -9, "PST PDT": -8, "MST MDT": -7, "CST CDT": -6, "EST EDT": -5},
    **{"AST ADT": -4, "NST NDT": -3.5, "GMT BST": 0, "WET WEST": 0, "CET CEST": 1, "MEZ MESZ": 1},
    **{"EET EEST": 2, "SAST": 2, "MSK": 3, "IST": 5.5, "AWST": 8, "JST": 9, "KST": 9},
    **{"ACST ACDT": 9.5, "AEST AEDT": 10, "NZST NZDT": 12},
}
"""Hours by which standard time is ahead of UTC. A second name is that of summer time."""


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f'unknown timezone "{name}": give a name such as "Europe/Berlin"') from None


@cache
def abbreviated_offsets_s(timezone: str | None) -> dict[str, float]:
    """Offsets from UTC by abbreviation. The site's own come first, since China has a CST too."""
    offsets_s = {
        name: (hours + summer) * HOUR_S
        for names, hours in _STANDARD_H.items()
        for summer, name in enumerate(names.split())
    }
    for month in (1, 7) if timezone else ():
        moment = datetime(TYPICAL_YEAR, month, 1, tzinfo=zone_named(str(timezone)))
        offsets_s[str(moment.tzname())] = (moment.utcoffset() or timedelta()).total_seconds()
    return offsets_s
