"""The sun and load of a scenario, and of each episode drawn from it."""

import math
import warnings
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.errors import InputError, ProfileWarning
from feedergym.envs.grid.network import Inverters, Network
from feedergym.envs.scenarios.profiles import kernel
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S
from feedergym.envs.scenarios.profiles.clouds import CELLS, TEXTURES
from feedergym.envs.scenarios.profiles.demand import days_covering, demand_tables
from feedergym.envs.scenarios.profiles.settings import Demand, Sun
from feedergym.envs.scenarios.profiles.sun import night_warning, sun_tables
from feedergym.envs.scenarios.profiles.windows import SPLITS, Split, owners, possible_starts, split_starts

_STREAM = 0x50F1


class Profiles:
    """What all episodes of one split share. Nothing changes it once it is built.

    Attributes:
        checksums: SHA-256 of each public file read, by file name.
        held_out: False if a series is so short that all splits share it.
        notes: What may be wrong with the user's series, in words for them. Each is also a warning.
    """

    notes: tuple[str, ...] = ()

    def __init__(
        self,
        sun: Sun,
        demand: Demand,
        network: Network,
        inverters: Inverters,
        duration_s: float,
        step_s: float,
        split: Split,
    ) -> None:
        if split not in SPLITS:
            raise InputError(f"unknown split {split!r}: choose from {', '.join(SPLITS)}")
        if not (0 < duration_s < math.inf and 0 < step_s < math.inf):
            raise InputError(f"duration_s ({duration_s}) and step_s ({step_s}) must be positive and finite")
        self.sun, self.demand, self.split = sun, demand, split
        sun, demand = sun.embedded(Path.cwd()), demand.embedded(Path.cwd())
        self.checksums: dict[str, str] = {}
        xy_m = network.buses.xy_m[inverters.ports.bus]
        self.sky = sun_tables(sun, xy_m, inverters.peak_kw, duration_s, step_s, split, self.checksums)
        self.loads = demand_tables(demand, network.loads, sun.site, split, self.checksums)
        self.notes = sun.reading.doubts + demand.reading.doubts + self.loads.notes
        self.notes += night_warning(self.sky.series) if sun.source == "file" else ()
        for note in self.notes:
            warnings.warn(note, ProfileWarning, stacklevel=2)
        self.days = np.flatnonzero(owners(np.arange(365)) == SPLITS.index(split))
        self.paired_s = self._pairing(duration_s)
        self.load_starts_s, held_out = self._load_starts(duration_s)
        self.held_out = held_out and self.sky.held_out

        self.constants = np.zeros(kernel.OWN_PERIOD + 1)
        for index, value in {
            kernel.SUN_INTERVAL_S: self.sky.series.interval_s,
            kernel.START_S: sun.start_s,
            kernel.RAMP_S: sun.ramp_s,
            kernel.STOP_S: math.inf if sun.stop_s is None else sun.stop_s,
            kernel.LOAD_INTERVAL_S: self.loads.common.interval_s,
            kernel.PERIODIC: self.loads.periodic,
            kernel.SCALE: demand.scale,
            kernel.ROOM: self.loads.room,
            kernel.OWN_PERIOD: self.loads.own_period,
        }.items():
            self.constants[index] = value

    def _pairing(self, duration_s: float) -> float | None:
        """Time into the load series at which the sun's starts, if both are dated files of the same days."""
        sun, load = self.sky.series, self.loads.common
        if self.sun.source != "file" or sun.day is None or load.day is None:
            return None
        shift_s = (sun.day - load.day).days * DAY_S + (sun.clock_s or 0) - (load.clock_s or 0)
        every_s = shift_s + possible_starts(sun, self.sun.hours, duration_s)
        return shift_s if every_s[0] >= 0 and every_s[-1] + duration_s <= load.span_s + 1e-6 else None

    def _load_starts(self, duration_s: float) -> tuple[Floats, bool]:
        """Times into the load series at which an episode, or with a clock its day, may start."""
        series, sky = self.loads.common, self.sky
        if self.paired_s is not None or self.loads.periodic:
            return np.zeros(1), True
        series.require(duration_s)
        if series.clock_s is None:
            return split_starts(series, possible_starts(series, (0, 24), duration_s), duration_s, self.split)
        clocks_s = np.array(self.sun.hours) * HOUR_S
        if sky.series.clock_s is not None:
            clocks_s = (sky.series.clock_s + possible_starts(sky.series, self.sun.hours, duration_s)) % DAY_S
        earliest_s, latest_s = clocks_s.min(), clocks_s.max()
        first_s = days_covering(series, earliest_s, latest_s, duration_s) + earliest_s
        first_s, held_out = split_starts(series, first_s, latest_s - earliest_s + duration_s, self.split)
        return first_s - earliest_s, held_out


class Conditions:
    """The sun and load of a batch of episodes, each a pure function of its seed, the split and time.

    Every episode starts as that of seed 0.

    Attributes:
        draws: What was drawn for each episode, in the columns that `kernel` names.
    """

    def __init__(self, profiles: Profiles, batch: int) -> None:
        self.profiles = profiles
        loads, inverters = profiles.loads.weights.shape[1], profiles.sky.plants.shape[1]
        varying = loads if len(profiles.loads.own) else 0
        self.draws = np.zeros((batch, kernel.FIELD_NORTH + 1))
        self._own_start = np.zeros((batch, varying), np.uint32)
        self._own_level = np.zeros((batch, varying), np.float32)
        self.load_scale = np.zeros((batch, loads))
        self._available_pu = np.zeros((batch, inverters))
        sky, demand = profiles.sky, profiles.loads
        self._sample = Bound(
            kernel.sample,
            profiles.constants,
            self.draws,
            sky.series.values,
            sky.cover,
            sky.field,
            sky.plants,
            demand.common.values,
            demand.weights,
            demand.own,
            self._own_start,
            self._own_level,
            demand.shape,
            demand.shape_index,
            demand.shape_values,
            self.load_scale,
            self._available_pu,
            np.zeros(len(demand.shape_index)),
        )
        self.reset(0, 0)
        for drawn in (self.draws, self._own_start, self._own_level):
            drawn[1:] = drawn[0]

    @property
    def start_clock_s(self) -> Floats:
        """(batch,) Seconds since local midnight at step 0; noon where neither sun nor load has a clock."""
        sky, loads = self.profiles.sky, self.profiles.loads
        shaped = loads.periodic and len(loads.shape_index) > 1  # The last is for loads without a shape.
        if sky.series.clock_s is None and loads.common.clock_s is None and not shaped:
            return np.full(len(self.draws), DAY_S / 2)
        return self.draws[:, kernel.YEAR_S] % DAY_S

    @property
    def keys(self) -> Ints:
        """(batch,) A key for each episode's further random numbers: the bits of one of its uniform draws."""
        return self.draws[:, kernel.FIELD_EAST].view(np.int64)

    def reset(self, episode: int, seed: int) -> None:
        """Draw the day, hour, wind and loads of one episode."""
        if seed < 0:
            raise InputError(f"seed {seed} is negative: give an integer from 0 up")
        profiles = self.profiles
        sun, sky, loads = profiles.sun, profiles.sky, profiles.loads
        stream = np.random.SeedSequence(int(seed), spawn_key=(_STREAM, SPLITS.index(profiles.split)))
        rng = np.random.Generator(np.random.PCG64(stream))
        window, day, hour, load_window, level, speed, heading, east, north = rng.random(9).tolist()

        if sun.source == "sky":
            window = _evenly_spread(int(seed))
        sun_s = _pick(sky.starts_s, window)
        if sky.series.clock_s is None:
            days, clock_s = 0.0, _between(sun.hours, hour) * HOUR_S
        else:
            days, clock_s = divmod(sky.series.clock_s + sun_s, DAY_S)
        if sky.series.day is None:
            days = _pick(profiles.days, day)
        else:
            days += sky.series.day.timetuple().tm_yday - 1
        if profiles.paired_s is not None:
            load_s = profiles.paired_s + sun_s
        elif profiles.demand.source == "seasonal":
            load_s = days * DAY_S + clock_s
        else:
            load_s = _pick(profiles.load_starts_s, load_window)
            load_s += 0 if loads.common.clock_s is None else clock_s

        to_east, to_north = math.sin(2 * math.pi * heading), math.cos(2 * math.pi * heading)
        wind_m_s = _between(sun.wind_m_s, speed)
        if sky.max_delay_s > 0:
            reach_m = np.abs(sky.plants[0] * to_east + sky.plants[1] * to_north).max()
            wind_m_s = max(wind_m_s, reach_m / sky.max_delay_s)

        row = self.draws[episode]
        row[kernel.SUN_S], row[kernel.LOAD_S] = sun_s - sky.series.lag_s, load_s - loads.common.lag_s
        row[kernel.YEAR_S] = days * DAY_S + clock_s
        row[kernel.LEVEL] = 1 + 0.8 * loads.room * (2 * level - 1)
        row[kernel.WIND_EAST], row[kernel.WIND_NORTH] = wind_m_s * to_east, wind_m_s * to_north
        row[kernel.FIELD_EAST], row[kernel.FIELD_NORTH] = east * CELLS, north * CELLS
        if len(loads.own):
            start, own_level = rng.random((2, self._own_start.shape[1]))
            self._own_start[episode] = loads.own_starts[(start * len(loads.own_starts)).astype(np.int64)]
            self._own_level[episode] = loads.level_range * (2 * own_level - 1)

    def sample(self, time_s: Floats, episodes: Mask) -> tuple[Floats, Floats]:
        """Loads as multiples of the model's, and available power per unit of each array's peak.

        Args:
            time_s: (batch,) Time since each episode began.
            episodes: (batch,) Which rows to write. The others keep their values.

        Returns:
            (batch, loads) and (batch, inverters) arrays, which the next call reuses.
        """
        if not len(time_s) == len(episodes) == len(self.draws):
            raise ValueError(f"time_s and episodes must each have {len(self.draws)} entries")
        self._sample(time_s, episodes)
        return self.load_scale, self._available_pu

    def describe(self, episode: int) -> dict[str, Any]:
        """What was drawn for an episode, as plain values. All episodes of a scenario have the same keys."""
        profiles, row = self.profiles, self.draws[episode].tolist()
        days, clock_s = divmod(row[kernel.YEAR_S], DAY_S)
        facts: dict[str, Any] = {
            "split": profiles.split,
            "held_out": profiles.held_out,
            "sun": profiles.sun.source,
            "demand": profiles.demand.source,
            "start_hour": clock_s / HOUR_S,
            "load_level": profiles.demand.scale * row[kernel.LEVEL],
        }
        if first := profiles.sky.series.day:
            day = date(first.year, 1, 1) + timedelta(days)
            facts["date"] = day.strftime("%m-%d") if profiles.sun.source in TEXTURES else day.isoformat()
        if profiles.sun.source != "constant":
            east, north = row[kernel.WIND_EAST], row[kernel.WIND_NORTH]
            facts["sun_offset_s"] = row[kernel.SUN_S] + profiles.sky.series.lag_s
            facts["wind_m_s"] = math.hypot(east, north)
            facts["wind_from_deg"] = math.degrees(math.atan2(-east, -north)) % 360
        if profiles.demand.source in ("week-15min", "file"):
            facts["demand_offset_s"] = row[kernel.LOAD_S] + profiles.loads.common.lag_s
        return facts


def _evenly_spread(seed: int) -> float:
    """Multiples of the golden ratio, modulo 1: any few seeds in a row cover [0, 1) evenly."""
    return (seed + 1) * 0x9E3779B9 % 2**32 / 2**32


def _pick(choices: np.ndarray, uniform: float) -> float:
    return float(choices[int(uniform * len(choices))])


def _between(limits: tuple[float, float], uniform: float) -> float:
    return limits[0] + uniform * (limits[1] - limits[0])
