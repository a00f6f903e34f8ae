"""Evenly spaced series, from the public profiles or from a user's settings."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError
from feedergym.envs.moved import forwarding
from feedergym.envs.scenarios.profiles.clock import DAY_S, parse_first_time
from feedergym.envs.scenarios.profiles.settings import SeriesSettings


@dataclass(frozen=True)
class Series:
    """Values at even intervals. The last one holds for one more interval.

    Attributes:
        name: What to call it in a message.
        clock_s: Local time of day of the first value, if known.
        day: Date of the first value, if known.
        lag_s: How long after its time each value stands: half an interval for the mean over one.
    """

    name: str
    values: Floats
    interval_s: float
    clock_s: float | None = None
    day: date | None = None
    lag_s: float = 0.0

    @property
    def span_s(self) -> float:
        return len(self.values) * self.interval_s

    def require(self, duration_s: float) -> None:
        """Refuse an episode that outlasts the series."""
        if duration_s > self.span_s * (1 + 1e-9):
            raise InputError(
                f"{self.name} covers {self.span_s:g} s, but an episode lasts {duration_s:g} s: "
                "shorten the episode or give a longer series"
            )


def stated_series(settings: SeriesSettings, section: str) -> list[Series]:
    """The user's series in its own unit, or one for each load that has its own.

    Without a clock, a whole number of days starts at midnight.
    """
    name = f"the {section} series" + (f" in {settings.file}" if settings.file else "")
    inline = settings.embedded(Path.cwd())
    assert inline.interval_s is not None
    rows = np.array(inline.values).reshape(len(getattr(inline, "loads", None) or [name]), -1)
    interval_s, (clock_s, day) = inline.interval_s, parse_first_time(inline.first_time)
    if clock_s is not None and inline.stamps == "end":
        days, clock_s = divmod(clock_s - interval_s, DAY_S)
        day = day and day + timedelta(days)
    spans = np.array([rows.shape[1], rows.shape[1] - 1]) * interval_s / DAY_S
    if clock_s is None and np.any(np.abs(spans - np.maximum(spans.round(), 1)) < 1e-9):
        clock_s = 0.0
    lag_s = interval_s / 2 if inline.stamps in ("start", "end") else 0.0
    return [Series(name, values, interval_s, clock_s, day, lag_s) for values in rows]


def base_of(values: Floats, settings: SeriesSettings) -> float:
    """The value that stands for 1 per unit."""
    return float({"peak": values.max(), "mean": values.mean()}.get(str(settings.base), settings.base))


def per_unit(series: Series, base: float) -> Series:
    if base <= 0 or series.values.max() <= 0:
        raise InputError(f"{series.name} is mostly zero or negative: give power as positive numbers")
    return replace(series, values=series.values / base)


def public_values(name: str, checksums: dict[str, str]) -> Floats:
    """(files, values) of a public profile. Adds each file's SHA-256 to `checksums`."""
    from feedergym.envs.grid.datasets import profile_paths, published_checksum

    rows = []
    for path in profile_paths(name):
        content = path.read_bytes()
        checksums[path.name] = published_checksum(content)
        rows.append(np.array(content.split(), dtype=np.float64))
    return np.array(rows)


def moving_mean(values: Floats, count: float, mode: str = "nearest") -> Floats:
    """Centred mean over the largest odd number of values that `count` allows."""
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(values, 2 * int((count - 1) / 2) + 1, mode=mode) if count >= 3 else values


__getattr__ = forwarding(__name__)
