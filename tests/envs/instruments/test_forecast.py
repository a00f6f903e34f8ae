"""The clock and the forecasts, against the sun and load that the episodes go on to have."""

import pickle

import numpy as np
import pytest

from feedergym.envs.instruments.forecast import FEATURES
from feedergym.envs.scenarios.profiles import Conditions
from feedergym.envs.simulation import Simulation

NAMES = [feature.name for feature in FEATURES]
HORIZONS_H = {"15min": 0.25, "1h": 1, "4h": 4}
EXACT = {"sun_error": 0.01, "load_error": 0.01}
DAYS = {"sun": {"source": "sky", "site": "greensboro", "hours": (8, 11)}, "demand": {"source": "seasonal"}}
HOURS = np.arange(5 * 24)
SERIES = {"source": "file", "interval_s": 3600, "first_time": "2024-06-01T00:00"}
SOURCES = {
    "sky and seasonal": DAYS,
    "weather and diverse": {"sun": {"source": "weather"}, "demand": {"source": "diverse"}},
    "a constant that starts and stops": {
        "sun": {"level": 0.6, "start_s": 200, "ramp_s": 400, "stop_s": 7000}
    },
    "files": {
        "sun": SERIES | {"values": np.maximum(-np.cos(HOURS * np.pi / 12), 0).tolist(), "stamps": "start"},
        "demand": SERIES | {"values": (2 + np.sin(HOURS / 3)).tolist()},
    },
    "a series for one load": {"demand": SERIES | {"values": (2 + np.sin(HOURS)).tolist(), "loads": ["far"]}},
    "the model's shapes": {
        "feeder": {
            "commands": [
                "New Loadshape.a npts=4 interval=3 mult=[0.2 1 0.4 0.9]",
                "New Loadshape.b npts=3 interval=2 mult=[1 0.1 0.5]",
                "Edit Load.near daily=a",
                "Edit Load.far daily=b",
            ]
        },
        "demand": {"source": "feeder"},
    },
}


@pytest.fixture
def started(weak_line):
    def start(seeds=range(64), **changes):
        world = weak_line(**{"environment_version": 1, "step_s": 60.0, "steps": 240} | changes)
        simulation = Simulation(world, len(seeds), "batched")
        simulation.reset(seeds, np.ones(len(seeds), bool))
        return simulation

    return start


def seen(simulation):
    """Each feature as the last agent's row has it, for every episode."""
    names = [feature.name for feature in simulation.version.features]
    return {name: simulation.observer.rows[:, -1, names.index(name)].astype(float) for name in NAMES}


def advance(simulation, steps, episodes=None):
    actions = np.zeros_like(simulation.fleet.setpoints)
    for _ in range(steps):
        simulation.step(actions, np.ones(len(actions), bool) if episodes is None else episodes)


def future(simulation, hours):
    """(minutes, episodes) The first plant's sun, and the total load over the base case's."""
    world, batch = simulation.world, len(simulation.seeds)
    conditions, kw = Conditions(world.profiles, batch), world.network.loads.kw
    for episode, seed in enumerate(simulation.seeds):
        conditions.reset(episode, seed)
    rows = []
    for minute in range(round(60 * hours)):
        load, sun = conditions.sample(np.full(batch, 60.0 * minute + 30), np.ones(batch, bool))
        rows.append([sun[:, 0].copy(), load @ kw / kw.sum() / world.scenario.demand.scale])
    return np.array(rows).swapaxes(0, 1)


def test_the_clock_runs_past_midnight(started):
    simulation = started(range(8), sun=DAYS["sun"] | {"hours": (22, 23.9)})
    start_h = np.array([simulation.conditions.describe(e)["start_hour"] for e in range(8)])
    assert np.ptp(start_h) > 0.5
    advance(simulation, 150)
    now = seen(simulation)
    assert np.arctan2(now["time_sin"], now["time_cos"]) * 12 / np.pi == pytest.approx(
        start_h - 21.5, abs=1e-5
    )
    assert not now["sun_next_1h"].any() and now["sun_left_today"].min() > 0.02


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_is_forecast_without_bias(started, source):
    simulation = started(forecast=EXACT, **{"sun": {"level": 0.5}} | SOURCES[source])
    now, (sun, load) = seen(simulation), future(simulation, 16)
    cloudy = simulation.world.profiles.sky.field.size
    for name, hours in HORIZONS_H.items():
        for kind, truth, spread in ("sun", sun, 0.2 if cloudy else 0.02), ("load", load, 0.07):
            error = now[f"{kind}_next_{name}"] - truth[: round(60 * hours)].mean(axis=0)
            assert abs(error.mean()) < spread / 4 and 0 < error.std() < spread, (kind, name)
    today = simulation.conditions.start_clock_s + 60 * np.arange(len(sun))[:, None] < 86_400
    assert 10 * now["sun_left_today"].mean() == pytest.approx((sun * today).sum(axis=0).mean() / 60, rel=0.02)


def test_errors_are_as_large_as_the_manual_says(started):
    simulation = started(range(2000), sun={"level": 0.3})
    stated = {"sun_next_15min": 0.106, "sun_next_1h": 0.15, "sun_next_4h": 0.212, "sun_left_today": 0.252}
    stated |= {"load_next_15min": 0.028, "load_next_1h": 0.04, "load_next_4h": 0.057}
    history = []
    for minutes in 0, 5, 10:
        history.append(now := seen(simulation))
        for name, error in stated.items():
            truth = 1 if "load" in name else 0.3 if "next" in name else 0.03 * (12 - minutes / 60)
            assert now[name].mean() == pytest.approx(truth, rel=0.02)
            assert now[name].std() / truth == pytest.approx(error, rel=0.06)
        advance(simulation, 5)
    assert 0.9 < np.corrcoef(history[0]["sun_next_1h"], history[2]["sun_next_1h"])[0, 1] < 0.999
    assert abs(np.corrcoef(now["sun_next_1h"], now["load_next_1h"])[0, 1]) < 0.1


def test_errors_against_the_days_that_follow(started):
    simulation = started(range(400), **DAYS)
    now, (sun, load) = seen(simulation), future(simulation, 4)
    for kind, truth, stated in ("sun", sun, (0.12, 0.14, 0.2)), ("load", load, (0.05, 0.06, 0.07)):
        means = [truth[: round(60 * hours)].mean(axis=0) for hours in HORIZONS_H.values()]
        errors = [now[f"{kind}_next_{name}"] for name in HORIZONS_H] - np.array(means)
        assert np.sqrt((errors**2).mean(axis=1)) / np.mean(means, axis=1) == pytest.approx(stated, rel=0.15)


def test_a_forecast_stands_for_its_period(started):
    simulation = started(range(2), **DAYS)
    first = seen(simulation)
    advance(simulation, 4)
    assert [name for name in NAMES if (seen(simulation)[name] != first[name]).any()] == NAMES[:2]
    advance(simulation, 1)
    assert all((seen(simulation)[name] != first[name]).all() for name in NAMES)


def test_forecasts_follow_the_seed_whatever_the_batch_or_the_past(started):
    alone, batch = started([7], **DAYS), started([1, 2, 3], **DAYS)
    advance(batch, 3)
    batch.reset([7], np.array([False, True, False]))
    advance(batch, 4, np.array([True, False, True]))
    batch = pickle.loads(pickle.dumps(batch))
    for simulation in alone, batch:
        advance(simulation, 11)
    assert all(seen(alone)[name][0] == seen(batch)[name][1] for name in NAMES)
