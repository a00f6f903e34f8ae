"""Tables from which the sun of any episode is looked up."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from feedergym.envs.arrays import Floats, Floats32
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles import clouds, weather
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S, TYPICAL_YEAR
from feedergym.envs.scenarios.profiles.series import (
    Series,
    base_of,
    moving_mean,
    per_unit,
    public_values,
    stated_series,
)
from feedergym.envs.scenarios.profiles.settings import Sun
from feedergym.envs.scenarios.profiles.windows import (
    SPLITS,
    Split,
    daylight_starts,
    possible_starts,
    split_starts,
)

_MIN_CLEARNESS = 0.7
_PEAK_HOURS, _DAYLIGHT_HOURS = (8.0, 16.0), (5.0, 21.0)
"""Where the centre of the output may lie: for a series of whole days, and for part of one."""
_LEAST_GATHERING = 0.35
"""Output that is even round the clock has 0, and a clear day's has about 0.8."""
_PUBLIC_FIRST_HOUR = {"solar-1s-a": 6, "solar-1s-b": 6, "solar-1s-day": 0}


@dataclass(frozen=True)
class SunTables:
    """The sun of one split.

    Attributes:
        series: Output per unit of peak; for a typical year, between the clouds.
        cover: (2, values) Threshold and depth of the clouds; empty but for a typical year.
        field: The cloud field; likewise.
        plants: (4, inverters) Metres east and north of the plants' centre, and the two `edge_gains`.
        starts_s: Times into the series at which an episode may start; for ``sky``, the dullest first.
        max_delay_s: The most by which a plant may lead or lag the series.
        held_out: Whether no other split reads the same part of the series.
    """

    series: Series
    cover: Floats
    field: Floats32
    plants: Floats
    starts_s: Floats
    max_delay_s: float
    held_out: bool

    def expected(self) -> Floats:
        """The output at the times of `series`, on average over the cloud field."""
        from scipy.special import ndtr

        if not self.cover.size:
            return self.series.values
        return self.series.values * (1 - self.cover[1] * ndtr(-self.cover[0]))


def sun_tables(
    sun: Sun,
    xy_m: Floats,
    peak_kw: Floats,
    duration_s: float,
    step_s: float,
    split: Split,
    checksums: dict[str, str],
) -> SunTables:
    """Prepare the sun for plants at `xy_m`, adding the public files that it reads to `checksums`."""
    plants = np.zeros((4, len(peak_kw)))
    if len(peak_kw):
        plants[:2] = (xy_m - (xy_m.min(axis=0) + xy_m.max(axis=0)) / 2).T
    cover, field, max_delay_s = np.zeros((2, 0)), np.zeros((0, 0), np.float32), 0.0
    if sun.source == "constant":
        series = Series("the constant sun", np.full(2, sun.level), duration_s)
        return SunTables(series, cover, field, plants, np.zeros(1), max_delay_s, True)

    if texture := clouds.TEXTURES.get(sun.source):
        year = weather.typical_year(sun.site)
        cloudless, output = year.cloudless, year.cloudless * year.clearness
        if sun.source == "sky":
            sunny, *shade = clouds.sky_cover(year.clearness, year.beam)
            between, cover = cloudless * sunny, np.array(shade)
        else:
            between, cover = cloudless, np.array(clouds.cloud_cover(year.clearness))
        series = Series(f"the year at {sun.site}", between, weather.INTERVAL_S, 0, date(TYPICAL_YEAR, 1, 1))
        field = clouds.cloud_field(SPLITS.index(split), texture)
        plants[2:] = clouds.edge_gains(field, texture.edge_m, peak_kw, step_s * sum(sun.wind_m_s) / 2)
        starts_s = possible_starts(series, sun.hours, duration_s)
    else:
        from scipy.ndimage import maximum_filter1d

        raw = _own_series(sun) if sun.source == "file" else _public_series(sun.source, checksums)
        if raw.values.max() > 1.5 and sun.base != "mean":
            raise InputError(
                f"{raw.name} reaches {raw.values.max():.3g} times its base of {sun.base}: "
                "set sun.base to the value of full output, in the series' own unit"
            )
        output = np.clip(moving_mean(np.clip(raw.values, 0, 1), step_s / raw.interval_s), 0, 1)
        series = replace(raw, values=output)
        cloudless = maximum_filter1d(output, min(2 * int(HOUR_S / 4 / raw.interval_s) + 1, len(output)))
        starts_s = possible_starts(series, sun.hours, duration_s)
        crossing_s = np.hypot(plants[0], plants[1]).max(initial=0) / sun.wind_m_s[0]
        max_delay_s = float(min(crossing_s, (starts_s[-1] - starts_s[0] + duration_s) / 30))

    by_day = daylight_starts(series, starts_s, duration_s, split) if sun.source == "sky" else None
    if by_day is None:
        starts_s, held_out = split_starts(series, starts_s, duration_s, split, max_delay_s)
    else:
        starts_s, held_out = by_day, True
    possible = _energy(cloudless, series.interval_s, starts_s - series.lag_s, duration_s)
    actual = _energy(output, series.interval_s, starts_s - series.lag_s, duration_s)
    # Darkness counts as clear only where every episode is dark.
    share = np.divide(actual, possible, out=np.full_like(actual, not possible.any()), where=possible > 0)
    least = sun.min_clearness
    if least is None:
        least = 0.0 if sun.source in ("sky", "cloud-1s", "file") else _MIN_CLEARNESS
    bright = share >= least - 1e-9
    if not bright.any():
        raise InputError(
            f"no {split} episode in {series.name} is as clear as sun.min_clearness = {least:g}: "
            f"lower it to {np.floor(share.max() * 100) / 100:g} or less"
        )
    starts_s = starts_s[bright]
    if sun.source == "sky":
        starts_s = starts_s[np.argsort(actual[bright].round(6), kind="stable")]
    return SunTables(series, cover, field, plants, starts_s, max_delay_s, held_out)


def night_warning(series: Series) -> tuple[str, ...]:
    """A sentence for the user, if the output gathers round a time of day at which the sun is down or low."""
    if series.clock_s is None or series.interval_s > DAY_S / 4 or not series.values.any():
        return ()
    clocks_s = series.clock_s + series.lag_s + np.arange(len(series.values)) * series.interval_s
    centre = np.average(np.exp(2j * np.pi * clocks_s / DAY_S), weights=series.values)
    hour = np.angle(centre) / (2 * np.pi) % 1 * 24
    earliest, latest = _PEAK_HOURS if series.span_s >= DAY_S else _DAYLIGHT_HOURS
    if abs(centre) < _LEAST_GATHERING or earliest <= hour <= latest:
        return ()
    when = "when the sun is low" if 6 < hour < 18 else "at night"
    return (
        f"The sun series peaks {when}, at about {round(hour) % 24:02}:00. If its times are in UTC, say so in "
        "their heading and set sun.timezone. Otherwise check sun.column, or set sun.first_time to the local "
        "time of its first value.",
    )


def _own_series(sun: Sun) -> Series:
    (series,) = stated_series(sun, "sun")
    return per_unit(series, base_of(series.values, sun))


def _public_series(name: str, checksums: dict[str, str]) -> Series:
    """A public 1 s profile per unit of its peak. Those of 12 hours are set between two dark quarter-days."""
    values = public_values(name, checksums)[0]
    values /= values.max()
    if name not in _PUBLIC_FIRST_HOUR:
        return Series(name, values, 1.0)
    before = round(_PUBLIC_FIRST_HOUR[name] * HOUR_S)
    return Series(name, np.pad(values, (before, max(round(DAY_S) - before - len(values), 0))), 1.0, 0.0)


def _energy(output: Floats, interval_s: float, starts_s: Floats, duration_s: float) -> Floats:
    """The integral of `output` over each episode, in units of the interval."""
    total = np.concatenate([[0], np.cumsum((output + np.append(output[1:], output[-1])) / 2)])
    times_s = np.arange(len(total)) * interval_s
    return np.interp(starts_s + duration_s, times_s, total) - np.interp(starts_s, times_s, total)
