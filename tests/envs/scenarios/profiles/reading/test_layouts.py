import io
import tracemalloc
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles import Demand
from feedergym.envs.scenarios.profiles.reading import layouts, source

TABLES = Path(__file__).parent / "tables"


@pytest.mark.parametrize(
    ("name", "options", "count", "interval_s", "first_time", "peak_at"),
    [
        ("utc-beside-local", {"column": "electricity"}, 24, 3600, "2022-05-03T10:00:00", 2),
        ("clock-as-digits", {}, 24, 3600, "00:00:00", 12),
        ("date-in-five-columns", {"column": "GHI"}, 16, 10800, "2022-05-31T00:00:00", 4),
        ("numbers-in-preamble", {"column": "AC (W)"}, 12, 7200, "00:00:00", 6),
        ("footer", {"column": "P"}, 12, 7200, "2022-06-01T00:10:00", 6),
        ("typical-year", {"column": "GHI (W/m^2)"}, 16, 10800, "2023-01-31T00:00:00", 3),
        ("meter-numbers", {"column": "1002", "interval_s": 900}, 72, 900, None, 23),
        ("meter-numbers", {"column": 2, "interval_s": 900}, 72, 900, None, 23),
        ("day-per-row", {}, 28, 21600, "2022-06-01T00:00:00", 3),
    ],
)
def test_small_tables(name, options, count, interval_s, first_time, peak_at):
    series = Demand(source="file", file=f"{name}.csv", **options).embedded(TABLES)
    assert (len(series.values), series.interval_s, series.first_time) == (count, interval_s, first_time)
    assert np.argmax(series.values) == peak_at


def drawn(seed, interval_min, days=3):
    """The starts of intervals, and values, from a random day of a leap year."""
    rng = np.random.default_rng(seed)
    first = pd.Timestamp(2024, rng.integers(1, 13), rng.integers(13, 29))
    times = pd.date_range(first, periods=days * 1440 // interval_min, freq=f"{interval_min}min")
    return times, rng.uniform(1, 90, len(times)).round(2).tolist()


@pytest.mark.parametrize("interval_min", [15, 60])
@pytest.mark.parametrize(
    ("headings", "form", "stamps"),
    [
        ("Year,Month,Day,Hour,Minute", "{t.year},{t.month},{t.day},{t.hour},{t.minute}", None),
        ("yr,mo,dy,time", "{t:%y,%m,%d,%H:%M}", None),
        ("Year,Month,Day,Time", "{t:%Y,%B,%d,%H:%M}", None),
        ("Year,DOY,MST", "{t.year},{t.day_of_year},{digits}", None),
        ("date,time", "{t:%Y%m%d,%H%M}", None),
        ("date,time", "{t:%d.%m.%Y},{digits}", None),
        ("date,time", "{t:%Y-%m-%d 00:00:00,%H%M%S}", None),
        ("timestamp", "{t:%Y%m%d%H%M}", None),
        ("timestamp", "{t:%Y%m%dT%H%M%S}", None),
        ("Account,Date,Hour,Min", "1234567890,{t:%m/%d/%Y},{t.hour},{t.minute}", None),
        ("TYPE,DATE,START TIME,END TIME", "Electric usage,{t:%Y-%m-%d,%H:%M},{e:%H:%M}", "start"),
        ("utc,local_time", "{utc:%Y-%m-%dT%H:%MZ},{t}", None),
        ("Time (Local),Time (UTC)", "{t},{utc}", None),
        ("Date,Hour Ending", "{t:%m/%d/%Y},{hours:g}", "start"),
        ("Date,Time", "{t:%m/%d/%Y},{until}", "start"),
        ("Date,Time", "{t:%m/%d/%Y},{e:%H:%M}", "start"),
        ("interval_end", "{e}", "start"),
        ("Date,Settlement Period", "{t:%Y-%m-%d},{period}", "start"),
        ("Date,Time", "{t:%Y-%m-%d,%H:%M}-{e:%H:%M}", "start"),
        ("Time (CET)", "{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M}", "start"),
    ],
)
def test_ways_of_writing_times(read, headings, form, stamps, interval_min):
    times, values = drawn([len(form), interval_min], interval_min)
    text = f"{headings},kW\n"
    for t, value in zip(times, values, strict=True):
        minutes = t.hour * 60 + t.minute + interval_min
        parts = {"e": t + times.freq, "utc": t - timedelta(hours=9.5), "digits": t.hour * 100 + t.minute}
        parts |= {"hours": minutes / 60, "until": f"{minutes // 60}:{minutes % 60:02}"}
        text += f"{form.format(t=t, period=minutes // interval_min, **parts)},{value}\n"
    series = read(text)
    assert (list(series.values), series.interval_s) == (values, 60 * interval_min)
    assert (series.first_time, series.stamps) == (times[0].isoformat(), stamps)


@pytest.mark.parametrize(
    ("headings", "form", "stamps"),
    [
        ("Date,Hour", "{t:%m/%d/%Y},HE{end:02}", "start"),
        ("Time", "{t:%Y-%m-%d} HE {end}", "start"),
        ("Date (HE)", "{t:%m/%d/%Y} {end:02}", "start"),
        ("Date,Hour", "{t:%m/%d/%Y,%I %p}", None),
    ],
)
def test_ways_of_writing_whole_hours(read, headings, form, stamps):
    times, values = drawn(len(form), 60)
    rows = (f"{form.format(t=t, end=t.hour + 1)},{v}\n" for t, v in zip(times, values, strict=True))
    series = read(f"{headings},kW\n" + "".join(rows))
    assert (list(series.values), series.first_time, series.stamps) == (values, times[0].isoformat(), stamps)


@pytest.mark.parametrize("form", ["{t:%m/%d}  {t:%H:%M:%S}", '"{t:%b %d, %I:%M %p}"'])
def test_timestamps_without_a_year(read, form):
    times = pd.date_range("2023-02-27", periods=96, freq="h")
    series = read("Date/Time,kW\n" + "".join(f"{form.format(t=t)},{k}\n" for k, t in enumerate(times)))
    assert (series.values, series.first_time) == (tuple(range(96)), "2023-02-27T00:00:00")


@pytest.mark.parametrize(
    ("numbers", "options", "interval_s", "first_time"),
    [
        (range(0, 2400, 100), {}, 3600, "00:00:00"),
        (range(100, 2500, 100), {}, 3600, "00:00:00"),
        ([930, 945, 1000, 1015], {}, 900, "09:30:00"),
        (range(600, 1900, 100), {"interval_s": 3600}, 3600, "06:00:00"),
        (range(0, 2400, 100), {"interval_s": 100}, 100, None),
        (range(0, 1000, 100), {}, 100, None),
        (range(0, 2700, 300), {}, 300, None),
        (range(0, 3000, 10), {}, 10, None),
        ([0, 10, 20, 40, 50], {}, 10, None),
    ],
)
def test_digits_are_a_clock_or_seconds(read, numbers, options, interval_s, first_time):
    series = read("time,kW\n" + "".join(f"{number},1.5\n" for number in numbers), **options)
    assert (series.interval_s, series.first_time) == (interval_s, first_time)


@pytest.mark.parametrize("day", ["2024-03-09", "2024-11-02"])
@pytest.mark.parametrize("by_old_clock", [True, False])
def test_hour_ending_across_a_clock_change(read, day, by_old_clock):
    starts = pd.date_range(day, periods=72, freq="h", tz="America/Chicago")
    ends = starts.tz_localize(None) + starts.freq if by_old_clock else starts + starts.freq
    text = "Hour Ending,MW\n" + "".join(f"{end:%Y-%m-%d %H:%M},{k}\n" for k, end in enumerate(ends))
    with pytest.raises(InputError, match="timezone"):
        read(text)
    series = read(text, timezone="America/Chicago")
    assert (series.values, series.first_time) == (tuple(range(72)), f"{day}T00:00:00")


@pytest.mark.parametrize(
    "headings",
    [
        [f"{m // 60:02}:{m % 60:02}" for m in range(0, 1440, 30)],
        [f"{m // 60 % 24}:{m % 60:02}" for m in range(30, 1441, 30)],
        [f"{time(h):%I:%M %p}" for h in range(24)],
        [f"HE{h:02}" for h in range(1, 25)],
        [f"hh_{k}" for k in range(48)],
        [str(k) for k in range(1, 97)],
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_row_for_each_day(read, headings, direction):
    times, values = drawn(len(headings), 1440 // len(headings))
    table = pd.DataFrame(np.reshape(values, (3, -1)), times[:: len(headings)].rename("Date"), headings)
    table["Total"] = table.sum(axis=1)
    series = read(table[::direction].to_csv())
    assert (list(series.values), series.interval_s) == (values, 86400 / len(headings))
    assert (series.first_time, series.stamps) == (times[0].isoformat(), "start")


@pytest.mark.parametrize("days", [("1", "2"), ("Monday", "Tuesday")])
def test_rows_of_days_without_dates(read, days):
    series = read("Day,00:00,12:00\n{},1,2\n{},3,4\n".format(*days))
    assert (series.values, series.interval_s, series.first_time) == ((1, 2, 3, 4), 43200, "00:00:00")


@pytest.mark.parametrize("heading", ["1001,1002,2040", "Readings\n1001,1002,2040", "1001.0,1002.0,2040.0"])
def test_meters_numbers_are_headings(read, heading):
    assert read(f"{heading}\n150,250,3\n90,120,4\n", column=2, interval_s=60).values == (250, 120)


def test_a_row_that_equals_headings_of_numbers_is_kept(read):
    assert read("1,2,3\n4,5,6\n1,2,3\n", column="2", interval_s=60).values == (5, 2)


def test_notes_above_the_headings_say_nothing_of_the_clock(read):
    series = read("End,2024-06-30\ntime,kW\n2024-06-01 10:00,1\n2024-06-01 11:00,2\n")
    assert (series.first_time, series.stamps) == ("2024-06-01T10:00:00", None)


def test_elapsed_time_is_taken_before_the_parts_of_a_date(read):
    text = "Hour,Day,kW\n" + "".join(f"{hour},{hour // 24 + 1},{hour}\n" for hour in range(48))
    assert read(text, column="kW").values == tuple(range(48))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,kW\n600,1\n700,2\n800,3\n", {}, "time of day or seconds: set interval_s to 3600 or 100"),
        ("Date,00:00,12:00\n2024-06-01,1,2\n2024-06-02,3,4\n", {"column": 2}, "remove column"),
        ("Date,00:00,12:00\n2024-06-01,1,2\n2024-06-01,3,4\n", {}, "line 3.*one meter"),
        ("Date,06:00,09:00,15:00\n2024-06-01,1,2,3\n2024-06-02,3,4,5\n", {}, "divide the day evenly"),
        ("Month,Day,Hour,kW\n1,1,0,1\n13,1,1,2\n", {}, "line 3.*Month"),
        ("time_s,a,b\n0,1,2\n1,3,4\n", {}, 'loads = "all"'),
        ("time_s,a\n0,1\n1,3\n", {"sheet": "a"}, "remove sheet"),
    ],
)
def test_doubt_is_refused_with_its_cure(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, Demand, **options)


def test_likely_readings_carry_their_doubt_until_a_key_settles_it(read):
    bare, options = "7,8\n1.5,2.5\n0.5,3.5\n", {"column": 2, "interval_s": 60}
    assert "set header" in read(bare, **options).reading.doubts[0]
    for header, values in (True, (2.5, 3.5)), (False, (8, 2.5, 3.5)):
        series = read(bare, header=header, **options)
        assert series.values == values and not series.reading.doubts
    utc = "time (UTC),kW\n2024-06-01 10:00,1\n2024-06-01 11:00,2\n"
    assert "set timezone" in read(utc).reading.doubts[0]
    assert read(utc, timezone="Asia/Tokyo").first_time == "2024-06-01T19:00:00"
    assert "set timezone" in read(utc.replace(" (UTC)", "").replace(":00,", ":00+00:00,")).reading.doubts[0]
    assert not read(utc.replace("UTC", "UTC+9")).reading.doubts


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_workbooks(read):
    times, values = drawn(0, 60)
    rows = list(zip(times.to_pydatetime(), values, strict=True))
    stamped = [["Feeder 2"], [], ["time", "kW"], *([t - timedelta(milliseconds=3), v] for t, v in rows)]
    apart = [["Date", "Time", "kW"], *([t.date(), t.time(), v] for t, v in rows)]
    ending = [["Date", "Time", "kW"], *([t.date(), timedelta(hours=t.hour + 1), v] for t, v in rows)]
    daily = [["Date", *map(time, range(24))], *([times[k].date(), *values[k : k + 24]] for k in (0, 24, 48))]
    content = workbook(stamped=stamped, apart=apart, ending=ending, daily=daily)
    for sheet in "stamped", "apart", "ending", "Daily":
        series = read(content, sheet=sheet)
        assert (list(series.values), series.interval_s) == (values, 3600)
        assert datetime.fromisoformat(series.first_time) == times[0]
    assert list(read(workbook(about=[["Meter readings"]], data=apart)).values) == values
    with pytest.raises(InputError, match="4 sheets: set sheet to one of 'stamped', 'apart'"):
        read(content)


@pytest.mark.parametrize(
    ("headings", "row", "options", "per_row"),
    [
        ("kW", "1.5", {"interval_s": 1}, 1),
        ("a,b,c,d", "1,2,3,4", {"interval_s": 1, "loads": "all"}, 4),
        ("time,a,b,c,d", "{minute:%d/%m/%Y %H:%M},1,2,3,4", {"loads": "all"}, 4),
        ("Date,00:00,06:00,12:00,18:00", "{day},1,2,3,4", {}, 4),
    ],
)
def test_too_many_values_are_refused_before_they_are_split(
    read, monkeypatch, headings, row, options, per_row
):
    limit = 40_000
    for module in source, layouts:
        monkeypatch.setattr(module, "MAX_VALUES", limit)
    days = np.datetime64("1990-01-01") + np.arange(limit // per_row + 1)
    minutes = pd.date_range("2024-02-01", periods=len(days), freq="min")
    rows = [headings, *(row.format(day=d, minute=m) for d, m in zip(days, minutes, strict=True))]
    assert len(read("\n".join(rows[:-1]), Demand, **options).values) == limit
    text = "\n".join(rows)
    tracemalloc.start()
    with pytest.raises(InputError, match="over the limit of 40,000"):
        read(text, Demand, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * len(text)
