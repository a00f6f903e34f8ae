"""The reactive power of any inverter, and the real power of a PV system."""

from typing import NamedTuple

import numpy as np

from feedergym.controllers.adaptive import floored
from feedergym.controllers.adaptive_v1.situation import Situation
from feedergym.controllers.adaptive_v1.tuning import Tuning
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats

_REGULATOR_S = 30.0  # About the time that a regulator waits before it taps.
_LEAK_PU = 0.0005  # The error that Q needs to stay where it is.
_LETTING_GO = 0.01  # The least that Q returns in a step while it does no lasting good.
_VARS_NEED = 0.19  # Below this real power, the standard's inverter loses reactive capability.
_VAIN_PU = 0.003  # How far past the limit a voltage must be before curtailing for it, if taps will undo that.
_LEAST_LOADING_DP = 0.2


class Leeway(NamedTuple):
    """The least and the greatest step of reactive power."""

    least: Floats
    greatest: Floats


def wanted_step(view: View, now: Situation, law: Tuning) -> Floats:
    """The step of Q that centres the extremes, or lets go where they have room."""

    def fall(high: Floats) -> Floats:
        return np.maximum(np.minimum((high - now.low) / 2, high + now.zone), 0)

    far = now.pull_high * fall(now.high_for_q) / (now.far_dq * np.maximum(view.max_age, 1))
    absorb = np.maximum(far, fall(now.own_high) / now.near_dq)
    lift = now.pull_low * np.maximum(np.minimum((now.low - now.high_for_q) / 2, now.low + now.zone), 0)
    inject = lift / (
        floored(view.min_dv_dq, view.own_dv_dq, view.peak_dv_dq / 2) * np.maximum(view.min_age, 1)
    )

    served = np.where(view.reactive_power < 0, np.maximum(now.high_for_q, now.own_high), now.low)
    room = np.maximum(-served - now.zone, 0) + _LEAK_PU
    leak = law.leak * (1 + 3 * now.heavy) * room / now.far_dq + _LETTING_GO / 2 * now.heavy
    return law.q_gain * (inject - absorb) - np.clip(view.reactive_power, -leak, leak)


def leeway(view: View, now: Situation, law: Tuning, wanted: Floats) -> Leeway:
    """The steps that keep the regulators' relays in their bands. A wanted one may push them out slowly."""
    relay_dq = 10 * np.maximum(view.regulator_fleet_dq, view.regulator_own_dq)
    regulated = (view.regulator_heard > 0) & (view.regulator_manual < 1) & (relay_dq > 0.05)
    relay_dq = np.maximum(relay_dq, 0.05)
    moved = law.lead * (10 * view.regulator_fleet_dp * now.real_change + relay_dq * now.reactive_change)
    down = (-law.relay_hold - view.regulator_low - moved) / relay_dq
    up = (law.relay_hold - view.regulator_high - moved) / relay_dq
    least, greatest = np.minimum(down, law.relay_return * down), np.maximum(up, law.relay_return * up)
    middle = (least + greatest) / 2  # Phases may be further apart than the band is wide.
    least, greatest = np.minimum(least, middle), np.maximum(greatest, middle)

    push = law.relay_push * min(view.step_s / _REGULATOR_S, 1) / relay_dq
    pressed = np.maximum(now.high_for_q, now.own_high) > -now.zone / 2
    least = np.where((wanted < 0) & now.q_lasts, np.where(pressed, np.minimum(least, 0), least) - push, least)
    greatest = np.where(wanted > 0, np.where(now.low > -now.zone / 2, np.inf, greatest + push), greatest)

    least = np.maximum(np.where(regulated, least, -np.inf), -view.reactive_limit - view.reactive_power)
    return Leeway(least, np.maximum(np.where(regulated, greatest, np.inf), least))


def loading_step(view: View, law: Tuning, below: float = 0.0) -> Floats:
    """The step of real power, along the flow, that brings the loading to its target, or so far below."""
    room = law.most_loading - below - view.loading
    return law.loading_gain * room / np.maximum(np.abs(view.loading_dp), _LEAST_LOADING_DP)


def solar_power(view: View, now: Situation, law: Tuning, free: Leeway) -> Floats:
    """The next P: capped by the excess that Q cannot remove in this step, and by the ratings."""

    def step(high: Floats, dv_dq: Floats, dv_dp: Floats, pull: Floats | float) -> Floats:
        excess = high - np.maximum(np.minimum((high - now.low) / 2, -law.spare * free.least * dv_dq), 0)
        return -law.p_gain * np.where(excess > 0, pull, law.release) * excess / dv_dp

    high = now.high_for_p - np.where(now.p_lasts, 0, now.margin + _VAIN_PU)
    far = step(high, now.far_dq * now.pull_high, now.far_dp * np.maximum(view.max_age, 1), now.pull_real)
    rise = np.minimum(far, step(now.own_high, now.near_dq, now.near_dp, 1.0))
    brighter = np.maximum(now.coming - view.available_power, 0)
    rise += (1 - now.pull_real) * brighter * (now.own_high < -now.zone / 2)
    rise += law.fairness * (view.curtailment_in_effect - view.neighbour_curtailment) * now.coming

    unheard = now.real_change / 2 * (view.loading > 0.85)
    rise = np.where(view.loading_dp > 0, np.minimum(rise, loading_step(view, law) - unheard), rise)
    keeps_vars = np.minimum(_VARS_NEED, view.real_power + 0.02) * (view.network_max < view.v_max_pu)
    return np.minimum(np.maximum(view.real_power + rise, keeps_vars), now.coming)


def reactive_power(
    view: View, now: Situation, law: Tuning, wanted: Floats, free: Leeway, real: Floats
) -> Floats:
    """The next Q: the wanted step, and one that cancels the change of P, within the leeway."""
    near_limit = np.clip(2 + now.high_for_q / now.zone, 0, 1)
    kvar_per_kw = now.pull_high * np.minimum(now.far_dp / now.far_dq, 2)
    step = wanted - law.anticipation * near_limit * kvar_per_kw * (real - view.real_power) * view.is_pv
    unprovoked = (view.network_max > view.v_max_pu - law.margin_pu) & (view.regulator_low > -law.relay_hold)
    in_vain = ~now.q_lasts & ~unprovoked & (view.reactive_power < 0) & (now.own_high < 0)
    step = np.where(in_vain, np.maximum(step, np.minimum(-view.reactive_power, _LETTING_GO)), step)
    return view.reactive_power + np.clip(step, free.least, free.greatest)
