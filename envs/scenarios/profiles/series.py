"""Evenly spaced series, from the public profiles or from a user's settings."""

import hashlib
from dataclasses import dataclass
from datetime import date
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
    """

    name: str
    values: Floats
    interval_s: float
    clock_s: float | None = None
    day: date | None = None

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


def own_series(settings: SeriesSettings, section: str) -> Series:
    """The user's series in per unit. Without a clock, a whole number of days starts at midnight."""
    name = f"the {section} series" + (f" in {settings.file}" if settings.file else "")
    inline = settings.embedded(Path.cwd())
    assert inline.interval_s is not None
    values, interval_s = np.array(inline.values), inline.interval_s
    base = {"peak": values.max(), "mean": values.mean()}.get(str(inline.base), inline.base)
    if float(base) <= 0 or values.max() <= 0:
        raise InputError(f"{name} is mostly zero or negative: give power as positive numbers")
    clock_s, day = parse_first_time(inline.first_time)
    days = np.array([len(values), len(values) - 1]) * interval_s / DAY_S
    if clock_s is None and np.any(np.abs(days - np.maximum(days.round(), 1)) < 1e-9):
        clock_s = 0.0
    return Series(name, values / float(base), interval_s, clock_s, day)


def public_values(name: str, checksums: dict[str, str]) -> Floats:
    """(files, values) of a public profile. Adds each file's SHA-256 to `checksums`."""
    from feedergym.envs.grid.datasets import profile_paths

    rows = []
    for path in profile_paths(name):
        content = path.read_bytes()
        checksums[path.name] = hashlib.sha256(content).hexdigest()
        rows.append(np.array(content.split(), dtype=np.float64))
    return np.array(rows)


def moving_mean(values: Floats, count: float, mode: str = "nearest") -> Floats:
    """Centred mean over the largest odd number of values that `count` allows."""
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(values, 2 * int((count - 1) / 2) + 1, mode=mode) if count >= 3 else values


__getattr__ = forwarding(__name__)
