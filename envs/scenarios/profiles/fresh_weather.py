"""Other clouds for the rest of an episode, which start out like those that it has now."""

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S
from feedergym.envs.scenarios.profiles.clouds import CELL_M, CELLS
from feedergym.envs.scenarios.profiles.conditions import Conditions, Profiles
from feedergym.envs.scenarios.profiles.kernel import FIELD_EAST, FIELD_NORTH, SUN_S, WIND_EAST, WIND_NORTH
from feedergym.envs.scenarios.profiles.sun import SunTables

_WIND, _FIELD = [WIND_EAST, WIND_NORTH], [FIELD_EAST, FIELD_NORTH]
_CANDIDATES = 16
_SAME_TIME_OF_DAY_S = HOUR_S / 2


def redraw_weather(conditions: Conditions, time_s: Floats, duration_s: float, seed: int | None) -> None:
    """Change each episode's future sun. The clock and the loads stay.

    Args:
        time_s: (batch,) Time since each episode began.
        seed: The first episode's. The others get those that follow.
    """
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"The weather's seed is {seed!r}, and must be a whole number from 0 up.")
    profiles = conditions.profiles
    for episode, draws in enumerate(conditions.draws):
        rng = np.random.default_rng(None if seed is None else seed + episode)
        if profiles.sky.field.size:
            _turn_wind(profiles, draws, time_s[episode], rng)
        elif profiles.sun.source != "constant":
            _move_in_series(profiles, draws, time_s[episode], duration_s, rng)


def _turn_wind(profiles: Profiles, draws: Floats, time_s: float, rng: np.random.Generator) -> None:
    """Leave the cloud field where it is now, and let it drift on with the wind of some other episode."""
    other = Conditions(profiles, 1)
    other.reset(0, int(rng.integers(2**62)))
    wind_m_s = other.draws[0, _WIND]
    draws[_FIELD] = (draws[_FIELD] + (wind_m_s - draws[_WIND]) * time_s / CELL_M) % CELLS
    draws[_WIND] = wind_m_s


def _move_in_series(
    profiles: Profiles, draws: Floats, time_s: float, duration_s: float, rng: np.random.Generator
) -> None:
    """Draw several other stretches, and go on in the one that gives the inverters the nearest sun now."""
    starts_s = rng.choice(_other_starts(profiles.sky, draws[SUN_S], duration_s), _CANDIDATES)
    trial, every = Conditions(profiles, 1 + _CANDIDATES), np.ones(1 + _CANDIDATES, dtype=bool)
    trial.draws[:] = draws
    trial.draws[1:, SUN_S] = starts_s
    sun_pu = trial.sample(np.full(len(every), time_s), every)[1]
    draws[SUN_S] = starts_s[np.square(sun_pu[1:] - sun_pu[0]).sum(axis=1).argmin()]


def _other_starts(sky: SunTables, start_s: float, duration_s: float) -> Floats:
    """The starts of the split's episodes that do not overlap this one: at its time of day, if any are."""
    starts_s = sky.starts_s - sky.series.lag_s
    starts_s = starts_s[np.abs(starts_s - start_s) >= duration_s]
    if not len(starts_s):
        raise InputError(
            f"There is no other weather: this split of {sky.series.name} has no room for a second episode. "
            'Use a longer series, shorter episodes, or sun.source = "sky".'
        )
    apart_s = np.abs((starts_s - start_s + DAY_S / 2) % DAY_S - DAY_S / 2)
    alike = apart_s <= _SAME_TIME_OF_DAY_S
    return starts_s[alike] if sky.series.clock_s is not None and alike.any() else starts_s
