"""What an agent makes of its row and its memory: how far each extreme is from its target."""

from typing import Any

import numpy as np

from feedergym.controllers.adaptive import floored
from feedergym.controllers.adaptive_v1.tuning import Tuning
from feedergym.controllers.memory import Arrays
from feedergym.controllers.view import View

_GUST_MEMORY = 0.1  # The weight of the last step in the mean gust.
_PEAK_KEPT = 0.99  # The share of the brightest recent sun that is remembered a step later.
_LAG_PU = 0.003  # The further margin in steps so short that an inverter hardly responds in one.
_HEAVY = 0.05  # A loading this near its target makes reactive power dear.
_UNDONE = 0.1  # Regulators have undone an effect of which less than this share lasts.


def first_memory(view: View) -> dict[str, Any]:
    """What `Situation` remembers at the start of an episode."""
    last = {"voltage": view.voltage, "real": view.real_power, "reactive": view.reactive_power}
    return last | {"gust": 0.0, "brightest": view.available_power}


class Situation:
    """Voltages are in pu, and powers are shares of the rating.

    Attributes:
        real_change, reactive_change: Those of the last step, which the news does not show yet.
        coming: The sun that is expected in the next step.
        margin: How far the targets lie inside the limits.
        zone: How much further inside reactive power keeps the extremes.
        own_high, low: How far its own highest and the network's lowest voltage lie beyond their targets.
        high_for_q, high_for_p: The same of the network's highest, as far as each power should answer for it.
        pull_high, pull_low, pull_real: How strongly this agent acts on the extremes, from 0 to 1.
        far_dq, far_dp, near_dq, near_dp: The fleet's effect on the highest voltage, and on the agent's own.
        q_lasts, p_lasts: Whether that effect on the highest voltage outlasts the regulators' answer.
        heavy: From 0 to 1, how near the exports are to a rating.
    """

    def __init__(self, view: View, memory: Arrays, law: Tuning) -> None:
        sun, moved = view.available_power, view.voltage - memory["voltage"]
        self.real_change = view.real_power - memory["real"]
        self.reactive_change = view.reactive_power - memory["reactive"]
        gust = memory["gust"] + _GUST_MEMORY * (np.abs(view.available_change) - memory["gust"])
        brightest = np.maximum(sun, _PEAK_KEPT * memory["brightest"])
        memory.update(voltage=view.voltage, real=view.real_power, reactive=view.reactive_power)
        memory.update(gust=gust, brightest=brightest)

        self.coming = np.clip(sun + law.trend * view.available_change, 1e-6, 1)
        surprise = law.gust_margin * gust + law.shade_margin * np.minimum(brightest - sun, 10 * gust)
        steady = law.margin_pu + law.drift_pu * view.meter_age + _LAG_PU * (1 - view.response.real)
        self.heavy = np.clip(1 + (view.loading - law.most_loading) / _HEAVY, 0, 1) * (view.loading_dp > 0)
        self.zone = (law.zone_pu + law.gust_zone * gust * view.peak_dv_dp) * (1 - 0.9 * self.heavy)

        self.pull_high, self.pull_low = np.sqrt(view.max_shared_x), np.sqrt(view.min_shared_x)
        self.pull_real = np.sqrt(view.max_shared_r)
        self.far_dq = floored(view.max_dv_dq, view.own_dv_dq, view.peak_dv_dq / 2)
        self.far_dp = floored(view.max_dv_dp, view.own_dv_dp, view.peak_dv_dp / 2)
        self.near_dq, self.near_dp = (
            floored(view.fleet_dv_dq, self.far_dq),
            floored(view.fleet_dv_dp, view.own_dv_dp),
        )
        self.q_lasts = view.max_settled_dq >= np.minimum(_UNDONE * view.max_dv_dq, view.max_dv_dq)
        self.p_lasts = view.max_settled_dp >= np.minimum(_UNDONE * view.max_dv_dp, view.max_dv_dp)

        # Since their news left, the extremes have moved much as the agent's own voltage has.
        highest = view.network_max + law.lead * moved * self.pull_high * (view.max_age > 0)
        lowest = view.network_min + law.lead * moved * self.pull_low * (view.min_age > 0)
        self.margin = steady + surprise * self.far_dp
        high = highest - view.v_max_pu + self.margin
        self.own_high = view.local_max - view.v_max_pu + steady + surprise * self.near_dp
        # An inverter that watches the highest node looks after it, and its word is not taken much further.
        doubted = np.where(view.max_at_inverter > 0, self.own_high, np.inf)
        self.high_for_q = np.minimum(high, doubted + law.q_trust_pu)
        self.high_for_p = np.minimum(high, doubted + law.p_trust_pu)
        # Injecting must not force curtailment for the sake of a low voltage.
        low = view.v_min_pu + self.margin - lowest
        self.low = np.where(view.reactive_power > 0, np.minimum(low, -self.high_for_q), low)
