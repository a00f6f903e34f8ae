"""Element properties made free of files: data is written inline, and what writes or loads code is removed."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.parsing import lexer
from feedergym.envs.grid.parsing.files import Files
from feedergym.envs.grid.parsing.lexer import Parameter

NAMES_FILE = re.compile(r"""[\[("'{][\s,]*["'(\[{]?[A-Za-z]+["')\]}]?\s*=""")
"""Matches the start of an array such as ``(file=...)``."""

# The arrays that the columns of a table's file fill.
_COLUMNS = {
    "loadshape": ("mult",),
    "tshape": ("temp",),
    "priceshape": ("price",),
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
    "spectrum": ("harmonic", "%mag", "angle"),
}
_TIMED = ("loadshape", "tshape", "priceshape")
_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}
_FORMATS = lexer.Vocabulary(["file", *_BINARY])
_USER_MODELS = {"usermodel", "userdata", "shaftmodel", "shaftdata", "dynadll", "dynadata"}
_NO_USER_MODELS = "user-written models, whose elements follow the default model instead"
_USER_MODEL_NUMBERS = {"generator": "6", "pvsystem": "3", "storage": "3"}
# Properties as older releases named them, and as the SMART-DS feeders still do.
_RENAMED = {"kvarlimit": "kvarmax", "pctpmpp": "%pmpp", "vv_refreactivepower": "refreactivepower"}
_OUTPUTS = {"debugtrace", "dynout", "memorymapping"}

WITH_FILES = frozenset(
    {
        *_COLUMNS,
        "capcontrol",
        "energymeter",
        "generator",
        "indmach012",
        "pvsystem",
        "regcontrol",
        "relay",
        "storage",
    }
)
"""The classes that have a property that reads or writes a file."""


@dataclass
class _Table:
    """What a shape or curve has been told so far about the layout of its data."""

    points: int | None = None
    own_hours: bool = False


class InlineProperties:
    """Rewrites the properties in one model's commands.

    Args:
        find: Gives the path of a file that the current command names.
        omit: Is told the reason and the name of each property that is removed.
    """

    def __init__(self, files: Files, find: Callable[[str], Path], omit: Callable[[str, str], None]) -> None:
        self._files, self._find, self._omit = files, find, omit
        self._tables: dict[tuple[str, str], _Table] = {}

    def rewrite(self, kind: str, name: str, parameters: list[Parameter]) -> list[Parameter]:
        """The parameters of an edit to an element of this class, with the same effect and no file."""
        parameters = [Parameter(_RENAMED.get(p.name.lower(), p.name), p.text) for p in parameters]
        if kind not in WITH_FILES and kind != "fuse":
            return [self.inline(parameter) for parameter in parameters]
        vocabulary = lexer.properties(kind)
        result, previous = [], None
        for parameter in parameters:
            key = vocabulary.find(parameter.name) if parameter.name else vocabulary.after(previous)
            if key is None:  # The engine reports it, or knows it as a dynamic variable.
                result.append(parameter)
                continue
            previous = key
            named = Parameter(key, parameter.text)
            if key in _USER_MODELS:
                self._omit(_NO_USER_MODELS, f"{kind} {key}")
            elif key in _OUTPUTS or (key == "action" and _writes(kind, parameter.value)):
                self._omit("properties that write or map files", f"{kind} {key}")
            elif key == "model" and parameter.value == _USER_MODEL_NUMBERS.get(kind):
                self._omit(_NO_USER_MODELS, f"{kind} {key}")
                result.append(Parameter(key, "1"))
            elif (kind, key) == ("fuse", "action"):  # The engine corrupts its memory on this property.
                result.append(Parameter("state", f"[{' '.join([parameter.value] * 3)}]"))
            elif kind in _COLUMNS:
                result += self._table_property(kind, name.lower(), named)
            else:
                result.append(self.inline(named))
        return result

    def inline(self, parameter: Parameter) -> Parameter:
        """The parameter, with the values themselves if it is an array that names a file."""
        values = self._array(parameter, None)
        return parameter if values is None else _listed(parameter.name, values)

    def _table_property(self, kind: str, name: str, parameter: Parameter) -> list[Parameter]:
        table = self._tables.setdefault((kind, name), _Table())
        key, count = parameter.name, "numharm" if kind == "spectrum" else "npts"
        if key == count:
            points = _number(parameter.value)
            table.points = round(points) if points and points > 0 else None
        elif key.endswith("interval"):
            table.own_hours = _number(parameter.value) == 0
        elif key == "like":
            self._tables[kind, name] = replace(self._tables.get((kind, parameter.value.lower()), table))

        if key.endswith("file"):
            keys = ("mult", "qmult") if key == "pqcsvfile" else _COLUMNS[kind]
            keys = ("hour", *keys) if kind in _TIMED and table.own_hours else keys
            path = self._find(parameter.value)
            if key in _BINARY:
                columns = self._binary_columns(path, _BINARY[key], len(keys), table.points)
            else:
                columns = self._text_columns(path, range(len(keys)), 0, table.points)
        else:
            values = self._array(parameter, None if key == "points" else table.points)
            if values is None:
                return [parameter]
            if key == "points" or (table.points and key not in ("mult", "pmult", "temp", "price")):
                return [_listed(key, values)]
            keys, columns = (key,), [values]
        arrays = [_listed(*pair) for pair in zip(keys, columns, strict=True)]
        if table.points == len(columns[0]):
            return arrays
        table.points = len(columns[0])  # A short file shortens the table; a short list would be padded.
        return [Parameter(count, str(table.points)), *arrays]

    def _array(self, parameter: Parameter, limit: int | None) -> list[str] | None:
        if not NAMES_FILE.match(parameter.text):
            return None
        source, *options = lexer.split(parameter.value) or [Parameter("", "")]
        form = _FORMATS.find(source.name)
        if form is None:
            return None
        words = [source.value, *(option.value for option in options if not option.name)]
        try:
            path = self._find(source.value)
        except FeederError:
            if len(words) == 1:
                raise
            path = self._find(" ".join(words))
        if form in _BINARY:
            return self._binary_columns(path, _BINARY[form], 1, limit)[0]
        if parameter.name.lower().endswith("list"):
            return [row[0].value for row in map(lexer.split, self._files.lines(path)) if row]
        column, header = 1, False
        for option in options:
            if option.name and "column".startswith(option.name.lower()):
                column = round(_number(option.value) or 0)
                if column < 1:
                    raise FeederError(f"{option} is not a column number. Columns count from 1.")
            elif option.name and "header".startswith(option.name.lower()):
                header = option.value.lower().startswith(("y", "t"))
        return self._text_columns(path, range(column - 1, column), int(header), limit)[0]

    def _binary_columns(self, path: Path, dtype: str, width: int, limit: int | None) -> list[list[str]]:
        content = self._files.binary(path)
        rows = len(content) // (np.dtype(dtype).itemsize * width)
        values = np.frombuffer(content, dtype, rows * width).reshape(rows, width)[:limit]
        if not rows or not np.isfinite(values).all():
            raise FeederError(
                f"{self._files.label(path)} does not hold finite binary numbers. Check its format."
            )
        return [list(map(repr, column)) for column in values.T.tolist()]

    def _text_columns(self, path: Path, columns: range, skip: int, limit: int | None) -> list[list[str]]:
        label = self._files.label(path)
        lines = self._files.lines(path)[skip:]
        while lines and not lines[-1].strip(" \t,"):
            lines.pop()
        lines = lines[:limit]
        if not lines:
            raise FeederError(f"{label} holds no numbers. Fill it, or correct the name.")
        if columns == range(1) and _all_numbers(lines):
            return [list(map(str.strip, lines))]
        result: list[list[str]] = [[] for _ in columns]
        for number, line in enumerate(lines, skip + 1):
            row = cells(line)
            if 0 < len(row) <= columns[0]:
                raise FeederError(
                    f"{label}:{number} has no column {columns[0] + 1}. Separate columns by commas."
                )
            for values, column in zip(result, columns, strict=True):
                cell = row[column] if column < len(row) else ""
                if not cell:
                    self._omit("blank rows and cells of data, which count as 0 as they do in OpenDSS", label)
                    cell = "0"
                if _number(cell) is None:
                    raise FeederError(
                        f"{label}:{number} has {cell[:40]!r} where a number belongs. "
                        "Use decimal points and commas between columns; skip a title row with header=yes."
                    )
                values.append(cell)
        return result


def cells(line: str) -> list[str]:
    """The fields of a row of data, which commas, tabs or spaces separate."""
    text = line.partition("!")[0].partition("//")[0].strip()
    return [cell.strip("\"'") for cell in re.split(r"\s*,\s*|\s+", text)] if text else []


def _writes(kind: str, action: str) -> bool:
    """Whether an ``action`` saves a file. Of a shape's actions, only a load shape's normalize does not."""
    if kind == "loadshape":
        return not action.lower().startswith("n")
    return kind in _TIMED or (kind == "energymeter" and not action.lower().startswith(("a", "r")))


def _listed(name: str, values: list[str]) -> Parameter:
    return Parameter(name, f"[{' '.join(values)}]")


def _all_numbers(lines: list[str]) -> bool:
    try:
        return math.isfinite(sum(map(float, lines)))
    except ValueError:
        return False


def _number(text: str) -> float | None:
    return float(text) if _all_numbers([text]) else None
