"""Tables from which the loads of any episode are looked up.

Load i is ``common(t) * (1 + gain_i * (level_i + own_i(t)))``, with a last common factor that keeps the
feeder's total within ``common(t) * (1 ± room)``.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from feedergym.envs.arrays import Floats, Floats32, Ints
from feedergym.envs.errors import InputError
from feedergym.envs.grid.network import Loads
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S
from feedergym.envs.scenarios.profiles.seasons import seasonal_load
from feedergym.envs.scenarios.profiles.series import (
    Series,
    base_of,
    moving_mean,
    per_unit,
    public_values,
    stated_series,
)
from feedergym.envs.scenarios.profiles.settings import Demand
from feedergym.envs.scenarios.profiles.windows import SPLITS, Split, owners
from feedergym.envs.suggestions import suggestion

OWN_INTERVAL_S = 60.0
_MINUTES = 1440
_HOUSE_KW = 4.0
_MAX_SPIKE = 6.0
_HOUSE_SHIFT_MIN = 30
_NOISE_MIN = 8192
_MIDDAY_H = (10.0, 15.0)
_NIGHT, _PEAK = 0.58, 1.18
_DAILY_SHAPE = np.array(
    [
        [0.70, 0.64, 0.60, 0.58, 0.58, 0.62, 0.73, 0.87, 0.95, 0.97, 0.98, 0.99],
        [1.00, 1.00, 1.01, 1.03, 1.07, 1.13, 1.18, 1.18, 1.13, 1.04, 0.91, 0.79],
    ]
).ravel()


@dataclass(frozen=True)
class DemandTables:
    """The loads of one split.

    Attributes:
        common: The total as a multiple of the model's, before `Demand.scale`.
        periodic: Whether `common` repeats.
        room: How far, as a share, the total may stray from `common`.
        weights: (2, loads) Each load's share of the total, and the gain on its own variation.
        own: Variations about zero, minute by minute; empty where loads have none.
        own_period: Minutes after which a variation repeats.
        own_starts: Indices into `own` at which a load's variation may start.
        level_range: A load's level is drawn within plus or minus this.
        shape: (loads,) Each load's row in `shape_index`; empty unless loads follow shapes. If `periodic`,
            these are the model's. Otherwise they are the user's, at the times of `common` and in its place.
        shape_index: (shapes, 3) First index into `shape_values`, number of values and interval in seconds.
        notes: What does not match between the user's series and the loads.
    """

    common: Series
    periodic: bool
    weights: Floats
    room: float = 0.0
    own: Floats32 = field(default_factory=lambda: np.zeros(0, np.float32))
    own_period: int = 1
    own_starts: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    level_range: float = 0.0
    shape: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    shape_index: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    shape_values: Floats = field(default_factory=lambda: np.zeros(0))
    notes: tuple[str, ...] = ()


def demand_tables(
    demand: Demand, loads: Loads, site: str, split: Split, checksums: dict[str, str]
) -> DemandTables:
    """Prepare the loads of a feeder at `site`, adding the public files that they need to `checksums`."""
    kw = np.maximum(loads.kw, 0)
    houses = np.maximum(kw / _HOUSE_KW, 1)
    share = kw / kw.sum() if kw.any() else np.ones_like(kw) / max(len(kw), 1)
    flat = DemandTables(Series("the constant load", np.ones(2), DAY_S), True, np.array([share, 0 * share]))
    if demand.source == "constant":
        return flat
    if demand.source == "feeder":
        return _with_shapes(flat, loads.shape, loads.shapes)
    if demand.loads:
        return _by_load(flat, demand, loads)

    if demand.source == "households-1min":
        households = public_values(demand.source, checksums)
        mean = moving_mean(moving_mean(households.mean(axis=0), 121, "wrap"), 61, "wrap")
        common, room = _conditioned(demand.source, mean, demand.spread)
        mine = households[owners(np.arange(len(households))) == SPLITS.index(split)]
        own = np.minimum(mine / mean, _MAX_SPIKE)
        own /= moving_mean(own.mean(axis=0), 121, "wrap")
        own = np.pad(np.minimum(own, _MAX_SPIKE), ((0, 0), (_HOUSE_SHIFT_MIN, _HOUSE_SHIFT_MIN + 1)), "wrap")
        starts = np.arange(len(own))[:, None] * own.shape[1] + np.arange(2 * _HOUSE_SHIFT_MIN + 1)
        weights = np.array([share, demand.diversity / np.sqrt(houses)])
        variation = (own - 1).astype(np.float32).ravel()
        return DemandTables(common, True, weights, room, variation, _MINUTES, starts.ravel())

    if demand.source == "file":
        (stated,) = stated_series(demand, "demand")
        common, room = per_unit(stated, _base(stated, demand, kw.sum())), 0.0
    elif demand.source == "seasonal":
        common, room = seasonal_load(site), demand.spread
    elif demand.source == "week-15min":
        week = public_values(demand.source, checksums)[0][: 7 * 96]
        minutes = np.interp(np.arange(7 * _MINUTES), np.arange(len(week)) * 15, week)
        common, room = _conditioned(demand.source, minutes, demand.spread)
    else:
        minutes = np.interp(np.arange(_MINUTES) / 60, np.arange(24), _DAILY_SHAPE, period=24)
        common, room = _conditioned("the daily shape", moving_mean(minutes, 61, "wrap"), demand.spread)
    # Neighbours share weather and habits, so variation falls more slowly than for independent houses.
    weights = np.array([share, demand.diversity / houses**0.25])
    periodic = demand.source in ("diverse", "seasonal")
    noise = _slow_noise(SPLITS.index(split))
    return DemandTables(common, periodic, weights, room, noise, _NOISE_MIN, np.arange(_NOISE_MIN), 0.5)


def days_covering(series: Series, earliest_s: float, latest_s: float, duration_s: float) -> Floats:
    """Times into the series of the midnights from which every episode between these clock times fits."""
    assert series.clock_s is not None
    midnights_s = np.arange(math.ceil(series.span_s / DAY_S) + 1, dtype=np.float64) * DAY_S - series.clock_s
    fits = (midnights_s + earliest_s >= -1e-6) & (midnights_s + latest_s + duration_s <= series.span_s + 1e-6)
    if not fits.any():
        last_h = min((series.clock_s + series.span_s - duration_s) / HOUR_S, 24)
        raise InputError(
            f"episodes of {duration_s:g} s start between hours {earliest_s / HOUR_S:g} and "
            f"{latest_s / HOUR_S:g}, which {series.name} does not cover: "
            f"set sun.hours within [{series.clock_s / HOUR_S:g}, {last_h:g}]"
        )
    return midnights_s[fits]


def _conditioned(name: str, minutes: Floats, spread: float) -> tuple[Series, float]:
    """Whole days of load, rescaled to about 1 at midday, and the room that `spread` then leaves.

    Each day is divided by its midday mean. Nights and peaks beyond the generated shape's are compressed by
    a power law, and midday is held within 0.3 of the spread, with an hour's taper either side.
    """
    hours = np.arange(len(minutes)) / 60
    outside_h = np.maximum(_MIDDAY_H[0] - hours % 24, hours % 24 - _MIDDAY_H[1])
    days = len(minutes) // _MINUTES
    middays = minutes[outside_h <= 0].reshape(days, -1).mean(axis=1)
    shape = minutes / np.interp(hours, np.arange(days) * 24 + np.mean(_MIDDAY_H), middays)
    low = math.log(_NIGHT) / math.log(min(shape.min(), _NIGHT))
    high = math.log(_PEAK) / math.log(max(shape.max(), _PEAK))
    shape **= np.where(shape < 1, low, high)
    band = 0.3 * spread
    shape += np.clip(1 - outside_h, 0, 1) * (np.clip(shape, 1 - band, 1 + band) - shape)
    return Series(name, shape, 60.0, 0.0), (1 + spread) / (1 + band) - 1


def _slow_noise(stream: int) -> Floats32:
    """Two periods of noise within ±0.5 that changes over some ten minutes."""
    white = np.random.default_rng([0x10AD, stream]).standard_normal(_NOISE_MIN)
    noise = np.fft.irfft(np.fft.rfft(white) / (1 + (np.fft.rfftfreq(_NOISE_MIN) * 40) ** 2))
    return np.tile(0.5 * np.tanh(0.5 * (noise - noise.mean()) / noise.std()), 2).astype(np.float32)


def _base(series: Series, demand: Demand, kw: float) -> float:
    """The value of a series at which loads of so many `kw` draw just that."""
    if demand.unit is None:
        return base_of(series.values, demand)
    return kw * (series.interval_s / HOUR_S if demand.unit == "kWh" else 1)


def _by_load(flat: DemandTables, demand: Demand, loads: Loads) -> DemandTables:
    """Give each of the user's series to the load of its name."""
    demand = demand.embedded(Path.cwd())
    stated = stated_series(demand, "demand")
    index = {name.lower(): position for position, name in enumerate(loads.names)}
    shape = np.full(len(index), -1)
    shapes: list[tuple[float, Floats]] = []
    unknown = []
    for name, series in zip(demand.loads or (), stated, strict=True):
        bare = re.sub(r"^load\.| *[(\[]kwh?[)\]]$", "", name.lower())
        if (load := index.get(name.lower(), index.get(bare))) is None:
            unknown.append(name)
            continue
        if shape[load] >= 0:
            raise InputError(f"demand.loads: load {name!r} has two columns. Keep one.")
        base = _base(series, demand, loads.kw[load])
        if series.values.any() and (base == 0 if demand.unit else base <= 0):
            fix = "give it a kW in the model" if demand.unit else "give its power as positive numbers"
            raise InputError(f"demand.loads: load {name!r} has no base to scale its series by: {fix}.")
        shape[load] = len(shapes)
        shapes.append((series.interval_s, series.values / (base or 1)))
    if not shapes:
        raise InputError(
            f"demand.loads: no column is headed by a load's name, and there is no load {unknown[0]!r}. "
            + suggestion(unknown[0].lower(), index)
        )
    notes = []
    if unknown:
        notes.append(f"No load has the name of {len(unknown):,} of the demand columns, such as {unknown[0]}.")
    if (steady := np.flatnonzero(shape < 0)).size:
        notes.append(
            f"The demand series has no column for {len(steady):,} of the loads, such as "
            f"{loads.names[steady[0]]}. They stay at demand.scale times their kW."
        )
    share = flat.weights[0]
    total = share[steady].sum() + sum(share[k] * shapes[shape[k]][1] for k in np.flatnonzero(shape >= 0))
    tables = replace(flat, common=replace(stated[0], values=total), periodic=False, notes=tuple(notes))
    return _with_shapes(tables, shape, shapes)


def _with_shapes(flat: DemandTables, shape: Ints, given: Sequence[tuple[float, Floats]]) -> DemandTables:
    """Add shapes, and a last one of 1 for the loads whose `shape` is -1."""
    shapes = [*given, (DAY_S, np.ones(2))]
    counts = np.array([len(values) for _, values in shapes])
    return replace(
        flat,
        shape=np.where(shape < 0, len(given), shape).astype(np.int64),
        shape_index=np.column_stack([np.cumsum(counts) - counts, counts, [float(s) for s, _ in shapes]]),
        shape_values=np.concatenate([values for _, values in shapes], dtype=np.float64),
    )
