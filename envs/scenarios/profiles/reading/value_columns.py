"""Which of a table's columns hold the values."""

import re

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column, plain
from feedergym.envs.scenarios.profiles.reading.time_headings import is_counter, is_headed_as_time


def simple(text: str) -> str:
    """A name as it is compared: in one letter case, with single spaces."""
    return " ".join(plain(text).casefold().split())


def named_column(columns: list[Column], name: str | int) -> Column:
    """The column of this number, or with this heading. A unit in brackets may be left out."""

    def headings(column: Column) -> list[str]:
        return [simple(heading) for heading in (*column.headings, column.heading)]

    wanted = simple(str(name))
    found = (
        [column for column in columns if column.number == name]
        or [column for column in columns if wanted in headings(column)]
        or [c for c in columns if any(re.sub(r" [(\[].*", "", text) == wanted for text in headings(c))]
    )
    if len(found) != 1:
        raise InputError(
            f"{columns[0].file} has {'more than one' if found else 'no'} column {name!r}: set column to "
            f"one of {_listing(columns)}, or set encoding if these headings are garbled"
        )
    return found[0]


def candidates(columns: list[Column], file: str) -> list[Column]:
    """The columns of numbers that neither count the rows nor repeat an account's number."""
    columns = [column for column in columns if not (is_counter(column) or _is_account(column))] or columns
    if all(map(is_headed_as_time, columns)):
        raise InputError(f"{file} has times but no column of plain numbers: add the values, or set column")
    return columns


def only_column(columns: list[Column], usual: tuple[str, ...], advice: str = "") -> Column:
    """The column under the first of the `usual` headings that there is, or else the only one."""
    for pattern in usual:
        if len(found := [column for column in columns if column.is_headed(pattern)]) == 1:
            return found[0]
    if len(columns) != 1:
        raise InputError(
            f"{columns[0].file} has {len(columns)} columns of values: "
            f"set column to one of {_listing(columns)}{advice}"
        )
    return columns[0]


def _is_account(column: Column) -> bool:
    return bool(re.fullmatch(r"\d{6,}", column.cells[0])) and len(set(column.cells)) == 1


def _listing(columns: list[Column]) -> str:
    names = [f"{c.number} ({c.headings[-1]})" if c.headings else str(c.number) for c in columns[:20]]
    return ", ".join(names) + (", ..." if columns[20:] else "")
