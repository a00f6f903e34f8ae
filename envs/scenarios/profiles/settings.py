"""The ``[sun]`` and ``[demand]`` sections of a scenario."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from feedergym.envs.moved import forwarding
from feedergym.envs.scenarios.profiles.reading.paths import written_path
from feedergym.envs.scenarios.profiles.reading.source import SeriesSource

Hour = Annotated[float, Field(ge=0, le=24)]
_READING = ("file", "sheet", "header", "column", "decimal", "date_order", "encoding", "timezone", "max_gap_s")


class SeriesSettings(SeriesSource):
    """A section whose series may be in a file."""

    def embedded(self, folder: Path) -> Self:
        """Equivalent settings that hold the series itself, so that they work where the file is absent.

        Args:
            folder: What `file` is relative to.
        """
        if self.file is None:
            return self
        from feedergym.envs.scenarios.profiles.reading.csv_series import read_inline

        path = written_path(self.file, Path(folder), f"{type(self).__name__.lower()}.file")
        inline = read_inline(path, self, getattr(self, "loads", None))
        return self.model_copy(update=dict.fromkeys(_READING) | inline)


class Sun(SeriesSettings):
    """The power that each array could give, per unit of its peak."""

    source: Literal[
        "weather", "sky", "constant", "solar-1s-a", "solar-1s-b", "solar-1s-day", "cloud-1s", "file"
    ] = "weather"
    """A typical year under either model of clouds, a constant, a public profile, or the user's series."""
    level: float = Field(1.0, ge=0, le=1)
    """Output of the constant source."""
    site: Literal["miami", "greensboro", "sand-point"] = "miami"
    """Whose typical meteorological year ``weather``, ``sky`` and the ``seasonal`` demand follow."""
    hours: tuple[Hour, Hour] = (10.0, 14.0)
    """Earliest and latest local hour at which an episode starts; (0, 0) for whole days."""
    min_clearness: float | None = Field(None, ge=0, le=1)
    """Episodes come from times that give at least this share of their cloudless energy.
    Default: 0.7, but 0 for ``sky``, ``cloud-1s`` and the user's series."""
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

    source: Literal["diverse", "seasonal", "constant", "households-1min", "week-15min", "feeder", "file"] = (
        "diverse"
    )
    """A generated day or year, a constant, a public profile, the model's shapes, or the user's series."""
    scale: float = Field(1.0, ge=0, le=100)
    """The midday load as a multiple of the model's. Regulators are settled at this load."""
    spread: float = Field(0.1, ge=0, le=0.9)
    """From 10:00 to 15:00, generated and public loads total ``scale * (1 ± spread)``.
    With ``seasonal``, the total stays within this share of the year's shape at every hour."""
    diversity: float = Field(0.5, ge=0, le=1)
    """At 0 all loads move together; at 1 a single house follows its own variation in full."""
    loads: Literal["all"] | Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """The loads that each follow the file's column of their name, or ``all`` for every column.
    With `values`, the loads whose series stand there, one after another."""
    unit: Literal["kW", "kWh"] | None = None
    """The series is the power itself, or the energy of each interval, rather than a shape with a `base`."""

    @model_validator(mode="after")
    def _check_loads(self) -> Self:
        for name in ("loads", "unit"):
            if self.source != "file" and getattr(self, name) is not None:
                raise ValueError(f'{name} has no effect on source "{self.source}": set source = "file"')
        if self.unit and self.base != "peak":
            raise ValueError("base has no effect where unit is set: remove either")
        if self.loads and self.column is not None:
            raise ValueError("column gives all loads one series, and loads gives each its own: remove either")
        if self.loads and self.values is not None:
            if self.loads == "all":
                raise ValueError("with values, loads must list the names")
            if len(self.values) % len(self.loads) or len(self.values) < 2 * len(self.loads):
                raise ValueError(
                    f"values must hold {len(self.loads)} equal series of two or more, one a load"
                )
        return self


__getattr__ = forwarding(__name__)
