"""The compiled look-up of sun and load for a batch of episodes."""

import math

import numpy as np

from feedergym.envs.arrays import Floats, Floats32, Ints, Mask
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.scenarios.profiles.clouds import CELL_M, CELLS
from feedergym.envs.scenarios.profiles.demand import OWN_INTERVAL_S

# Entries of `constants`, which all episodes share.
SUN_INTERVAL_S, START_S, RAMP_S, STOP_S, LOAD_INTERVAL_S, PERIODIC, SCALE, ROOM, OWN_PERIOD = range(9)
# Columns of `draws`, which has a row for each episode.
SUN_S, LOAD_S, YEAR_S, LEVEL, WIND_EAST, WIND_NORTH, FIELD_EAST, FIELD_NORTH = range(8)

_ROUNDING_S = 1e-9


@inlined
def _held(values: Floats, position: float) -> float:
    """Linear interpolation that holds the first and last value."""
    position = min(max(position, 0.0), len(values) - 1.0)
    k = min(max(int(position), 0), len(values) - 2)
    return values[k] + (position - k) * (values[k + 1] - values[k])


@inlined
def _repeated(values: Floats, first: int, count: int, position: float) -> float:
    """Linear interpolation in `count` values from `first` on, which repeat."""
    whole = math.floor(position)
    low, high = values[first + whole % count], values[first + (whole + 1) % count]
    return low + (position - whole) * (high - low)


@kernel
def sample(
    constants: Floats,
    draws: Floats,
    output: Floats,
    cover: Floats,
    field: Floats32,
    plants: Floats,
    common: Floats,
    weights: Floats,
    own: Floats32,
    own_start: np.ndarray,
    own_level: Floats32,
    shape: Ints,
    shape_index: Floats,
    shape_values: Floats,
    load_scale: Floats,
    available_pu: Floats,
    shape_now: Floats,
    time_s: Floats,
    episodes: Mask,
) -> None:
    """Write the masked rows of `load_scale` and `available_pu`. See `SunTables` and `DemandTables`.

    Args:
        shape_now: (shapes,) Scratch space.
    """
    loads, inverters = load_scale.shape[1], available_pu.shape[1]
    one = np.uint64(1)  # Unsigned indices spare the test for counting from the end.
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        t = time_s[e]

        position = (draws[e, LOAD_S] + t) / constants[LOAD_INTERVAL_S]
        total = (
            _repeated(common, 0, len(common), position) if constants[PERIODIC] else _held(common, position)
        )
        total *= constants[SCALE]
        if len(shape):
            for s in range(len(shape_now)):
                first, count = int(shape_index[s, 0]), int(shape_index[s, 1])
                if constants[PERIODIC]:
                    # As in OpenDSS, a shape's first value belongs to the end of its first interval.
                    position = (draws[e, YEAR_S] + t) / shape_index[s, 2] - 1
                    shape_now[s] = total * _repeated(shape_values, first, count, position)
                else:
                    shape_now[s] = constants[SCALE] * _held(shape_values[first : first + count], position)
            for i in range(loads):
                load_scale[e, i] = shape_now[np.uint64(shape[i])]
        elif len(own):
            position = (draws[e, YEAR_S] + t) / OWN_INTERVAL_S
            whole = math.floor(position)
            minute, part = np.uint64(whole % int(constants[OWN_PERIOD])), np.float32(position - whole)
            mean = 0.0
            for i in range(loads):
                k = own_start[e, i] + minute
                value = 1.0 + weights[1, i] * (own_level[e, i] + own[k] + part * (own[k + one] - own[k]))
                load_scale[e, i] = value
                mean += weights[0, i] * value
            room = constants[ROOM]
            if mean > 0:
                total *= min(max(draws[e, LEVEL] * mean, 1 - room), 1 + room) / mean
            for i in range(loads):
                load_scale[e, i] *= total
        else:
            for i in range(loads):
                load_scale[e, i] = total

        since_s, until_s, ramp_s = t - constants[START_S], constants[STOP_S] - t, constants[RAMP_S]
        if ramp_s > 0:
            gate = min(max(since_s / ramp_s, 0.0), 1.0) * min(max(1 + until_s / ramp_s, 0.0), 1.0)
        else:
            gate = 1.0 if since_s >= -_ROUNDING_S and until_s > _ROUNDING_S else 0.0
        position = (draws[e, SUN_S] + t) / constants[SUN_INTERVAL_S]
        east, north = draws[e, WIND_EAST], draws[e, WIND_NORTH]
        if len(field):
            cloudless = gate * _held(output, position)
            threshold, depth = _held(cover[0], position), _held(cover[1], position)
            # Many periods of the field are added so that coordinates are positive, and truncation floors.
            x0 = (draws[e, FIELD_EAST] - east * t / CELL_M) % CELLS + 1024 * CELLS
            y0 = (draws[e, FIELD_NORTH] - north * t / CELL_M) % CELLS + 1024 * CELLS
            for i in range(inverters):
                x, y = x0 + plants[0, i] * (1 / CELL_M), y0 + plants[1, i] * (1 / CELL_M)
                dx, dy = x - int(x), y - int(y)
                a, b = np.uint64(int(x) & (CELLS - 1)), np.uint64(int(y) & (CELLS - 1))
                west = field[a, b] + dy * (field[a, b + one] - field[a, b])
                far = field[a + one, b] + dy * (field[a + one, b + one] - field[a + one, b])
                available_pu[e, i] = west + dx * (far - west)
            for i in range(inverters):
                u = min(max(0.5 + plants[2, i] * available_pu[e, i] - plants[3, i] * threshold, 0.0), 1.0)
                available_pu[e, i] = cloudless * (1 - depth * u * u * (3 - 2 * u))
        else:
            lag = 1 / ((east * east + north * north) * constants[SUN_INTERVAL_S])
            for i in range(inverters):
                value = _held(output, position - lag * (plants[0, i] * east + plants[1, i] * north))
                available_pu[e, i] = gate * min(max(value, 0.0), 1.0)
