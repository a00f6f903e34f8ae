"""A user's series, from its file to the episode."""

import pickle
import shutil
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario, scenario_toml
from feedergym.envs.scenarios.profiles import Conditions, Demand, Sun
from feedergym.envs.scenarios.profiles.conditions import ProfileWarning
from feedergym.envs.scenarios.world import build_world

ID = "feedergym/VoltageControl-v0"
MODEL = Path(__file__).parents[1] / "models/trunk.dss"
MODEL_KW = np.array([500, 700, 600])
HOURS = np.arange(24 * 6)


@pytest.fixture
def metered(tmp_path):
    def metered(columns, **demand):
        times = pd.date_range("2024-06-01", periods=len(HOURS), freq="h")
        pd.DataFrame(columns, times).to_csv(tmp_path / "meters.csv")
        demand = {"source": "file", "file": tmp_path / "meters.csv", "loads": "all"} | demand
        sun = {"source": "constant", "level": 0}
        return load_scenario(MODEL, demand=demand, sun=sun, feeder={"controls": "frozen"})

    return metered


def first_loads(world):
    """The loads' multipliers at the start of an episode, and the hours into the file at which they are."""
    conditions = Conditions(world.profiles, 1)
    hour = conditions.describe(0)["demand_offset_s"] / 3600
    return conditions.sample(np.zeros(1), np.ones(1, bool))[0][0], hour


COLUMNS = {"C": 300.0 + HOURS, "Load.a": 200.0 - HOURS, "b (kW)": 2.0 * HOURS}


@pytest.mark.parametrize(
    ("options", "base"),
    [({}, [200, 286, 443]), ({"base": 50}, 50), ({"unit": "kW"}, MODEL_KW), ({"unit": "kWh"}, MODEL_KW)],
)
def test_each_load_follows_the_column_of_its_name(metered, options, base):
    loads, hour = first_loads(build_world(metered(COLUMNS, scale=0.5, **options)))
    np.testing.assert_allclose(loads, 0.5 * np.array([200 - hour, 2 * hour, 300 + hour]) / base)


def test_both_engines_draw_the_columns_as_plain_opendss_does_without_the_file(metered, tmp_path):
    import opendssdirect

    world = build_world(metered({"c": 900 + 0 * HOURS, "a": 100, "b": 0}, unit="kW"))
    (tmp_path / "meters.csv").unlink()
    (tmp_path / "resolved.toml").write_text(scenario_toml(world.scenario))
    dss = opendssdirect.NewContext()
    dss.Text.Commands(MODEL.read_text() + "\nLoad.a.kw=100\nLoad.b.kw=0\nLoad.c.kw=900\nSolve")
    for scenario in pickle.loads(pickle.dumps(world)), tmp_path / "resolved.toml":
        for engine in "opendss", "batched":
            with gym.make(ID, scenario=scenario, engine=engine) as env:
                lowest = env.reset(seed=1)[1]["v_min_pu"]
                assert lowest == pytest.approx(min(dss.Circuit.AllBusMagPu()), abs=2e-5)


def test_loads_and_columns_that_do_not_match_are_named(metered):
    with pytest.warns(ProfileWarning) as caught:
        world = build_world(metered({"a": 5 + 0 * HOURS, "c": 1, "shed": 1}, base=10))
    assert {str(warning.message) for warning in caught} <= set(world.notes)
    assert "such as shed" in world.profiles.notes[0] and "such as b" in world.profiles.notes[1]
    np.testing.assert_allclose(first_loads(world)[0], [0.5, 1, 0.1])
    with pytest.raises(InputError, match="no column is headed by a load's name"):
        build_world(metered({"x": HOURS, "y": 1}))
    with pytest.raises(InputError, match="two columns"):
        build_world(metered({"a": HOURS, "load.A": 1}))
    assert metered(COLUMNS, loads=["c"]).demand.embedded(Path()).values == tuple(COLUMNS["C"])


def test_a_total_in_kwh_is_drawn_as_it_is(episodes):
    made = episodes(
        demand=Demand(source="file", values=[30] * 480, interval_s=900, unit="kWh"), kw=[100, 300]
    )
    np.testing.assert_allclose(made.trace([0])[0][0] @ [100, 300], 120)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loads": "all"}, 'set source = "file"'),
        ({"source": "file", "file": "a", "loads": "all", "column": 2}, "remove either"),
        ({"source": "file", "file": "a", "unit": "kW", "base": 2}, "remove either"),
        ({"source": "file", "values": [1, 2, 3], "interval_s": 1, "loads": ["a", "b"]}, "2 equal series"),
    ],
)
def test_keys_that_contradict_are_named(settings, message):
    with pytest.raises(ValidationError, match=message):
        Demand(**settings)


@pytest.mark.parametrize(("stamps", "first_time"), [("start", "00:00"), ("end", "01:00")])
def test_the_mean_over_an_hour_stands_at_its_middle(episodes, stamps, first_time):
    series = {"values": HOURS % 24 + 0.5, "interval_s": 3600, "stamps": stamps, "first_time": first_time}
    series |= {"source": "file", "base": 24}
    made = episodes(Sun(**series), Demand(**series, diversity=0), xy_m=[(0, 0)])
    for part in made.trace([0]):
        np.testing.assert_allclose(part[0, :, 0], made.conditions.start_clock_s / 86400)


def sun_peaking_at(hour):
    values = np.maximum(np.cos((HOURS - hour) / 12 * np.pi), 0)
    return {"source": "file", "values": values.tolist(), "interval_s": 3600}


@pytest.mark.parametrize(("hour", "words"), [(0, "at night"), (2, "at night"), (17, "when the sun is low")])
def test_sun_at_the_wrong_time_warns(hour, words):
    with pytest.warns(ProfileWarning, match=f"peaks {words}, at about {hour:02}:00"):
        gym.make(ID, scenario=load_scenario(MODEL, sun=sun_peaking_at(hour))).close()


def test_sun_by_day_or_without_a_peak_does_not_warn(episodes):
    with warnings.catch_warnings(action="error"):
        for sun in sun_peaking_at(9), sun_peaking_at(15), sun_peaking_at(0) | {"values": HOURS + 100}:
            assert not episodes(Sun(**sun)).profiles.notes


def test_backslashes_work_in_every_path_and_control_characters_get_a_hint(tmp_path):
    (tmp_path / "data").mkdir()
    shutil.copy(MODEL, tmp_path / "data/trunk.dss")
    (tmp_path / "data/new.csv").write_text("time_s,kW\n0,1\n1,2\n")
    paths = {"feeder.path": r"data\trunk.dss", "sun.file": r"data\new.csv", "demand.file": r".\data\new.csv"}

    def load(spoilt=None):
        text = "sun.source = 'file'\ndemand.source = 'file'\n"
        for key, path in paths.items():
            text += (
                f'{key} = "{path.removeprefix("." + chr(92))}"\n' if key == spoilt else f"{key} = '{path}'\n"
            )
        (tmp_path / "s.toml").write_text(text)
        return load_scenario(tmp_path / "s.toml")

    assert load().sun.values == load().demand.values == (1, 2) and Path(load().feeder.path).is_file()
    for key in paths:
        with pytest.raises(InputError, match=f"{key} = .*control character.*'single quotes'"):
            load(key)
