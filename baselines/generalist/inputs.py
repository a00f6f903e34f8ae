"""What the network is given: an agent's row and its recent past, in terms that suit any feeder.

Voltages come as distances to the limits, and as the moves of all inverters that would close those distances.
Every number is compressed, so that a feeder beyond the family's range does not drive the network far outside
what it has seen. Trained policies depend on all of this: a change needs a new encoding beside it.
"""

from typing import Any

import numpy as np

from feedergym.controllers.memory import Arrays
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Floats32

_NEAR_PU = 0.003
_LEAST_RISE_PU = 0.005
_SMALL_MOVE = 0.02
_PEAK_KEPT = 0.99
_MEANS = {"gusts": 0.25, "storms": 0.03, "jitter": 0.1, "surprises": 0.05}
"""The weight of the last step in each moving mean."""


def first_memory(view: View) -> dict[str, Any]:
    """What `remembered` starts an episode with."""
    own = _own_state(view)
    past = {f"{when}_{name}": own[name] for when in ("last", "heard", "metered") for name in own}
    extremes = {"last_max": view.network_max, "last_min": view.network_min, "last_local": view.local_max}
    zeros = "last_change", "last_meter_age", "started", "high_steps", "low_steps", *_MEANS
    return past | extremes | dict.fromkeys(zeros, 0.0) | {"best_sun": view.available_power}


def present(view: View, moves: tuple[Floats, Floats]) -> list[Floats]:
    """From the row alone, and from the moves that the law would make."""
    high, cluster_high, local_high, own_high = (
        voltage - view.v_max_pu
        for voltage in (view.network_max, view.cluster_max, view.local_max, view.voltage)
    )
    low, local_low = view.v_min_pu - view.network_min, view.v_min_pu - view.local_min
    dv_dp, dv_dq = _peak_rises(view)
    per_p, per_q = 1 / (dv_dp * _SMALL_MOVE), 1 / (dv_dq * _SMALL_MOVE)
    return [
        2 * view.available_power - 1,
        2 * view.real_power - 1,
        view.reactive_utilisation,
        2 * view.reactive_power,
        2 * view.reactive_limit - 1,
        10 * view.curtailment,
        10 * (1 + view.reactive_utilisation),
        200 * view.available_change,
        5 * view.available_change,
        5 * (view.neighbour_reactive_utilisation - view.reactive_utilisation),
        10 * (view.neighbour_curtailment - view.curtailment),
        (view.neighbour_voltage - view.voltage) / (3 * _NEAR_PU),
        *(gap / _NEAR_PU for gap in (high, cluster_high, local_high, own_high, low, local_low)),
        high / (10 * _NEAR_PU),
        low / (10 * _NEAR_PU),
        (high - local_high) / _NEAR_PU,
        high * per_p / (2 + view.max_age),
        high * per_q / (2 + view.max_age),
        low * per_q / (2 + view.min_age),
        local_high * per_p / 2,
        *(age / 3 for age in (view.max_age, view.min_age, view.network_delay)),
        1 - view.neighbours_heard,
        3 * view.meter_age,
        *(2 * share - 1 for share in (view.max_shared_r, view.max_shared_x)),
        *(2 * share - 1 for share in (view.min_shared_r, view.min_shared_x)),
        *(2 * rise / dv_dp - 1 for rise in (view.max_dv_dp, view.min_dv_dp, view.fleet_dv_dp)),
        *(2 * rise / dv_dq - 1 for rise in (view.max_dv_dq, view.min_dv_dq, view.fleet_dv_dq)),
        4 * view.own_dv_dp / dv_dp,
        4 * view.own_dv_dq / dv_dq,
        np.log(dv_dp / 0.1),
        np.log(dv_dq / dv_dp),
        *(move / _SMALL_MOVE for move in moves),
    ]


def equipment(view: View) -> list[Floats]:
    """From the columns that version 1 adds."""
    relay_dq = np.maximum(view.regulator_fleet_dq, view.regulator_own_dq)
    dv_dp, dv_dq = _peak_rises(view)
    return [
        view.is_battery,
        view.battery_power,
        view.state_of_charge,
        1 - view.in_service,
        3 * (view.sun_next_15min - view.available_power),
        2 * view.sun_next_1h - 1,
        view.time_sin,
        20 * (view.loading - 1),
        view.loading_dp,
        view.regulator_heard,
        view.regulator_manual,
        view.regulator_high,
        view.regulator_low,
        3 * relay_dq,
        3 * view.regulator_fleet_dp,
        view.max_regulated,
        view.min_regulated,
        view.max_at_inverter,
        2 * view.max_settled_dp / dv_dp,
        2 * view.max_settled_dq / dv_dq,
    ]


def remembered(view: View, memory: Arrays) -> list[Floats]:
    """From the rows before this one. It brings the memory up to date."""
    moved = view.voltage - memory["last_voltage"]
    return _changes(view, memory) + _restlessness(view, memory, moved)


def _changes(view: View, memory: Arrays) -> list[Floats]:
    """In the last step, since the news of the highest voltage left, and since the meters were read."""
    dv_dp, dv_dq = _peak_rises(view)
    in_pu: dict[str, Any] = {"voltage": 1 / _NEAR_PU, "real": dv_dp / _NEAR_PU, "reactive": dv_dq / _NEAR_PU}
    metered, hearing = view.meter_age < memory["last_meter_age"], 1 / (1 + view.max_age)
    inputs = []
    for name, now in _own_state(view).items():
        heard = memory[f"heard_{name}"] + hearing * (now - memory[f"heard_{name}"])
        at_meters = np.where(metered, now, memory[f"metered_{name}"])
        gaps = now - memory[f"last_{name}"], now - heard, (now - at_meters) / 8
        inputs += [in_pu[name] * gap for gap in gaps]
        memory.update({f"last_{name}": now, f"heard_{name}": heard, f"metered_{name}": at_meters})
    for name, now in ("max", view.network_max), ("min", view.network_min), ("local", view.local_max):
        inputs.append((now - memory[f"last_{name}"]) / _NEAR_PU)
        memory[f"last_{name}"] = now
    change = view.available_change
    inputs += [(change - memory["last_change"]) * in_pu["real"], change * in_pu["real"]]
    memory.update(last_change=change, last_meter_age=view.meter_age)
    return inputs


def _restlessness(view: View, memory: Arrays, moved_pu: Floats) -> list[Floats]:
    """Whether the episode is young; how the sun and the voltage have varied; how long limits have been
    broken; and what the sun's return would do."""
    by_sun, inputs = _peak_rises(view)[0] / _NEAR_PU, [1 - memory["started"]]
    memory["started"] = np.minimum(memory["started"] + 0.1, 1)
    high, low = view.network_max > view.v_max_pu, view.network_min < view.v_min_pu
    gust = np.abs(view.available_change) * by_sun
    for name, value in zip(_MEANS, (gust, gust, np.abs(moved_pu) / _NEAR_PU, 10.0 * high), strict=True):
        memory[name] = memory[name] + _MEANS[name] * (value - memory[name])
        inputs.append(3 * memory[name])
    for name, broken in ("high_steps", high), ("low_steps", low):
        memory[name] = (memory[name] + 1) * broken
        inputs.append(memory[name] / (2 + view.network_delay))
    memory["best_sun"] = np.maximum(view.available_power, _PEAK_KEPT * memory["best_sun"])
    return [*inputs, (memory["best_sun"] - view.available_power) * by_sun]


def compressed(inputs: list[Floats]) -> Floats32:
    """(..., inputs) Each is linear near 0, and logarithmic beyond 1."""
    values = np.array(inputs, dtype=np.float32)
    return np.moveaxis(np.copysign(np.log1p(np.abs(values)), values), 0, -1)


def _peak_rises(view: View) -> tuple[Floats, Floats]:
    """The most that all inverters' kW, and their kvar, move any voltage. Both are safe to divide by."""
    return np.maximum(view.peak_dv_dp, _LEAST_RISE_PU), np.maximum(view.peak_dv_dq, _LEAST_RISE_PU)


def _own_state(view: View) -> dict[str, Floats]:
    return {"voltage": view.voltage, "real": view.real_power, "reactive": view.reactive_power}
