"""Times that name their zone, and numbered intervals, across clock changes."""

import pandas as pd
import pytest

from feedergym.envs.errors import InputError

CHANGES = [
    ("America/New_York", "2024-03-09"),
    ("America/New_York", "2024-11-02"),
    ("Europe/London", "2024-03-30"),
    ("Europe/Berlin", "2024-10-26"),
    ("Australia/Adelaide", "2024-04-06"),
]


def table(headings, form, times):
    return f"{headings},kW\n" + "".join(f"{form.format(t=t)},{k}\n" for k, t in enumerate(times))


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize(
    ("headings", "form"),
    [
        ("time", "{t:%Y-%m-%d %H:%M:%S %Z}"),
        ("time", "{t:%b %d %Y %I:%M %p (%Z)}"),
        ("time", "{t:%a %b %d %H:%M:%S %Z %Y}"),
        ("Date,Time", "{t:%Y-%m-%d,%H:%M %Z}"),
        ("Time Stamp,Time Zone", "{t:%Y-%m-%d %H:%M,%Z}"),
    ],
)
def test_a_zones_abbreviation_settles_a_clock_change(read, zone, day, headings, form):
    text = table(headings, form, pd.date_range(day, periods=48, freq="h", tz=zone))
    series = read(text)
    assert (series.values, series.first_time) == (tuple(range(48)), f"{day}T00:00:00")
    assert read(text, timezone=zone) == series and not series.reading.doubts


@pytest.mark.parametrize(
    ("name", "timezone", "hour"),
    [("CST", "Asia/Shanghai", 10), ("EST", "America/Los_Angeles", 7), ("ET", None, 10)],
)
def test_an_abbreviation_is_read_for_the_site(read, name, timezone, hour):
    text = f"time,kW\n2024-01-13 10:00 {name},1\n2024-01-13 11:00 {name},2\n"
    assert read(text, timezone=timezone).first_time == f"2024-01-13T{hour:02}:00:00"


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize(
    ("heading", "form", "minutes"), [("Period", "{}", 30), ("Hour", "HE{:02}", 60), ("OPR_HR", "{}", 60)]
)
def test_days_that_count_on_to_23_or_25_hours(read, zone, day, heading, form, minutes):
    times = pd.date_range(day, periods=5 * 1440 // minutes, freq=f"{minutes}min", tz=zone)
    counts = pd.Series(1, times).groupby(times.date).cumsum()
    text = f"Date,{heading},kW\n"
    text += "".join(f"{t:%Y-%m-%d},{form.format(n)},{k}\n" for k, (t, n) in enumerate(counts.items()))
    series = read(text, timezone=zone)
    assert (series.values, series.first_time) == (tuple(range(len(times))), f"{day}T00:00:00")
    if counts.max() * minutes > 1440:
        with pytest.raises(InputError, match=r"over 24 hours.*timezone"):
            read(text)


@pytest.mark.parametrize("form", ["{:02}{}", "HE{:02}{}"])
def test_a_repeated_hour_may_be_marked(read, form):
    times = pd.date_range("2024-11-02", periods=73, freq="h", tz="America/New_York")
    rows = (f"{t:%Y-%m-%d},{form.format(t.hour + 1, 'X' * t.fold)},{k}\n" for k, t in enumerate(times))
    assert read("Date,Hr_End,MW\n" + "".join(rows), timezone="America/New_York").values == tuple(range(73))
