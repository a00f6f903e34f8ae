import json
import pickle

import numpy as np
import pytest
from pydantic import ValidationError

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles import Demand, Sun

SPLITS = ("train", "validation", "test")


def ramp(count=20000, interval_s=1.0, **settings):
    """A series whose value tells where it was read."""
    return {"source": "file", "values": tuple(range(count)), "interval_s": interval_s, **settings}


def test_an_episode_depends_on_seed_and_time_alone(episodes):
    together = episodes(seeds=[5, 2**80, 7]).trace([0, 299.9, 17.3])
    alone = episodes(seeds=[2**80]).trace([17.3])
    for many, one in zip(together, alone, strict=True):
        np.testing.assert_array_equal(many[2, 1], one[0, 0])
        assert not np.array_equal(many[:, 0], many[:, 2])


def test_only_masked_rows_are_written_and_copies_are_independent(episodes):
    made = episodes(seeds=[1, 2])
    before = made.trace([0])
    copy = pickle.loads(pickle.dumps(made.conditions))
    made.conditions.reset(1, 9)
    after = copy.sample(np.array([200.0, 200.0]), np.array([False, True]))
    for old, new, expected in zip(before, after, episodes(seeds=[2]).trace([200]), strict=True):
        np.testing.assert_array_equal(new, [old[0, 0], expected[0, 0]])
    json.dumps(made.facts)


@pytest.mark.parametrize(
    ("ramp_s", "expected"), [(4, [0, 0, 0.4, 0.8, 0.8, 0.2, 0]), (0, [0, 0.8, 0.8, 0.8, 0, 0, 0])]
)
def test_the_sun_ramps_up_and_fades(episodes, ramp_s, expected):
    sun = Sun(source="constant", level=0.8, start_s=10, ramp_s=ramp_s, stop_s=20)
    load, output = episodes(sun, Demand(source="constant", scale=0.4)).trace([9.9, 10, 12, 14, 20, 23, 30])
    np.testing.assert_allclose(output[:, 0, 0], expected)
    assert (load == 0.4).all()


def test_default_episodes_are_bright_and_differ(episodes):
    made = episodes(seeds=range(200))
    output = made.trace(range(0, 300, 5))[1]
    assert output.min() >= 0 and output.max() <= 1
    assert 0.7 < output.mean() < 0.9
    assert 0.5 < (np.ptp(output, axis=0).max(axis=1) > 0.1).mean() < 0.95
    assert all(10 <= facts["start_hour"] <= 14 for facts in made.facts)


def test_clouds_reach_a_plant_downwind_later(episodes):
    for seed in range(4):
        facts = episodes(seeds=[seed]).facts[0]
        heading = np.radians(facts["wind_from_deg"] + 180)
        downwind_m = 40 * facts["wind_m_s"] * np.array([np.sin(heading), np.cos(heading)])
        output = episodes(seeds=[seed], xy_m=[(0, 0), downwind_m]).trace(range(300))[1][:, 0]
        np.testing.assert_allclose(output[40:, 1], output[:-40, 0], atol=0.06)


def test_large_plants_change_more_slowly_about_the_same_mean(episodes):
    output = episodes(seeds=range(60), xy_m=[(0, 0)] * 2, peak_kw=np.array([5, 20000])).trace(range(300))[1]
    small, large = np.abs(np.diff(output, axis=0)).max(axis=(0, 1))
    assert large < 0.6 * small
    assert output[..., 0].mean() == pytest.approx(output[..., 1].mean(), abs=0.02)


def test_daily_energy_follows_the_weather_file(episodes):
    import pandas as pd
    import pvlib

    year, site = pvlib.iotools.read_tmy3(f"{pvlib.__path__[0]}/data/723170TYA.CSV", coerce_year=2023)
    year.index -= pd.Timedelta(minutes=30)
    sun = pvlib.solarposition.get_solarposition(year.index, site["latitude"], site["longitude"])
    array = pvlib.irradiance.get_total_irradiance(
        36.1, 180, sun.zenith, sun.azimuth, year.dni, year.ghi, year.dhi
    )
    expected = array.poa_global.groupby(year.index.strftime("%m-%d")).sum() / 1000
    settings = Sun(site="greensboro", hours=(0, 0), min_clearness=0)
    made = episodes(settings, seeds=range(40), duration_s=86400, step_s=60)
    output = made.trace(range(0, 86400, 300))[1]
    full_load_h, expected = 24 * output.mean(axis=(0, 2)), expected[[facts["date"] for facts in made.facts]]
    assert full_load_h.mean() == pytest.approx(expected.mean(), rel=0.08)
    assert np.corrcoef(full_load_h, expected)[0, 1] > 0.95
    assert not output[:48].any()


def test_splits_have_their_own_days_in_every_season(episodes):
    dates = [{facts["date"] for facts in episodes(seeds=range(400), split=split).facts} for split in SPLITS]
    assert sum(map(len, dates)) == len(set.union(*dates))
    assert all(len({day[:2] for day in days}) == 12 for days in dates)


def test_splits_read_disjoint_parts_of_a_series(episodes):
    read = []
    for split in SPLITS:
        made = episodes(
            Sun(**ramp(), min_clearness=0), Demand(**ramp(), diversity=0), seeds=range(150), split=split
        )
        read.append([set(np.round(part * 19999).ravel()) for part in made.trace(range(300))])
        assert made.profiles.held_out
    for parts in zip(*read, strict=True):
        assert sum(map(len, parts)) == len(set.union(*parts))


def test_a_series_is_delayed_by_the_wind(episodes):
    made = episodes(Sun(**ramp(), min_clearness=0), xy_m=[(0, 0), (600, 0)])
    for facts, (west, east) in zip(made.facts, made.trace([150])[1][0] * 19999, strict=True):
        along_m = -600 * np.sin(np.radians(facts["wind_from_deg"]))
        assert west - east == pytest.approx(along_m / facts["wind_m_s"])


def test_dated_files_stay_in_step(episodes):
    sun = Sun(**ramp(24 * 9, 3600, first_time="2024-06-02T00:00", base=1000), min_clearness=0)
    demand = Demand(**ramp(24 * 11, 3600, first_time="2024-06-01T00:00", base=1000), diversity=0)
    load, output = episodes(sun, demand, xy_m=[(0, 0)]).trace([60])
    np.testing.assert_allclose(load[..., 0] - output[..., 0], 0.024)


def test_a_short_series_is_shared_with_a_warning_or_refused(episodes):
    with pytest.warns(UserWarning, match="share it with training"):
        assert not episodes(Sun(**ramp(400), min_clearness=0), split="test").profiles.held_out
    with pytest.raises(InputError, match="covers 200 s"):
        episodes(demand=Demand(**ramp(200)))
    with pytest.raises(InputError, match=r"sun\.hours"):
        episodes(demand=Demand(**ramp(4000, first_time="02:00")))


def check_totals(episodes, source):
    demand = Demand(source=source, scale=0.5, diversity=1)
    made = episodes(demand=demand, seeds=range(100))
    load = made.trace(range(0, 300, 20))[0]
    assert np.ptp(load @ made.share / 0.5) > 0.08 and np.abs(load @ made.share / 0.5 - 1).max() <= 0.1 + 1e-12
    assert load.min() >= 0 and load[..., 0].std() > 2 * load[..., -1].std()
    made = episodes(Sun(hours=(0, 0)), demand, duration_s=86400, step_s=60)
    total = made.trace(range(0, 86401, 600))[0] @ made.share / 0.5
    assert 0.5 < total.min() < 0.75 and 1.05 < total.max() < 1.3
    return made


def test_generated_load_keeps_its_total(episodes):
    check_totals(episodes, "diverse")


@pytest.mark.parametrize(("source", "files"), [("households-1min", 100), ("week-15min", 1)])
def test_public_load_keeps_its_total(episodes, public_data, source, files):
    assert len(check_totals(episodes, source).profiles.checksums) == files


@pytest.mark.parametrize("source", ["solar-1s-a", "solar-1s-b", "solar-1s-day", "cloud-1s"])
@pytest.mark.parametrize("split", SPLITS)
def test_public_sun_is_bright_and_held_out(episodes, public_data, source, split):
    made = episodes(Sun(source=source), split=split, seeds=range(30), duration_s=120)
    assert (0.1 if source == "cloud-1s" else 0.65) < made.trace(range(0, 120, 10))[1].mean() < 1
    assert made.profiles.held_out


def test_the_models_shapes_are_timed_as_in_opendss(episodes):
    import opendssdirect

    multipliers = np.arange(1, 25) / 10
    dss = opendssdirect.NewContext()
    dss.Text.Commands(
        f"new circuit.c basekv=12.47\nnew loadshape.s npts=24 interval=1 mult={multipliers.tolist()}\n"
        "new load.a bus1=sourcebus kv=12.47 kw=100 daily=s\nset mode=daily stepsize=1h number=7\nsolve"
    )
    sun = Sun(source="constant", hours=(7, 7))
    made = episodes(sun, Demand(source="feeder"), kw=[100, 5], shape=[0, -1], shapes=((3600, multipliers),))
    np.testing.assert_allclose(made.trace([0])[0][0, 0], [-dss.Circuit.TotalPower()[0] / 100, 1], rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"file": "a.csv"}, 'set source = "file"'),
        ({"source": "file"}, "file or values"),
        ({"source": "file", "values": [1, 2]}, "interval_s"),
        ({"source": "file", "file": "a.csv", "first_time": "noon"}, "not a time"),
        ({"hours": (14, 10)}, "lower value first"),
        ({"start_s": 5, "stop_s": 2}, "later than"),
        ({"level": 0.5}, "no effect"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValidationError, match=message):
        Sun(**settings)


def test_the_start_clock_is_the_time_at_which_the_series_are_read(episodes):
    hourly = ramp(24 * 9, 3600, first_time="05:00", base=1000)
    steady_sun, steady_load = Sun(source="constant"), Demand(source="constant")
    by_sun = episodes(Sun(**hourly), steady_load, xy_m=[(0, 0)])
    by_load = episodes(steady_sun, Demand(**hourly, diversity=0))
    for made, part in (by_sun, 1), (by_load, 0):
        hours = 5 + 1000 * made.trace([0])[part][0, :, 0]
        np.testing.assert_allclose(made.conditions.start_clock_s, hours % 24 * 3600)
    sun, shapes = Sun(source="constant", hours=(7, 7)), ((3600, np.ones(24)),)
    shaped = episodes(sun, Demand(source="feeder"), kw=[1], shape=[0], shapes=shapes)
    assert (shaped.conditions.start_clock_s == 7 * 3600).all()
    for demand in steady_load, Demand(source="feeder"), Demand(**ramp()):
        assert (episodes(sun, demand).conditions.start_clock_s == 12 * 3600).all()
