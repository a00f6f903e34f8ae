"""The ``[sun]`` and ``[demand]`` sections of a scenario."""

from datetime import date, time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from feedergym.envs.settings import Settings

MAX_VALUES = 5_000_000
Hour = Annotated[float, Field(ge=0, le=24)]
_READING = ("file", "column", "decimal", "date_order", "encoding", "timezone", "max_gap_s")


class SeriesSettings(Settings):
    """Where a user's own series comes from, with ``source = "file"``."""

    source: str
    file: str | None = None
    """A CSV file, relative to the scenario file."""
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
    base: PositiveFloat | Literal["peak", "mean"] = "peak"
    """The value that stands for 1 per unit, in the series' own unit; or its peak or mean."""

    @field_validator("file", "first_time", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        if isinstance(value, date | time):
            return value.isoformat()
        return str(value) if isinstance(value, Path) else value

    @model_validator(mode="after")
    def _check_series(self) -> Self:
        from feedergym.envs.scenarios.profiles.series import parse_first_time

        if self.source != "file":
            for name, field in SeriesSettings.model_fields.items():
                if name != "source" and getattr(self, name) != field.default:
                    raise ValueError(f'{name} has no effect on source "{self.source}": set source = "file"')
        elif (self.file is None) == (self.values is None):
            raise ValueError('source "file" needs either file or values, and not both')
        elif self.values is not None and self.interval_s is None:
            raise ValueError("values needs interval_s, the time between them")
        parse_first_time(self.first_time)
        return self

    def embedded(self, folder: Path) -> Self:
        """Equivalent settings that hold the series itself, so that they work where the file is absent.

        Args:
            folder: What `file` is relative to.
        """
        if self.file is None:
            return self
        from feedergym.envs.scenarios.profiles.csv_series import read_series

        values, interval_s, first_time = read_series(Path(folder) / Path(self.file).expanduser(), self)
        inline = {"values": tuple(values.tolist()), "interval_s": interval_s, "first_time": first_time}
        return self.model_copy(update=dict.fromkeys(_READING) | inline)


class Sun(SeriesSettings):
    """The power that each array could give, per unit of its peak."""

    source: Literal["weather", "constant", "solar-1s-a", "solar-1s-b", "solar-1s-day", "cloud-1s", "file"] = (
        "weather"
    )
    """Seasonal sun under moving clouds, a constant, a public profile, or the user's series."""
    level: float = Field(1.0, ge=0, le=1)
    """Output of the constant source."""
    site: Literal["miami", "greensboro", "sand-point"] = "miami"
    """Whose typical meteorological year the weather source follows."""
    hours: tuple[Hour, Hour] = (10.0, 14.0)
    """Earliest and latest local hour at which an episode starts; (0, 0) for whole days."""
    min_clearness: float | None = Field(None, ge=0, le=1)
    """Episodes come from times that give at least this share of their cloudless energy.
    Default: 0.7, but 0 for ``cloud-1s`` and for the user's series."""
    wind_m_s: tuple[PositiveFloat, PositiveFloat] = (6.0, 16.0)
    """Lowest and highest speed of the clouds."""
    start_s: float = Field(0.0, ge=0)
    """There is no output before this time."""
    ramp_s: float = Field(0.0, ge=0)
    """Time over which output rises after `start_s` and fades after `stop_s`."""
    stop_s: float | None = None
    """When output begins to fade; never, by default."""

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        for name in ("hours", "wind_m_s"):
            low, high = getattr(self, name)
            if low > high:
                raise ValueError(f"{name} runs from {low:g} down to {high:g}: give the lower value first")
        if self.stop_s is not None and self.stop_s <= self.start_s:
            raise ValueError(f"stop_s ({self.stop_s:g}) must be later than start_s ({self.start_s:g})")
        if self.source != "constant" and self.level != 1:
            raise ValueError(f'level has no effect on source "{self.source}": set source = "constant"')
        return self


class Demand(SeriesSettings):
    """Each load's power as a multiple of the model's."""

    source: Literal["diverse", "constant", "households-1min", "week-15min", "feeder", "file"] = "diverse"
    """Generated loads, a constant, a public profile, the model's own load shapes, or the user's series."""
    scale: float = Field(1.0, ge=0, le=100)
    """The midday load as a multiple of the model's. Regulators are settled at this load."""
    spread: float = Field(0.1, ge=0, le=0.9)
    """From 10:00 to 15:00, generated and public loads total ``scale * (1 ± spread)``."""
    diversity: float = Field(0.5, ge=0, le=1)
    """At 0 all loads move together; at 1 a single house follows its own variation in full."""
