"""Tables with a row for each meter and time, taken apart into a table for each meter."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import combinations

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column
from feedergym.envs.scenarios.profiles.reading.table import Table
from feedergym.envs.scenarios.profiles.reading.time_headings import is_part_of_time
from feedergym.envs.scenarios.profiles.reading.value_columns import simple

_IDENTIFIER = (
    r"(meter|customer|account|site|house(hold)?|building|channel|register|zähler)"
    r"[ _]?(name|number|no\.?|nr\.?|#)?|(load[ _]?)?name|mpan|mprn|nmi|.*[\W_]id|\w{0,9}id(?<!grid)"
)
_POWER = r"(.*[\W_])?([km]wh?|power|load|demand|usage|consumption|energy|value)([\W_].*)?"
_MOST_LABELS = 8


def by_meter(table: Table) -> dict[str, Table]:
    """Each meter's rows. Empty unless times repeat, and a column or two of names tell the repeats apart."""
    dates = table.of_kind("date")
    clocks = table.of_kind("clock") + [column for column in dates if ":" in column.cells[0]]
    timing = [*dates[:1], *clocks[:1], *filter(is_part_of_time, table.of_kind("number", "text"))]
    labels = [column for column in table.of_kind("text") if dates or column.is_headed(_IDENTIFIER)]
    labels += [c for c in table.of_kind("number") if c.is_headed(_IDENTIFIER) and c.cells[0].isalnum()]
    labels = [column for column in labels if column not in timing and len(set(column.cells)) > 1]
    if not (timing and labels) or 5 * (repeats := _repeats(timing)) < len(labels[0].cells):
        return {}
    labels = sorted(labels, key=lambda column: not column.is_headed(_IDENTIFIER))[:_MOST_LABELS]
    for naming in *combinations(labels, 1), *combinations(labels, 2):
        if 10 * _repeats([*timing, *naming]) <= repeats:  # Clock changes and double entries leave a few.
            return _split(table, list(naming))
    return {}


def chosen_meter(meters: dict[str, Table], column: str | int | None, advice: str) -> tuple[str, str | None]:
    """The meter whose name `column` begins with, and the heading that follows it, if any."""
    wanted = simple(str(column))
    for name in sorted(meters, key=len, reverse=True):
        if f"{wanted} ".startswith(f"{simple(name)} "):
            return name, wanted.removeprefix(simple(name)).strip() or None
    names = ", ".join(map(repr, list(meters)[:20])) + (", ..." if len(meters) > 20 else "")
    raise InputError(
        f"{next(iter(meters.values())).columns[0].file} has rows for {len(meters):,} meters"
        + (f", and none is {column!r}" if column else "")
        + f": set column to one of {names}{advice}"
    )


def power_column(columns: list[Column], meter: str, of_loads: bool, unit: str | None) -> Column:
    """The only one of a meter's columns of values, or the only one headed by `unit` or as power."""
    columns = [column for column in columns if not column.is_headed(_IDENTIFIER)] or columns
    for pattern in ".*", rf"(.*[\W_])?{unit}([\W_].*)?", _POWER:
        if len(found := [c for c in columns if re.fullmatch(pattern, c.heading, re.IGNORECASE)]) == 1:
            return found[0]
    fix = (
        "keep one" if of_loads else f'set column to a meter and a heading, as "{meter} {columns[0].heading}"'
    )
    headings = ", ".join(column.heading for column in columns[:20])
    raise InputError(f"{columns[0].file} has {len(columns)} columns of values a meter ({headings}): {fix}")


def _repeats(columns: list[Column]) -> int:
    return len(columns[0].cells) - len(set(zip(*(column.cells for column in columns), strict=True)))


def _split(table: Table, naming: list[Column]) -> dict[str, Table]:
    rows = defaultdict(list)
    for row, names in enumerate(zip(*(column.cells for column in naming), strict=True)):
        rows[" ".join(names)].append(row)
    kept = [pair for pair in zip(table.columns, table.kinds, strict=True) if pair[0] not in naming]
    tables = {}
    for name, own in rows.items():
        lines = [naming[0].lines[row] for row in own]
        if not name.strip():
            raise naming[0].error(own[0], "names no meter: give the row one, or delete it")
        if len(own) < 2:
            raise naming[0].error(own[0], "is a meter with a single row: delete it, or correct its name")
        columns = [replace(c, cells=[c.cells[row] for row in own], lines=lines) for c, _ in kept]
        tables[name] = Table(columns, [kind for _, kind in kept])
    return tables
