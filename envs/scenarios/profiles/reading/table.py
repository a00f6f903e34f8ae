"""The table in a file: where it begins and ends, its headings, and what its columns hold."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading.csv_cells import MISSING, NUMBER, Column, Rows, numbers
from feedergym.envs.scenarios.profiles.reading.csv_times import CLOCK, date_fields, interval_start, spelt_out

_MOST_TITLES = 200
_COMPARED = 10
"""So many columns are enough to tell headings from values."""
_BROKEN = re.compile(r"#\S+|[+-]?inf(inity)?|\w+ \d+[.,]\d+", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|max|min|source|note|end)", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Columns, and the kind of cell that each mostly holds: ``date``, ``clock``, ``number`` or ``text``."""

    columns: list[Column]
    kinds: list[str]

    def of_kind(self, *kinds: str) -> list[Column]:
        return [column for column, kind in zip(self.columns, self.kinds, strict=True) if kind in kinds]


def find_table(rows: Rows, file: str, headed: bool) -> Table:
    """The table among a file's titles, notes and totals.

    Args:
        headed: Whether there must be a row of headings, even if they are numbers.
    """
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
        if kinds[key] == "number" and list(map(_kind, rows[line][key : key + 2])) == ["clock"] * 2:
            return False  # The headings over a row for each day.
        label = key > 0 and kinds[0] != "text" and _kind(rows[line][0]) == "text"
        return not label and (
            bool(_BROKEN.fullmatch(text))
            or _kind(text) == kinds[key]
            or bool(re.fullmatch(r"[\d\W]+\w?[\d\W]*", text))
        )

    def is_title(n: int) -> bool:
        alone = len(used) > 1 and sum(map(bool, rows[lines[n]])) == 1
        return not is_data(lines[n]) or (alone and not all(map(is_data, lines[n : n + 4])))

    def fits(line: int) -> bool:
        alike = [k for k in used if _kind(cell(line, k)) == kinds[k]]
        return key in alike and 2 * len(alike) > len(used)

    def is_heading(line: int) -> bool:
        if len(used) > 1 and kinds[key] != "number" and not cell(line, key):  # Over an unnamed index.
            return all(cell(line, k) for k in used if k != key)
        return len(used) > 1 and not is_data(line) and 2 * sum(bool(cell(line, k)) for k in used) > len(used)

    # Notes above the headings may hold numbers, but not in the pattern of the table's rows.
    body = next((n for n, line in enumerate(lines[:_MOST_TITLES]) if fits(line)), 0)
    start = max((n + 1 for n in range(body) if is_heading(lines[n])), default=0)
    first = next((n for n in range(start, len(lines)) if not is_title(n)), 0)
    if headed and not any(is_heading(line) or len(used) == 1 for line in lines[:first]):
        first += 1
    heading_lines = [line for line in lines[:first] if 2 * sum(bool(cell(line, k)) for k in used) > len(used)]
    heading_lines = (heading_lines or lines[:first])[-1 if len(used) == 1 else -2 :]
    if len(heading_lines) == 2 and "date" in map(_kind, rows[heading_lines[0]]):  # Such as "End, 2024-06-30".
        del heading_lines[0]
    repeated = [rows[line] for line in heading_lines if not fits(line)]
    lines = [line for line in lines[first:] if rows[line] not in repeated]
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
    return Table(columns, [kinds[k] for k in used])


def _kind(cell: str) -> str:
    if cell.lower() in MISSING:
        return ""
    cell = spelt_out(interval_start(cell))
    if match := CLOCK.search(cell):
        return "clock" if not match.start() else "date" if date_fields(cell[: match.start()]) else "text"
    return "date" if date_fields(cell) else "number" if NUMBER.fullmatch(cell) else "text"


def starts_with_meter_numbers(table: Table) -> bool | None:
    """Whether the first row of a table of bare numbers is its headings; None if it may be.

    It is if each cell is a whole number far above the rest of its column. It may be if only one is, if they
    are the only whole numbers, or if they count up from 100 or more.
    """
    columns = table.columns[:_COMPARED]
    if all(column.headings for column in columns) or set(table.kinds) != {"number"}:
        return False
    try:
        firsts = np.array([numbers(replace(c, cells=c.cells[:1]), None, ",")[0] for c in columns])
        if len(set(firsts)) < len(firsts) or not np.all((firsts > 0) & (firsts % 1 == 0)):
            return False
        below = np.nan_to_num([numbers(column, None, ",")[1:] for column in columns])
    except InputError:  # It is raised again if the column is read.
        return False
    highest, several = np.abs(below).max(axis=1), len(columns) > 1
    if several and np.all(firsts > 3 * highest):
        return True
    counting = firsts[0] >= 100 and np.all(np.diff(firsts) == 1)
    fractions = np.mean(below % 1 != 0) > 0.8 and np.any(below[0] % 1)
    return None if np.any(firsts > 3 * highest) or (several and (counting or fractions)) else False
