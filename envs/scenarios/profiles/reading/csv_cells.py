"""Text, cells and numbers of a CSV file, however a spreadsheet saved it."""

import codecs
import csv
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError

Rows = dict[int, list[str]]
"""The cells of each row that is not blank, by line number."""

MAX_BYTES = 100_000_000
MISSING = frozenset({"", "-", "--", "—", "–", "nan", "na", "n/a", "#n/a", "#nv", "null", "none"})
_SENTINELS = (-999.0, -9999.0, -9900.0)
NUMBER = re.compile(
    r"([+-]?)(\d[\d.,' ]*?|[.,]\d+)(e[+-]?\d+)? ?(%|s|p\.?u\.?|[km]?(?:wh?|va)|w/m\^?2)?", re.IGNORECASE
)
_PLAIN = str.maketrans({"−": "-", "’": "'", "\ufeff": None, "\u200b": None, "\u200e": None, "\x1a": None})


@dataclass(frozen=True)
class Column:
    """One column of the data rows, with what a message needs to point at a cell."""

    file: str
    number: int
    headings: tuple[str, ...]
    cells: list[str]
    lines: list[int]

    @property
    def heading(self) -> str:
        return " ".join(self.headings)

    def is_headed(self, pattern: str) -> bool:
        """Whether one of its headings is all of this pattern, in any letter case."""
        return any(re.fullmatch(pattern, heading, re.IGNORECASE) for heading in self.headings)

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.file}, line {self.lines[row]}: {self.cells[row][:60]!r} {problem}")


def plain(text: str) -> str:
    """Text with typographic spaces, signs and digits replaced by plain ones."""
    return (
        text
        if text.isascii() and "\x1a" not in text
        else unicodedata.normalize("NFKC", text).translate(_PLAIN)
    )


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(
                f"there is no profile file {path}: give its path from the scenario file's folder"
            )
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{path} is over {MAX_BYTES // 10**6} MB: keep only the columns and days you need"
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def decoded(content: bytes, path: Path, encoding: str | None) -> str:
    """Decode by byte-order mark, `encoding`, or trial. A wrong code page can only garble headings."""
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{path} is an old or locked workbook, or an archive: save the sheet as CSV or .xlsx"
        )
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.startswith(codecs.BOM_UTF8):
        encoding = "utf-8"
    elif encoding is None and content[:400].count(0) > len(content[:400]) / 4:
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise InputError(f"cannot read {path} as {encoding} ({error}): check encoding") from None
        text = content.decode("cp1252", errors="replace")
    if "\0" in (text := text.rstrip("\0")):
        raise InputError(f"{path} is not a text file: save the sheet as CSV")
    return plain(text)


def split_rows(text: str, file: str, decimal: str | None, untimed: bool) -> tuple[Rows, str]:
    """The rows that are neither blank nor comments, by line number, and the delimiter.

    Args:
        untimed: Whether `interval_s` is given, so that the file may well be a single column.
    """
    lines = re.split(r"\r*\n|\r", text)
    lines = ["" if re.match(r"\s*#(?![A-Z/]+[!?0]*(?:$|[,;\t]))|sep=.\W*$", line) else line for line in lines]
    delimiter = _delimiter(lines, file, decimal, untimed)
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            cells = [cell.strip().removeprefix("=").strip("\"' ") for cell in row]
            if any(cells):
                rows[reader.line_num] = cells
    except csv.Error as error:
        raise InputError(f"{file}, line {reader.line_num}: {error}; look for an unclosed quote") from None
    return rows, delimiter


def _delimiter(lines: list[str], file: str, decimal: str | None, untimed: bool) -> str:
    numbered = [(n, line.strip()) for n, line in enumerate(lines, 1) if re.search(r"\d", line)]
    numbered = numbered[:: max(len(numbered) // 2000, 1)]
    bare = [re.sub(r'"[^"]*"', "", line) for _, line in numbered]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in bare) > len(bare):
            return mark
    if 2 * sum(bool(re.fullmatch(r"[\d:./T+eE-]+( +[\d:.+eE-]+)+", line)) for line in bare) > len(bare):
        return " "
    data = [(n, line) for n, line in numbered if not re.match(r"[^\W\d]", line)]
    commas = [(n, line) for n, line in data if "," in line and '"' not in line]
    if decimal == "," and commas and all(NUMBER.fullmatch(line) for _, line in commas):
        return ";"
    if decimal or not commas or not all(re.fullmatch(r"[+-]?\d+,\d+", line) for _, line in commas):
        return ","
    # Every row reads either as two whole numbers or as one with a decimal comma.
    heading = next((line for line in reversed(lines[: data[0][0] - 1]) if line.strip()), "")
    if "," in heading:
        return ","
    if untimed and heading:
        return ";"
    firsts = [int(line.split(",")[0]) for _, line in commas]
    if not untimed and len(commas) == len(data) and np.all(np.diff(firsts) > 0):
        return ","
    raise InputError(
        f"{file}, line {commas[0][0]}: {commas[0][1]!r} may be one number or two: "
        'set decimal = "," for one, or decimal = "." for two'
    )


def numbers(column: Column, decimal: str | None, delimiter: str) -> Floats:
    """A column's numbers, NaN where missing. Percentages become shares; other units are dropped."""
    found = {}
    for row, cell in enumerate(column.cells):
        if cell.lower() not in MISSING:
            if not (match := NUMBER.fullmatch(cell)):
                raise column.error(row, "is not a number: correct it, or write NaN for a missing value")
            found[row] = match.groups("")
    decimal = decimal or _decimal_mark(column, {row: parts[1] for row, parts in found.items()}, delimiter)
    group = "," if decimal == "." else "."
    valid = re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})([{decimal}]\d*)?")
    ungroup = str.maketrans(decimal, ".", group + "' ")
    values, first_unit = np.full(len(column.cells), np.nan), ""
    for row, (sign, digits, exponent, unit) in found.items():
        if not valid.fullmatch(digits):
            raise column.error(row, f'is no number with decimal = "{decimal}": correct it or set decimal')
        first_unit = first_unit or unit
        if unit and unit.lower() != first_unit.lower():
            raise column.error(row, f"is not in {first_unit} like the values before it: use one unit")
        value = float(sign + digits.translate(ungroup) + (exponent or ("e-2" if unit == "%" else "")))
        if not math.isfinite(value):
            raise column.error(row, "is too large: correct it")
        values[row] = np.nan if value in _SENTINELS else value
    return values


def _decimal_mark(column: Column, digits: dict[int, str], delimiter: str) -> str:
    """The mark shown by the first number that cannot be read both ways."""
    doubtful = None
    for row, text in digits.items():
        marks = [mark for mark in text if mark in ".,"]
        if len(marks) > 1 and len(set(marks)) == 1:
            return "," if marks[0] == "." else "."
        if marks and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
            return marks[-1]
        if marks and doubtful is None:
            doubtful = row
    if doubtful is None or ("." in digits[doubtful] and delimiter in ", "):
        return "."
    raise column.error(
        doubtful, 'may hold a decimal mark or a thousands separator: set decimal to "." or ","'
    )
