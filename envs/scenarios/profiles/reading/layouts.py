"""The times and the columns of values in a file, whichever way it is laid out."""

import contextlib
import re
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Literal

import pandas as pd

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading import day_rows, meter_rows
from feedergym.envs.scenarios.profiles.reading.csv_cells import Column, Rows, decoded, read_bytes, split_rows
from feedergym.envs.scenarios.profiles.reading.csv_times import Times
from feedergym.envs.scenarios.profiles.reading.exports import Export, recognise
from feedergym.envs.scenarios.profiles.reading.local_time import Clock
from feedergym.envs.scenarios.profiles.reading.source import MAX_VALUES, SeriesSource, require_few
from feedergym.envs.scenarios.profiles.reading.spacing import refuse_blank_rows
from feedergym.envs.scenarios.profiles.reading.table import Table, find_table, starts_with_meter_numbers
from feedergym.envs.scenarios.profiles.reading.time_columns import Timing, find_times
from feedergym.envs.scenarios.profiles.reading.value_columns import candidates, named_column, only_column
from feedergym.envs.scenarios.profiles.reading.workbook import is_workbook, sheet_rows

Wanted = Literal["all"] | tuple[str, ...] | None
"""The columns of loads to read, by heading; None for a single series."""

_HEAD_CHARACTERS, _HEAD_ROWS = 20_000, 100
_FROM_A_DIGIT = re.compile(r"\d[^\r\n]*")


@dataclass(frozen=True)
class Layout:
    """What a file holds.

    Attributes:
        timing: None if the rows have no times.
        origin: Where in the file the values are, in words.
        per_row: How many values each of the file's rows gives.
        meter: Whose rows these are, if the file has rows for several.
    """

    timing: Timing | None
    columns: list[Column]
    origin: str
    delimiter: str = ","
    per_row: int = 1
    doubts: tuple[str, ...] = ()
    meter: str | None = None


def read_layout(path: Path, settings: SeriesSource, loads: Wanted) -> list[Layout]:
    """One layout, or one for each of the `loads` if each has rows of its own."""
    content, file = read_bytes(path), str(path)
    if is_workbook(content):
        rows, sheet = sheet_rows(content, file, settings.sheet)
        export = recognise("\n".join("\t".join(row) for row in list(rows.values())[:_HEAD_ROWS]))
        layouts = _of_rows(rows, ",", file, export, settings, loads)
        return [replace(layout, origin=f"sheet {sheet!r}, {layout.origin}") for layout in layouts]
    if settings.sheet is not None:
        raise InputError(f"{file} is no .xlsx workbook: remove sheet")
    text = decoded(content, path, settings.encoding)
    del content
    export = recognise(text[:_HEAD_CHARACTERS])
    if not export or export.tabular:
        _refuse_long(text, file, export, settings, loads)
    if export and loads is None and (read := export.frame(path, text)):
        return [_of_frame(*read, file, export, settings)]
    return _of_text(text, file, export, settings, loads)


def _refuse_long(text: str, file: str, export: Export | None, settings: SeriesSource, loads: Wanted) -> None:
    """Count the values before the text is split into cells, which takes twenty times its memory."""
    if len(text) < 2 * MAX_VALUES:
        return
    ends = [match.end() for match in islice(_FROM_A_DIGIT.finditer(text), _HEAD_ROWS)]
    per_row, titles = 1, _HEAD_ROWS
    for trial in settings, settings.model_copy(update={"date_order": "dmy"}):
        with contextlib.suppress(InputError):  # The whole file may settle what its first rows leave in doubt.
            head = _of_text(text[: max(ends, default=0)], file, export, trial, loads)
            lines = {line for layout in head for line in layout.columns[0].lines}
            per_row, titles = head[0].per_row, len(ends) - len(lines)
            break
    rows = sum(1 for _ in islice(_FROM_A_DIGIT.finditer(text), titles + MAX_VALUES + 1))
    require_few((rows - titles) * per_row, file)


def _of_frame(frame: pd.DataFrame, line: int, file: str, export: Export, settings: SeriesSource) -> Layout:
    """From pvlib's table, whose first row is on this `line`."""
    lines = list(range(line, line + len(frame)))
    columns = [Column(file, number, (name,), [], lines) for number, name in enumerate(frame.columns, 1)]
    column = (
        named_column(columns, settings.column) if settings.column else only_column(columns, export.columns)
    )
    column = replace(column, cells=list(map(str, frame.iloc[:, column.number - 1].tolist())))
    origin = frame.index[0].to_pydatetime()
    times = Times((frame.index - origin).total_seconds().to_numpy(), origin, True)
    timing = Timing(replace(column, cells=frame.index.astype(str).tolist()), times, export.clock, frozenset())
    return Layout(timing, [column], f"{export.name}, {_described(column)}")


def _of_text(
    text: str, file: str, export: Export | None, settings: SeriesSource, loads: Wanted
) -> list[Layout]:
    rows, delimiter = split_rows(text, file, settings.decimal, settings.interval_s is not None)
    return _of_rows(rows, delimiter, file, export, settings, loads)


def _of_rows(
    rows: Rows, delimiter: str, file: str, export: Export | None, settings: SeriesSource, loads: Wanted
) -> list[Layout]:
    table, doubts = _headed_table(rows, file, settings, loads)
    if not (meters := meter_rows.by_meter(table)):
        return [replace(_of_table(table, delimiter, export, settings, loads), doubts=doubts)]
    layouts = []
    for name in meters if loads == "all" else loads or [settings.column]:
        meter, heading = meter_rows.chosen_meter(meters, name, "" if loads else _advice(settings))
        own = settings.model_copy(update={"column": heading})
        layout = _of_table(meters[meter], delimiter, export, own, None, (meter, bool(loads)))
        whose = "each meter" if loads else meter
        layouts.append(replace(layout, origin=f"rows of {whose}, {layout.origin}", meter=meter))
    return layouts


def _of_table(
    table: Table,
    delimiter: str,
    export: Export | None,
    settings: SeriesSource,
    loads: Wanted,
    meter: tuple[str, bool] | None = None,
) -> Layout:
    """From a table, or from the rows of a `meter`: its name, and whether it is one of several loads."""
    file = table.columns[0].file
    names = loads if isinstance(loads, tuple) else [settings.column] if settings.column else []
    columns = [named_column(table.columns, name) for name in names]
    timing = find_times(table, columns, export.clock if export else Clock(), settings, delimiter)
    others = [column for column in table.of_kind("number") if not timing or column.number not in timing.taken]
    kind = f"{export.name}, " if export else ""

    days = None if loads else day_rows.days_of(timing, others, settings)
    if days and (day := day_rows.day_columns(others, settings)):
        if not columns:
            timing, column = day_rows.unrolled(days, *day)
            origin = f"a row for each day, in columns {day[0][0].number} to {day[0][-1].number}"
            return Layout(timing, [column], origin, delimiter, len(day[0]))
        if columns[0] in day[0]:
            raise InputError(
                f"{file} has a row for each day, and column picks one time of day: remove column"
            )
    if loads == "all":
        columns = candidates(others, file)
    elif meter and not columns:
        columns = [meter_rows.power_column(candidates(others, file), *meter, getattr(settings, "unit", None))]
    elif not columns:
        columns = [only_column(candidates(others, file), export.columns if export else (), _advice(settings))]
    if timing is None and settings.interval_s and len(table.columns) == 1:
        refuse_blank_rows(columns[0])
    origin = f"{len(columns)} columns of loads" if loads else _described(columns[0])
    return Layout(timing, columns, kind + origin, delimiter, len(columns))


def _advice(settings: SeriesSource) -> str:
    return ', or loads = "all" if they have loads\' names' * hasattr(settings, "loads")


def _headed_table(
    rows: Rows, file: str, settings: SeriesSource, loads: Wanted
) -> tuple[Table, tuple[str, ...]]:
    """The table, with a first row of meters' numbers as its headings, and the doubt that remains of that."""
    by_name = loads is not None or (isinstance(settings.column, str) and settings.column.isdecimal())
    table = find_table(rows, file, by_name if settings.header is None else settings.header)
    numbered = settings.header is None and starts_with_meter_numbers(table)
    if numbered:
        return find_table(rows, file, True), ()
    doubt = (
        f"{file}, line {table.columns[0].lines[0]} is read as values, but may be headings: "
        "set header to true if it is, or to false if not."
    )
    return table, (doubt,) if numbered is None else ()


def _described(column: Column) -> str:
    return f"column {column.number}" + (f" ({column.headings[-1]})" if column.headings else "")
