"""The keys that say where a user's series is, and how to read it."""

from dataclasses import dataclass, field
from datetime import date, time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    InstanceOf,
    PositiveFloat,
    field_validator,
    model_validator,
)

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.clock import parse_first_time
from feedergym.envs.settings import Settings

MAX_VALUES = 5_000_000
Stamps = Literal["instant", "start", "end"]


def require_few(count: int, file: str) -> None:
    """Refuse more values than a series may hold."""
    if count > MAX_VALUES:
        raise InputError(f"{file} is over the limit of {MAX_VALUES:,} values: keep only the days you need")


@dataclass(frozen=True)
class Reading:
    """How a file was read, in words. Any two are equal, so that settings compare by their series alone.

    Attributes:
        origin: The file, its format and the column.
        steps: What was done to its times.
        doubts: What was assumed and may be wrong, each with the key that settles it.
    """

    origin: str = field(default="", compare=False)
    steps: tuple[str, ...] = field(default=(), compare=False)
    doubts: tuple[str, ...] = field(default=(), compare=False)


class SeriesSource(Settings):
    """Where a user's own series comes from, with ``source = "file"``."""

    source: str
    file: str | None = None
    """A table, as text or .xlsx, or a weather file; relative to the scenario file."""
    sheet: str | None = None
    """The workbook's sheet, where several hold numbers."""
    header: bool | None = None
    """Whether a first row of bare numbers is the headings, where the file leaves it in doubt."""
    column: str | Annotated[int, Field(ge=1)] | None = None
    """Heading or number (from 1) of the column of values, where the file has several."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the file leaves it in doubt."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, where the file leaves it in doubt."""
    encoding: str | None = None
    """The file's code page, such as ``cp1251``, where it is not Unicode."""
    timezone: str | None = None
    """The site's zone, such as ``Europe/Berlin``, for clock changes and for timestamps in UTC."""
    max_gap_s: PositiveFloat | None = None
    """The longest run of missing values to interpolate. Default: four values."""
    values: tuple[float, ...] | None = Field(None, min_length=2, max_length=MAX_VALUES, repr=False)
    """The series itself, in place of `file`."""
    interval_s: PositiveFloat | None = None
    """Time between values, where there is no time column."""
    first_time: str | None = None
    """Local time of the first value, ``06:00`` or ``2024-06-01T06:00``. It overrides the file's."""
    stamps: Stamps | None = None
    """What a value's time marks: an instant, or the start or end of the interval that it is the mean of."""
    base: PositiveFloat | Literal["peak", "mean"] = "peak"
    """The value that stands for 1 per unit, in the series' own unit; or its peak or mean."""
    reading: InstanceOf[Reading] = Field(Reading(), exclude=True, repr=False)
    """How `values` came from a file. It is no key of a scenario file."""

    @field_validator("file", "first_time", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        if isinstance(value, date | time):
            return value.isoformat()
        return str(value) if isinstance(value, Path) else value

    @model_validator(mode="after")
    def _check_series(self) -> Self:
        if self.source != "file":
            for name, key in SeriesSource.model_fields.items():
                if name != "source" and getattr(self, name) != key.default:
                    raise ValueError(f'{name} has no effect on source "{self.source}": set source = "file"')
        elif (self.file is None) == (self.values is None):
            raise ValueError('source "file" needs either file or values, and not both')
        elif self.values is not None and self.interval_s is None:
            raise ValueError("values needs interval_s, the time between them")
        parse_first_time(self.first_time)
        return self
