import numpy as np
import pandas as pd
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles import Sun

VALUES = (0.5, 1200.25, 30.0, 4.75)
CLOCKS = ("12:30", "12:45", "13:00", "13:15")
CLEAN = "time,Süd\n" + "".join(f"2024-06-13 {t},{v}\n" for t, v in zip(CLOCKS, VALUES, strict=True))
GERMAN = CLEAN.replace(",", ";").replace(".", ",").replace("2024-06-13", "13.06.2024")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace(",", "\t").replace("\n", "\r\n\r\n"),
        "sep=;\n" + GERMAN.replace("1200", "1.200"),
        "Export 2024, roof\n\n" + CLEAN + ",\nTotal,1235.5\n",
        CLEAN.replace("Süd\n", "Süd\n,kW\n").replace("1200.25", '"1,200.25"'),
        CLEAN.replace("2024-06-13", "6/13/24").replace(" 13:", " 1:").replace(",", " PM,"),
        CLEAN.replace("2024-06-13", "13-Jun-2024"),
        CLEAN.replace("time", "date,time").replace("2024-06-13 ", "45456,"),
        CLEAN.replace(" ", "T").replace(",", ":00+02:00,").replace("time:00+02:00", "time"),
        "time,Süd\n" + "\n".join(CLEAN.splitlines()[:0:-1]),
    ],
)
def test_spellings_give_the_same_series(read, content):
    expected = Sun(source="file", values=VALUES, interval_s=900, first_time="2024-06-13T12:30:00")
    assert read(content, column="süd") == read(content) == expected


@pytest.mark.parametrize(
    ("content", "options", "first_time"),
    [
        ("kW\n0,5\n1200,25\n30\n4,75\n", {"interval_s": 900}, None),
        ("0 0.5\n900 1200.25\n1800 30\n2700 4.75\n", {}, None),
        ("time (min),pv\n0,0.5\n15,1200.25\n30,30\n45,4.75\n", {}, None),
        ("hour,pv\n6,0.5\n6.25,1200.25\n6.5,30\n6.75,4.75\n", {}, "06:00:00"),
        ("23:30,0.5\n23:45,1200.25\n0:00,30\n0:15,4.75\n", {}, "23:30:00"),
    ],
)
def test_kinds_of_time_column(read, content, options, first_time):
    assert read(content, **options) == Sun(
        source="file", values=VALUES, interval_s=900, first_time=first_time
    )


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ("time_s;p\n0;1.200\n1;950\n", r"line 2: '1.200'.*decimal", {"decimal": ","}, (1200, 950)),
        ("01/02/2024 10:00,1\n01/02/2024 10:01,2\n", "line 1.*date_order", {"date_order": "dmy"}, (1, 2)),
        ("time_s,a,b\n0,1,2\n1,3,4\n", r"2 \(a\), 3 \(b\)", {"column": 3}, (2, 4)),
        ("1\n2\n", "interval_s", {"interval_s": 1}, (1, 2)),
        ("0,5\n0,7\n", "line 1.*decimal", {"decimal": ",", "interval_s": 1}, (0.5, 0.7)),
        ("time_s,p\n0,0\n1,1\n2,2\n9,9\n", "line 5.*max_gap_s", {"max_gap_s": 6}, tuple(range(10))),
        ("2024-06-01T10:00Z,1\n2024-06-01T10:01Z,2\n", "timezone", {"timezone": "Asia/Tokyo"}, (1, 2)),
    ],
)
def test_doubt_is_refused_with_the_option_that_settles_it(read, content, message, options, values):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options).values == values


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("interval", ["15min", "1h"])
def test_clock_changes_leave_elapsed_time_even(read, day, interval):
    times = pd.date_range(day, periods=24, freq=interval, tz="Europe/Berlin")
    local = "".join(f"{time:%Y-%m-%d %H:%M},{k}\n" for k, time in enumerate(times))
    with pytest.raises(InputError, match=r"clock change.*timezone"):
        read(local)
    assert read(local, timezone="Europe/Berlin").values == tuple(range(24))
    assert read(local, timezone="Europe/Berlin") == read("".join(f"{t},{k}\n" for k, t in enumerate(times)))


def test_short_gaps_are_interpolated(read):
    assert read("time_s,p\n0,0\n1,\n2,#N/A\n3,3\n5,5\n6,-9999\n7,7\n").values == tuple(range(8))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "fewer than two"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        ("p\n1\n\n2\n3\n", "line 4.*NaN"),
        ("p\n#DIV/0!\n2\n3\n", "line 2"),
        ("p\n1 kW\n2 W\n", "line 3.*one unit"),
        ("time_s,p\n0,\n1,\n", "no column of plain numbers"),
        ("time_s,p\n0,1,5\n1,2,5\n", "line 2.*beyond the last column"),
        ("time_s,p\n0,1\n2,2\n1,3\n3,4\n", "line 4.*out of order"),
        ("time_s,p\n0,1\n1,2\n1,3\n2,4\n", "line 4.*twice"),
    ],
)
def test_broken_files_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, interval_s=1)


def test_embedded_settings_give_the_same_episodes_without_the_file(read, tmp_path, episodes):
    inline = read(CLEAN, min_clearness=0)
    expected = episodes(Sun(source="file", file=tmp_path / "p.csv", min_clearness=0)).trace([0, 100])
    (tmp_path / "p.csv").unlink()
    actual = episodes(Sun.model_validate_json(inline.model_dump_json())).trace([0, 100])
    np.testing.assert_array_equal(actual[1], expected[1])
    assert np.ptp(actual[1]) > 0.1
