"""A moment at which loads that follow their own shapes are typical of a scenario's episodes."""

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.grid.network import Loads

_DAYS = 365
_TIMES_A_DAY = 9


def typical_levels(loads: Loads, hours: tuple[float, float]) -> Floats:
    """(loads,) Each load's multiplier at the moment, between these hours of any day, of median total load."""
    times_s = 3600 * (24 * np.arange(_DAYS)[:, None] + np.linspace(*hours, _TIMES_A_DAY)).ravel()
    # The last entry is for loads that have no shape.
    kw = np.bincount(loads.shape % (len(loads.shapes) + 1), loads.kw, len(loads.shapes) + 1)
    total_kw = np.zeros(len(times_s))
    for shape, shape_kw in zip(loads.shapes, kw, strict=False):
        total_kw += shape_kw * _values_at(times_s, *shape)
    moment_s = times_s[np.argsort(total_kw, kind="stable")[[len(times_s) // 2]]]
    return np.concatenate([*(_values_at(moment_s, *shape) for shape in loads.shapes), [1.0]])[loads.shape]


def _values_at(times_s: Floats, interval_s: float, values: Floats) -> Floats:
    """A shape repeats, and its first value belongs to the end of its first interval, as in OpenDSS."""
    whole, part = np.divmod(times_s / interval_s - 1, 1)
    index = whole.astype(np.int64)
    return (1 - part) * values[index % len(values)] + part * values[(index + 1) % len(values)]
