"""The rows of an .xlsx workbook, as text."""

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from typing import Any

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading.csv_cells import MAX_BYTES, Rows, plain

_LOOKED_AT = 200
"""Rows of each sheet that are searched for a table."""


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def sheet_rows(content: bytes, file: str, name: str | None) -> tuple[Rows, str]:
    """The rows of the named sheet, or of the only one with numbers, and that sheet's name."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(
                    f"{file} unpacks to over {MAX_BYTES // 10**6} MB: "
                    "keep only the sheet, columns and days you need"
                )
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # About styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _chosen(book.worksheets, file, name)
            return _rows(sheet), sheet.title
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"{file} is an archive or a damaged workbook: save the sheet as CSV") from None


def _chosen(sheets: list[Any], file: str, name: str | None) -> Any:
    if name is None:
        found = [sheet for sheet in sheets if _holds_numbers(sheet)] or sheets[:1]
        problem = f"numbers on {len(found)} sheets"
    else:
        found = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
        problem = f"no sheet {name!r}"
    if len(found) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in found or sheets)
        raise InputError(f"{file} has {problem}: set sheet to one of {titles}")
    return found[0]


def _holds_numbers(sheet: Any) -> bool:
    rows = _rows(sheet, _LOOKED_AT).values()
    return sum(any(cell[:1].isdigit() for cell in row) for row in rows) > 1


def _rows(sheet: Any, most: int | None = None) -> Rows:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would cut the table short.
    rows = ([_text(cell) for cell in row] for row in sheet.iter_rows(max_row=most, values_only=True))
    filled = {number: row for number, row in enumerate(rows, 1) if any(row)}
    width = max(map(len, filled.values()), default=0)
    return {number: row + [""] * (width - len(row)) for number, row in filled.items()}


def _text(cell: object) -> str:
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    elif isinstance(cell, datetime) and cell.year <= 1900:  # A clock time of 24:00 or more.
        cell = cell - datetime(1899, 12, 31)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(_tidy_s(cell.total_seconds()), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(cell, datetime):
        return str(cell.replace(microsecond=0) + timedelta(seconds=_tidy_s(cell.microsecond / 1e6)))
    return "" if cell is None else plain(str(cell)).strip()


def _tidy_s(seconds: float) -> float:
    """Times that were filled down by adding fractions of a day drift by milliseconds."""
    return round(seconds) if abs(seconds - round(seconds)) < 0.0095 else seconds
