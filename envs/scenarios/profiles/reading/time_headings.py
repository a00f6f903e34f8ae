"""The headings that columns of times have, as patterns in any letter case."""

import re

from feedergym.envs.scenarios.profiles.reading.csv_cells import Column
from feedergym.envs.scenarios.profiles.reading.csv_times import HOUR_HEADING, time_unit_s

_TIME_HEADING = re.compile(
    r"(t|dat(e|um)|(date.?)?time(stamp)?|zeit|epoch|unix)(\W*[(\[].*|[ _]\w{1,3})?$", re.IGNORECASE
)
_COUNTER_HEADING = re.compile(r"(|index|row|step|id|n|no\.?|nr\.?|unnamed: 0)", re.IGNORECASE)
PARTS = {
    "year": r"year|yr|yyyy|jahr|année|año",
    "month": r"month|mo|mon|monat|mois|mes",
    "day": r"day|dy|dd|tag|jour|d[ií]a",
    "day of year": r"doy|(julian[ _]?)?day([ _]of[ _]year)?",
    "date": r"date|datum|day",
    "hour": HOUR_HEADING,
    "minute": r"minutes?|min|mn",
    "second": r"seconds?|sec",
    "period": r"(settlement|trading)?[ _]?(period|interval)([ _]?(no\.?|number))?",
    "digits": r"(?!.*[ _(\[](m?s|sec|min)\b).*(time|zeit|hhmm).*|[ecmpl]st|utc|gmt",
}
ENDING = r"(.*[\W_])?he([\W_].*)?|(.*[\W_]|hour|interval|period|.*time)?end(e|ing|time)?([\W_].*)?"
STARTING = r"(.*[\W_]|hour|interval|period|.*time)?(start(ing)?|begin(ning)?)(time)?([\W_].*)?"
UTC = r"(.*[\W_])?(utc|gmt)(?! ?[+-]|.offset)([\W_].*)?"
LOCAL = r"(.*[\W_])?(local|lst).*"


def is_headed_as_time(column: Column) -> bool:
    return any(time_unit_s(heading) or _TIME_HEADING.match(heading) for heading in column.headings)


def is_counter(column: Column) -> bool:
    return bool(_COUNTER_HEADING.fullmatch(column.heading)) and any(
        all(cell == str(n) for n, cell in enumerate(column.cells, first)) for first in (0, 1)
    )


def is_part_of_time(column: Column) -> bool:
    return is_headed_as_time(column) or any(map(column.is_headed, PARTS.values()))
