"""Tables with a row for each meter and time."""

import numpy as np
import pandas as pd
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles import Demand

TIMES = pd.date_range("2024-06-13", periods=48, freq="h", name="time")


def readings(names=("a", "b", "c"), times=TIMES):
    values = np.random.default_rng(0).uniform(1, 9, (len(times), len(names))).round(2)
    return pd.DataFrame(values, times, pd.Index(names, name="meter"))


def long(wide):
    return wide.stack().rename("kWh").reset_index().dropna()


@pytest.mark.parametrize("names", [("a", "b", "c"), (1001, 1002)])
@pytest.mark.parametrize("order", [["time", "meter"], ["meter", "time"]])
def test_rows_of_meters_read_as_their_columns_do(read, names, order):
    wide = readings(names)
    wide.iloc[5, 0] = np.nan
    text = long(wide).sort_values(order)[[*order, "kWh"]].assign(postcode=2076, kvarh=0.5).to_csv(index=False)
    for options in {"loads": "all"}, {"loads": (str(names[1]),)}, {"column": str(names[1])}:
        assert read(text, Demand, **options) == read(wide.to_csv(), Demand, **options)
    assert set(read(text, column=f"{names[0]} kvarh").values) == {0.5}
    with pytest.raises(InputError, match=f"{len(names)} meters: set column to one of '{names[0]}'.*loads"):
        read(text, Demand)


def test_a_meter_may_have_channels_and_a_row_for_each_day(read):
    text = "Customer,Category,Date,00:00,12:00\n" + "".join(
        f"{customer},{category},2024-06-{day},{customer * day},{len(category)}\n"
        for customer in (1, 2)
        for day in (13, 14)
        for category in ("use", "export")
    )
    assert read(text, column="2 export").values == (26, 6, 28, 6)


def test_meters_are_cut_to_the_period_that_all_cover(read):
    wide = readings()
    wide.iloc[:10, 1] = wide.iloc[-8:, 2] = np.nan
    series = read(long(wide).sort_values(["meter", "time"]).to_csv(index=False), Demand, loads="all")
    assert series == read(wide.dropna().to_csv(), Demand, loads="all")
    assert "cut to the 30 intervals" in series.reading.doubts[0]


def test_meters_that_cannot_be_read_together_are_refused(read):
    wide = readings()
    two = long(wide).rename(columns={"kWh": "import"}).assign(export=lambda rows: rows["import"] / 2)
    with pytest.raises(InputError, match='a meter and a heading, as "a import"'):
        read(two.to_csv(index=False), column="a")
    wide.iloc[::2, 1] = np.nan
    with pytest.raises(InputError, match="'a' and 'b' are not read at the same times"):
        read(long(wide).to_csv(index=False), Demand, loads="all")


def test_days_of_the_week_are_no_meters(read):
    text = "Weekday,Time,kW\n" + "".join(f"{t:%A,%H:%M},{k}\n" for k, t in enumerate(TIMES))
    assert read(text).values == tuple(range(48))
