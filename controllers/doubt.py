"""How an agent finds out that its law's premises do not hold.

The laws take for granted a feeder that is within limits without PV, taps that stand still, and a high voltage
that PV causes and inverters can move. Each sign below shows that one of these fails. None appears in the
ordinary transients of a feeder on which they hold.
"""

from typing import Any

import numpy as np

from feedergym.controllers.memory import Arrays
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Mask

ZONE_PU = 0.008
"""Reactive power acts on voltages this near a limit."""

MARGIN_PU = 0.003
"""Curtailment acts on voltages this near a limit."""

SLIGHT = 0.2
"""A node that moves less than this share of what the most sensitive one does is hardly moved."""

_MOST_SWINGS, _SWINGS_KEPT = 15.0, 0.98  # Crossings of the upper limit, in about the last 50 steps.
_LONGEST_S = {"crossed": 15.0, "squeezed": 8.0, "needless": 60.0, "outside": 90.0}
_DARK_S = 15.0
_NEED_LASTS_S = 900.0


class Doubting:
    """A law that remembers these signs. Rows that come without their episode are judged as they stand."""

    def initial_memory(self, view: View) -> dict[str, Any]:
        first = view.meter_age == 0  # Only in an episode's first row. Of any other, the past is unknown.
        high = view.network_max - view.v_max_pu
        return {
            "wary": first & (high > -MARGIN_PU) & (high <= 0),
            "worst_high": np.where(first, 0.0, np.inf),
            "ever_needed": ~first,
            "was_high": high > 0,
            "high_ago_s": np.where(first, np.inf, 0.0),
            "low_ago_s": np.where(first, np.inf, 0.0),
            "swings": 0,
            "dark_s": 0,
            **dict.fromkeys(_LONGEST_S, 0),
        }


class Doubt:
    """What an agent makes of this step's row, and of those before.

    Attributes:
        high, low: How far the highest and the lowest voltage lie beyond their limits; negative inside.
        worst_high: The largest `high` of the episode, and at least 0.
        stiff: Inverters hardly move the highest node.
        wary: A sign has appeared in this episode.
        high_needs, low_needs: That limit was lately broken, or has since been kept only by control.
    """

    def __init__(self, view: View, memory: Arrays | None) -> None:
        self._memory = memory = Doubting().initial_memory(view) if memory is None else memory
        self._step_s = view.step_s
        self._reply_s = 1.5 * (2 + view.network_delay) * view.step_s  # The law needs so long to show effect.
        self.high, self.low = view.network_max - view.v_max_pu, view.v_min_pu - view.network_min
        self.stiff = (view.max_dv_dq < SLIGHT * view.peak_dv_dq) | (view.max_dv_dp < SLIGHT * view.peak_dv_dp)

        # The extremes without control, if all inverters do as this one.
        held, reactive = view.available_power - view.real_power, view.reactive_power
        bare_high = self.high + view.max_dv_dp * held - view.max_dv_dq * reactive
        bare_low = self.low - view.min_dv_dp * held + view.min_dv_dq * reactive
        self.high_needs = self._needs("high_ago_s", self.high, bare_high)
        self.low_needs = self._needs("low_ago_s", self.low, bare_low)
        memory["ever_needed"] = memory["ever_needed"] | (np.maximum(self.high, bare_high) > 0)
        self.worst_high = memory["worst_high"] = np.maximum(memory["worst_high"], self.high)
        self.wary = memory["wary"] = memory["wary"] | self._signs(view)

    def _signs(self, view: View) -> Mask:
        memory, high, low = self._memory, self.high, self.low
        memory["swings"] = _SWINGS_KEPT * memory["swings"] + ((high > 0) != memory["was_high"])
        memory["was_high"] = high > 0
        memory["dark_s"] = (memory["dark_s"] + view.step_s) * (view.available_power == 0)
        injecting = (view.reactive_power > 0) & (view.max_shared_x > 0.5) & (low > -ZONE_PU)
        agreed = np.abs(view.reactive_utilisation - view.neighbour_reactive_utilisation) < 0.01
        return (
            (low > np.where(self.worst_high > 0, self.worst_high, -MARGIN_PU))  # No high explains this low.
            | (self.stiff & (high > -ZONE_PU))
            | (memory["dark_s"] > _DARK_S)
            | self._lasts("needless", ~memory["ever_needed"] & (high > -ZONE_PU - 0.001))
            | self._lasts("outside", np.maximum(high, low) > 0)
            | self._lasts("squeezed", np.minimum(high, low) > 0)
            | (memory["swings"] > _MOST_SWINGS)
            | self._lasts("crossed", injecting & agreed & (view.curtailment > 0.05))
        )

    def _lasts(self, name: str, holds: Mask) -> Mask:
        """Whether this has held for too long without a break, and for the law's time to reply."""
        self._memory[name] = (self._memory[name] + self._step_s) * holds
        return self._memory[name] > np.maximum(_LONGEST_S[name], self._reply_s)

    def _needs(self, name: str, excess: Floats, bare: Floats) -> Mask:
        ago_s = self._memory[name]
        now = (excess > 0) | ((bare > 0) & (ago_s < _NEED_LASTS_S))
        ago_s = self._memory[name] = np.where(now, 0.0, ago_s + self._step_s)
        return ago_s < _NEED_LASTS_S
