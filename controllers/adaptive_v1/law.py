"""The law, from its parts."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from feedergym.controllers.adaptive_v1 import battery, inverter, switchgear
from feedergym.controllers.adaptive_v1.situation import Situation, first_memory
from feedergym.controllers.adaptive_v1.tuning import Tuning
from feedergym.controllers.capability import utilisation_for
from feedergym.controllers.local import Local
from feedergym.controllers.memory import Arrays
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Mask

_CUT_OFF_STEPS = 999


@dataclass(frozen=True)
class AdaptiveV1(Tuning):
    """Reactive power first, within the regulators' bands; then batteries; and curtailment last."""

    all_kinds: ClassVar[bool] = True

    def initial_memory(self, view: View) -> dict[str, Any]:
        return first_memory(view) | {"urge_s": 0.0}

    def __call__(self, view: View, memory: Arrays) -> tuple[Floats, Floats]:
        switches = view.is_regulator + view.is_capacitor > 0
        now = Situation(view, memory, self)
        wanted = inverter.wanted_step(view, now, self)
        free = inverter.leeway(view, now, self, wanted)
        real = inverter.solar_power(view, now, self, free)
        reactive = inverter.reactive_power(view, now, self, wanted, free, real)
        first = utilisation_for(view, _asking(view.reactive_power, reactive, view.response.reactive), real)
        second = (
            _asking(view.curtailment_in_effect, 1 - real / now.coming, view.response.real).clip(0)
            * view.is_pv
        )
        cut_off = is_cut_off(view) & (view.is_pv > 0)
        if cut_off.any():  # With no news of the nodes above it, it needs the wider margins of `local`.
            first, second = np.where(cut_off, Local()(view), (first, second))
        if view.is_battery.any():
            power = _asking(view.battery_power, battery.charging(view, now, self, free), view.response.real)
            second = np.where(view.is_battery > 0, power, second)
        if switches.any():
            first, second = np.where(switches, switchgear.move(view, memory, self), first), second + switches
        return first, second


def is_cut_off(view: View) -> Mask:
    """Where an agent has lost the news of a leader above it."""
    return view.loading_age > _CUT_OFF_STEPS


def _asking(present: Floats, wanted: Floats, response: float) -> Floats:
    """The set-point that brings a lag to the wanted value, if it goes this share of the way in a step."""
    return present + (wanted - present) / response
