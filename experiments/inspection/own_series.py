"""How a user's sun and demand series were read, in words and as a picture."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.profiles import Demand, Sun
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S
from feedergym.envs.scenarios.profiles.series import Series, base_of, stated_series
from feedergym.experiments.reporting import plots

_COLOURS = {"sun": plots.SUN, "demand": plots.LOW}
_MOST_POINTS = 1500


def findings(scenario: Scenario) -> dict[str, list[str]]:
    """Sentences under a heading for each section that has a series of the user's."""
    return {
        f"{name.capitalize()} series": _sentences(settings, each) for name, settings, each in _own(scenario)
    }


def picture(scenario: Scenario) -> Figure | None:
    """Each series in its own unit: from end to end, and by the time of day. None if there is none."""
    if not (own := list(_own(scenario))):
        return None
    figure = Figure(figsize=(12, 3.4 * len(own)), layout="constrained")
    rows = figure.subplots(len(own), 2, squeeze=False, sharey="row", width_ratios=(2, 1))
    for (name, settings, each), (whole, daily) in zip(own, rows, strict=True):
        total = _total(each)
        _draw_whole(whole, total, _COLOURS[name])
        _draw_daily(daily, total, _COLOURS[name], scenario.sun.hours)
        whole.set_title(f"{name.capitalize()}: {plots.label(_origin(settings), 100)}", loc="left")
        whole.set_ylabel("as in the file" if len(each) == 1 else f"sum of the {len(each)} columns")
    return figure


def _own(scenario: Scenario) -> Iterator[tuple[str, Sun | Demand, list[Series]]]:
    for name, settings in ("sun", scenario.sun), ("demand", scenario.demand):
        if settings.source == "file":
            yield name, settings, stated_series(settings, name)


def _origin(settings: Sun | Demand) -> str:
    return settings.reading.origin or "the values in the scenario"


def _total(each: list[Series]) -> Series:
    return replace(each[0], values=np.sum([series.values for series in each], axis=0))


def _sentences(settings: Sun | Demand, each: list[Series]) -> list[str]:
    total, reading = _total(each), settings.reading
    count, peak = len(total.values), int(total.values.argmax())
    lines = [
        f"Read from {_origin(settings)}.",
        f"{count:,} values{' a load' * (len(each) > 1)}, {_duration(total.interval_s)} apart, "
        + ("with no time of day." if total.clock_s is None else f"from {_moment(total, 0)} local time."),
        f"The peak{' of their sum' * (len(each) > 1)} is {total.values[peak]:,.6g}, "
        f"at {_moment(total, peak * total.interval_s + total.lag_s)}. {_scaling(settings, each)}",
        *reading.steps,
    ]
    if total.lag_s:
        lines.append("Each value is the mean over its interval, and stands at the middle of it.")
    return lines


def _scaling(settings: Sun | Demand, each: list[Series]) -> str:
    if isinstance(settings, Demand) and settings.unit:
        return f"The loads draw these {settings.unit}, times demand.scale."
    if len(each) > 1 and isinstance(settings.base, str):
        return f"Each column's own {settings.base} stands for its load's kW, times demand.scale."
    meaning = "each array's peak" if isinstance(settings, Sun) else "the model's load, times demand.scale"
    return f"A value of {base_of(each[0].values, settings):,.6g} stands for {meaning}."


def _duration(seconds: float) -> str:
    unit_s, unit = (HOUR_S, "h") if seconds % HOUR_S == 0 else (60, "min") if seconds % 60 == 0 else (1, "s")
    return f"{seconds / unit_s:g} {unit}"


def _moment(series: Series, after_s: float) -> str:
    """A time into a series, as its date and clock give it."""
    if series.clock_s is None:
        return f"{_duration(after_s)} from the start"
    since = timedelta(seconds=series.clock_s + after_s)
    moment = datetime.combine(series.day or datetime.min, time()) + since
    clock = f"{moment:%H:%M:%S}".removesuffix(":00")
    return (
        f"{moment.date()} {clock}" if series.day else clock + f" on day {since.days + 1}" * bool(since.days)
    )


def _draw_whole(axes: Axes, series: Series, colour: str) -> None:
    """As a line or, where it is too long for one, as the range and the mean of each day or stretch."""
    count, per_day = len(series.values), round(DAY_S / series.interval_s)
    by_day = count > _MOST_POINTS and count >= 30 * per_day > 0
    size = per_day if by_day else -(-count // _MOST_POINTS)
    firsts = np.arange(0, count, size)
    sizes = np.diff(firsts, append=count)
    times_s = (series.clock_s or 0) + series.lag_s + (firsts + (sizes - 1) / 2) * series.interval_s
    times: np.ndarray
    if series.day:
        times = np.datetime64(series.day) + (times_s * 1e3).astype("timedelta64[ms]")
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.set_xlabel("local time")
    else:
        unit_s, unit = (DAY_S, "days") if series.span_s > 3 * DAY_S else (HOUR_S, "h")
        times = times_s / unit_s
        axes.set_xlabel(
            f"time from {'the start' if series.clock_s is None else 'the first midnight'} ({unit})"
        )
    low, mean, high = _summed_up(series.values, firsts)
    axes.plot(times, mean, color=colour, marker="." if count <= 100 else "", label="mean")
    if size > 1:
        axes.fill_between(times, low, high, color=colour, alpha=0.25, lw=0, label="lowest to highest")
        axes.legend(title="each day's" if by_day else None, ncols=2, loc="upper right", frameon=True)


def _draw_daily(axes: Axes, series: Series, colour: str, hours: tuple[float, float]) -> None:
    if series.clock_s is None:
        axes.text(0.5, 0.5, "The series has no time of day.", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    clocks_s: np.ndarray = (
        series.clock_s + series.lag_s + np.arange(len(series.values)) * series.interval_s
    ) % DAY_S
    order = np.argsort(clocks_s)
    firsts = np.unique(clocks_s[order] // 300, return_index=True)[1]
    clocks_h = _summed_up(clocks_s[order], firsts)[1] / HOUR_S
    low, mean, high = _summed_up(series.values[order], firsts)
    axes.axvspan(*hours, color="0.9", label="episodes start")
    axes.fill_between(clocks_h, low, high, color=colour, alpha=0.25, lw=0, label="lowest to highest")
    axes.plot(clocks_h, mean, color=colour, marker="." if len(mean) <= 48 else "", label="mean")
    axes.set(xlim=(0, 24), xticks=range(0, 25, 3), xlabel="local time of day (h)")
    axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1, handlelength=1.2)


def _summed_up(values: Floats, firsts: np.ndarray) -> tuple[Floats, Floats, Floats]:
    """The lowest, mean and highest of each run of values that begins at one of `firsts`."""
    mean = np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))
    return np.minimum.reduceat(values, firsts), mean, np.maximum.reduceat(values, firsts)
