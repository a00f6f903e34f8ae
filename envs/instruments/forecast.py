"""The time of day, and forecasts of sun and load."""

import math
from functools import partial
from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.random_numbers import normal
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import kernel, subroutine
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.features import Feature
from feedergym.envs.grid.engine import Solution
from feedergym.envs.observation.observer import FeatureWriter, Sources
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S
from feedergym.envs.scenarios.profiles.outlook import Outlook, expected_load, expected_sun, outlook_of

_HORIZONS = {"15min": "quarter of an hour", "1h": "hour", "4h": "four hours"}
_HORIZONS_S = (HOUR_S / 4, HOUR_S, 4 * HOUR_S)
_DAYLIGHT_S = 8 * HOUR_S
"""The horizon that sets the error in the sun that is left today."""
_GROWTH = 0.25
"""Errors grow with this power of the horizon."""

_COLUMNS = (
    Feature("time_sin", "sine", -1, 1, "sine of the time of day: 1 at 06:00, and -1 at 18:00"),
    Feature("time_cos", "cosine", -1, 1, "cosine of the time of day: 1 at midnight, and -1 at noon"),
    *(
        Feature(f"sun_next_{name}", "peak", 0, 1, f"forecast of the mean sun over the next {words}")
        for name, words in _HORIZONS.items()
    ),
    Feature("sun_left_today", "10 peak hours", 0, 2.4, "forecast of the solar energy until midnight"),
    *(
        Feature(f"load_next_{name}", "base load", 0, 5, f"forecast of the mean load over the next {words}")
        for name, words in _HORIZONS.items()
    ),
)
_SIN, _COS, _SUN, _SUN_LEFT, _LOAD = 0, 1, 2, 5, 6
_LOW, _HIGH = np.array([(feature.low, feature.high) for feature in _COLUMNS], float).T


class Forecast(Device):
    """A clock, and one forecast for the whole feeder, which every agent is given.

    Attributes:
        values: (batch, features) The `FEATURES`, before they are clipped.
    """

    kind: ClassVar[str] = "forecast"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        scenario, batch = parts.world.scenario, len(parts.steps)
        settings, self._conditions, self._steps = scenario.forecast, parts.conditions, parts.steps
        assert settings is not None
        self.values = np.zeros((batch, len(_COLUMNS)))
        self._keys, self._start_clock_s = np.zeros(batch, np.int64), np.zeros(batch)
        period_steps = max(round(settings.period_s / scenario.step_s), 1)
        self._update = Bound(
            _update, outlook_of(parts.world.profiles), parts.conditions.draws, self._keys,
            self._start_clock_s, scenario.step_s, period_steps, settings.sun_error, settings.load_error,
            self.values,
        )  # fmt: skip

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        self._keys[episodes] = self._conditions.keys[episodes]
        self._start_clock_s[episodes] = self._conditions.start_clock_s[episodes]

    def follow(self, solution: Solution, episodes: Mask) -> None:
        self._update(self._steps, episodes)

    def state(self) -> Floats:
        return self.values.clip(_LOW, _HIGH) / _HIGH


@subroutine
def _drifting(key: int, stream: int, position: float) -> float:
    """Standard normal noise, which changes smoothly and is new at each whole position."""
    whole = int(position)
    angle = (position - whole) * math.pi / 2
    return math.cos(angle) * normal(key, whole, stream) + math.sin(angle) * normal(key, whole + 1, stream)


@subroutine
def _error(key: int, column: int, time_s: float, horizon_s: float, hourly_error: float) -> float:
    """A log-normal factor of mean 1, whose standard deviation is `hourly_error` at a horizon of an hour.

    Half of its variance lasts as long as the horizon, and half for hours and in all horizons of the quantity.
    So a mean of successive forecasts is hardly better than one.
    """
    variance = math.log1p((hourly_error * (horizon_s / HOUR_S) ** _GROWTH) ** 2)
    shared = _drifting(key, int(column >= _LOAD), time_s / _HORIZONS_S[-1])
    own = _drifting(key, column, time_s / horizon_s)
    return math.exp(math.sqrt(variance / 2) * (shared + own) - variance / 2)


@kernel
def _update(
    outlook: Outlook,
    draws: Floats,
    keys: Ints,
    start_clock_s: Floats,
    step_s: float,
    period_steps: int,
    sun_error: float,
    load_error: float,
    values: Floats,
    steps: Ints,
    episodes: Mask,
) -> None:
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        now_s = steps[e] * step_s
        clock_s = (start_clock_s[e] + now_s) % DAY_S
        angle = 2 * math.pi * clock_s / DAY_S
        values[e, _SIN], values[e, _COS] = math.sin(angle), math.cos(angle)
        if steps[e] % period_steps:
            continue
        for k, horizon_s in enumerate(_HORIZONS_S):
            sun = expected_sun(outlook, draws[e], now_s, now_s + horizon_s) / horizon_s
            load = expected_load(outlook, draws[e], now_s, now_s + horizon_s) / horizon_s
            values[e, _SUN + k] = sun * _error(keys[e], _SUN + k, now_s, horizon_s, sun_error)
            values[e, _LOAD + k] = load * _error(keys[e], _LOAD + k, now_s, horizon_s, load_error)
        left = expected_sun(outlook, draws[e], now_s, now_s + DAY_S - clock_s) / (10 * HOUR_S)
        values[e, _SUN_LEFT] = left * _error(keys[e], _SUN_LEFT, now_s, _DAYLIGHT_S, sun_error)


def _column(column: int, sources: Sources) -> Floats:
    return sources.devices[Forecast.kind].values[:, column, None]


FEATURES: dict[Feature, FeatureWriter] = {
    feature: partial(_column, column) for column, feature in enumerate(_COLUMNS)
}
