"""The sources for whole days: `sky` against the public 1 s series and the weather file, and `seasonal`."""

from datetime import date
from pathlib import Path

import numpy as np
import pvlib
import pytest

from feedergym.envs.scenarios.profiles import Demand, Sun, weather
from feedergym.envs.scenarios.profiles.series import public_values

SITE = "greensboro"
DAY_S = 86_400
PUBLIC = {"solar-1s-a": 3, "solar-1s-b": 3, "solar-1s-day": 10}
"""The hour of each file at which its six brightest hours begin."""


def ramps(output):
    """(3, 2) The root mean square and the 99th percentile of the changes over 1 s, 30 s and 5 min."""
    changes = [np.abs(output[lag:] - output[:-lag]) for lag in (1, 30, 300)]
    return np.array([[np.sqrt(np.mean(one**2)), np.quantile(one, 0.99)] for one in changes])


def ramps_by_kind_of_day(episodes, source):
    """Those of a 500 kW plant from 09:00 to 15:00. The weather file's direct beam gives the kind of day."""
    sun = Sun(source=source, site=SITE, hours=(9, 9), min_clearness=0)
    run = episodes(sun, seeds=range(160), duration_s=6 * 3600, xy_m=[(0, 0)], peak_kw=500, kw=[1])
    output = run.trace(range(6 * 3600))[1][:, :, 0]
    starts = [round(facts["sun_offset_s"] / weather.INTERVAL_S) for facts in run.facts]
    beam = np.array([weather.typical_year(SITE).beam[start : start + 37].mean() for start in starts])
    kinds = {"clear": beam > 0.85, "broken": (beam > 0.3) & (beam < 0.7), "overcast": beam < 0.1}
    assert all(days.mean() > 0.1 for days in kinds.values())
    return {kind: ramps(output[:, days]) for kind, days in kinds.items()}


def public_ramps():
    series = [public_values(name, {})[0] for name in PUBLIC]
    pairs = zip(series, PUBLIC.values(), strict=True)
    return ramps(np.column_stack([one[3600 * hour :][: 6 * 3600] / one.max() for one, hour in pairs]))


def day_numbers(run):
    return np.array([date.fromisoformat(f"2023-{facts['date']}").timetuple().tm_yday for facts in run.facts])


@pytest.mark.usefixtures("public_data")
def test_broken_days_ramp_like_the_public_series(episodes):
    assert ramps_by_kind_of_day(episodes, "sky")["broken"] == pytest.approx(public_ramps(), rel=0.3)


def test_clear_and_overcast_days_are_calm(episodes):
    days = ramps_by_kind_of_day(episodes, "sky")
    for kind in "clear", "overcast":
        assert (days[kind][:, 0] < 0.25 * days["broken"][:, 0]).all()


@pytest.mark.parametrize(("site", "file"), [(SITE, "723170TYA.CSV"), ("miami", "12839.tm2")])
def test_temperatures_are_those_that_pvlib_reads(site, file):
    path = Path(pvlib.__file__).parent / "data" / file
    if site == SITE:
        hourly = pvlib.iotools.read_tmy3(path, map_variables=True)[0]["temp_air"]
    else:
        hourly = pvlib.iotools.read_tmy2(path)[0]["DryBulb"] / 10
    assert weather.typical_year(site).temperature_c[6::6] == pytest.approx(hourly.to_numpy()[:-1])


def test_each_day_has_the_energy_of_the_weather_file(episodes):
    run = episodes(Sun(source="sky", site=SITE, hours=(0, 0)), seeds=range(64), duration_s=DAY_S, step_s=60)
    year, days = weather.typical_year(SITE), day_numbers(run)
    cloudless, stated = (
        values.reshape(365, -1).mean(axis=1)[days - 1]
        for values in (year.cloudless, year.cloudless * year.clearness)
    )
    output = run.trace(range(0, DAY_S, 60))[1].mean(axis=(0, 2))
    assert output == pytest.approx(stated, rel=0.08)
    assert (output / cloudless).min() < 0.35 and (output / cloudless).max() > 0.95
    assert set(days // 92) == {0, 1, 2, 3}


@pytest.mark.parametrize("first", [0, 1000, 2**62])
def test_ten_seeds_in_a_row_stand_for_the_year(episodes, first):
    sun, year = Sun(source="sky", site=SITE, hours=(0, 0)), weather.typical_year(SITE)
    days = day_numbers(episodes(sun, seeds=range(first, first + 10), duration_s=DAY_S, split="test"))
    energy = (year.cloudless * year.clearness).reshape(365, -1).mean(axis=1)
    assert len(set(days)) == 10
    assert energy[days - 1].mean() == pytest.approx(energy.mean(), rel=0.1)


def test_the_load_peaks_in_the_evening_and_follows_the_seasons(episodes):
    sun, demand = Sun(source="sky", site=SITE, hours=(0, 0)), Demand(source="seasonal", scale=0.5)
    run = episodes(sun, demand, seeds=range(200), duration_s=DAY_S)
    total, days = run.trace(range(0, DAY_S, 3600))[0] @ run.share / 0.5, day_numbers(run)
    assert set(total.argmax(axis=0)) <= set(range(16, 22)) and set(total.argmin(axis=0)) <= set(range(1, 6))
    assert (total.max(axis=0) > 1.8 * total.min(axis=0)).all()
    assert total.min() > 0.46 and 1.7 < total.max() < 1.761
    winter, spring, summer = (total[:, abs(days - middle) < 20].mean(axis=1) for middle in (20, 120, 200))
    assert winter[7] > 1.2 * max(spring[7], summer[7]) and summer[15] > 1.2 * max(spring[15], winter[15])


def test_short_episodes_are_parts_of_their_splits_days(episodes):
    """So training on a few hours from any start never sees the sun of a test day."""
    for split in "train", "test":
        sun, demand = Sun(source="sky", site=SITE, hours=(0, 24)), Demand(source="seasonal", spread=0)
        run = episodes(sun, demand, seeds=range(400), duration_s=6 * 3600, split=split)
        whole = episodes(sun.model_copy(update={"hours": (0, 0)}), duration_s=DAY_S, split=split)
        times_s = np.arange(0, 6 * 3600 + 1, 600)
        load, output = run.trace(times_s)
        year_s = (day_numbers(run) - 1) * DAY_S + run.conditions.start_clock_s + times_s[:, None]
        assert set(year_s[output[:, :, 0] > 0] // DAY_S) <= set(whole.profiles.sky.starts_s // DAY_S)
        assert set(run.conditions.start_clock_s // 3600) == set(range(24))
        hour = year_s % DAY_S / 3600
        assert not output[(hour < 4.5) | (hour > 20.5)].any() and output[abs(hour - 12) < 3].all()
        total = load @ run.share
        assert total[abs(hour - 3) < 1].max() < 0.76 and total[abs(hour - 19) < 0.5].min() > 1.3
        assert np.abs(np.diff(total, axis=0)).max() < 0.05
