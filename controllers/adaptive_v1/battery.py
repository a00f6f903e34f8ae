"""A battery's power: it takes what PV would otherwise curtail, and at other times makes room for that."""

import numpy as np

from feedergym.controllers.adaptive_v1.inverter import Leeway, loading_step
from feedergym.controllers.adaptive_v1.situation import Situation
from feedergym.controllers.adaptive_v1.tuning import Tuning
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats

_GENTLY = 0.35  # The power at which it empties before a sunny day, and returns to its first charge after one.
_SUNNY, _SUNSET = 0.25, 0.02  # Of `sun_left_today`.
_ROOM_PU = 0.006  # The room that discharging leaves below the target, and refilling above the other.
_LOADING_LEAD = 0.03


def charging(view: View, now: Situation, law: Tuning, free: Leeway) -> Floats:
    """The next power, over the power rating. Its targets lie a little inside those of the PV systems."""
    power, dv_dp = view.battery_power, now.near_dp
    high = np.maximum(now.own_high, np.where(view.max_shared_r > 0.3, now.high_for_p, -np.inf))
    excess = high + law.battery_lead_pu + law.spare / 2 * np.minimum(free.least, 0) * now.near_dq
    excess = np.where((power > 0) | (excess > 0), excess, np.minimum(excess + _ROOM_PU, 0))
    flow = 2 * loading_step(view, law, _LOADING_LEAD)
    step = np.maximum(law.battery_gain * excess / dv_dp, np.where(view.loading_dp > 0, -flow, -np.inf))
    step = np.where((step < 0) & (power > 0), law.battery_release * step, step)
    step = np.where(now.p_lasts, step, np.minimum(step, -0.02 * (power > 0)))
    step += law.battery_relief * view.neighbour_curtailment

    least = np.minimum(_resting(view), np.maximum(power - (now.low + _ROOM_PU) / dv_dp, 0))
    most = np.maximum(np.minimum(3 * view.sun_next_15min, 1), least)
    wanted = np.clip(power + step, least, most)
    return np.where(view.loading_dp < 0, np.minimum(wanted, np.maximum(power + flow, 0)), wanted)


def _resting(view: View) -> Floats:
    """Its power while no limit is near."""
    back = np.clip(-20 * view.charge_gained, -_GENTLY, _GENTLY * (view.sun_left_today < _SUNSET))
    return np.where(view.sun_left_today > _SUNNY, -_GENTLY, back)
