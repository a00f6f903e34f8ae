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

_MOST_STEPS = {"swinging": 6, "crossed": 30}
_LONGEST_S = {"squeezed": 8.0, "dark": 15.0, "needless": 20.0, "outside": 90.0}
_NEED_LASTS_S = 900.0


class Doubting:
    """A law that remembers these signs. Rows that come without their episode are judged as they stand."""

    def initial_memory(self, view: View) -> dict[str, Any]:
        first = view.meter_age == 0  # Only in an episode's first row. Of any other, the past is unknown.
        high = view.network_max - view.v_max_pu
        return {
            "wary": first & (-MARGIN_PU < high) & (high <= 0),
            "worst_high": np.where(first, 0.0, np.inf),
            "ever_needed": ~first,
            "was_high": high > 0,
            "high_ago_s": np.where(first, np.inf, 0.0),
            "low_ago_s": np.where(first, np.inf, 0.0),
            **dict.fromkeys(_MOST_STEPS | _LONGEST_S, 0),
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
        was_high, memory["was_high"] = memory["was_high"], high > 0
        injecting = (view.reactive_power > 0) & (view.max_shared_x > 0.5) & (low > -ZONE_PU)
        agreed = np.abs(view.reactive_utilisation - view.neighbour_reactive_utilisation) < 0.01
        return (
            (low > np.where(self.worst_high > 0, self.worst_high, -MARGIN_PU))  # No high explains this low.
            | (self.stiff & (high > -ZONE_PU))
            | self._lasts("dark", view.available_power == 0)
            | self._lasts("needless", ~memory["ever_needed"] & (high > -ZONE_PU - 0.001))
            | self._lasts("outside", np.maximum(high, low) > 0)
            | self._lasts("squeezed", np.minimum(high, low) > 0)
            | self._lasts("swinging", (high > 0) != was_high)
            | self._lasts("crossed", injecting & agreed & (view.curtailment > 0.05))
        )

    def _lasts(self, name: str, holds: Mask) -> Mask:
        """Whether this has held for too long without a break."""
        steps = self._memory[name] = (self._memory[name] + 1) * holds
        return steps > _MOST_STEPS[name] if name in _MOST_STEPS else steps * self._step_s > _LONGEST_S[name]

    def _needs(self, name: str, excess: Floats, bare: Floats) -> Mask:
        ago_s = self._memory[name]
        now = (excess > 0) | ((bare > 0) & (ago_s < _NEED_LASTS_S))
        ago_s = self._memory[name] = np.where(now, 0.0, ago_s + self._step_s)
        return ago_s < _NEED_LASTS_S
