"""Bounds on a law's set-points, which keep a wary agent from doing harm.

Powers are shares of the rating. Each bound that depends on a voltage lets a power move, in one delay, by the
room left over the sensitivity. So the voltage comes to rest at the bound, and does not cross it.
"""

import numpy as np

from feedergym.controllers.capability import utilisation_for
from feedergym.controllers.doubt import MARGIN_PU, SLIGHT, ZONE_PU, Doubt
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Mask

_LEAST_SENSITIVITY_PU = 0.005
_FLOOR_PU = 0.005  # Absorbing stops this far above the lower limit.
_LAST_PU = 0.001  # The margin that is kept where a wider one would cost too much.
_FADE = 0.1  # The share of a vain effort that is given up in one delay.
_LEAST_KVAR_PER_KW = 0.44
_INJECTED_PER_SUN = 5.0  # Injection fades with the last fifth of the sun.


def guarded(view: View, doubt: Doubt, utilisation: Floats, curtailment: Floats) -> tuple[Floats, Floats]:
    """A law's set-points, held within the bounds wherever the agent is wary."""
    if not doubt.wary.any():
        return utilisation, curtailment
    absorbed, injected = _most_absorbed(view, doubt), _most_injected(view, doubt)
    refused = utilisation < utilisation_for(view, -absorbed, view.real_power)
    share = _curtailment(view, doubt, curtailment, refused)
    real = (1 - share) * view.available_power
    bounded = utilisation.clip(utilisation_for(view, -absorbed, real), utilisation_for(view, injected, real))
    return np.where(doubt.wary, bounded, utilisation), np.where(doubt.wary, share, curtailment)


def _most_absorbed(view: View, doubt: Doubt) -> Floats:
    """What leaves the lowest voltage above its floor, and undoes no more than the rise that PV causes."""
    now = np.maximum(-view.reactive_power, 0)
    dv_dq = _firm(view.min_dv_dq, view.peak_dv_dq)
    most = now + _approach(-doubt.low - _FLOOR_PU, dv_dq, view.min_age)
    most = np.minimum(most, now + _justified(view, doubt, MARGIN_PU) / _firm(view.max_dv_dq, view.peak_dv_dq))
    kvar_per_kw = view.peak_dv_dp / np.maximum(view.peak_dv_dq, _LEAST_SENSITIVITY_PU)
    most = np.minimum(most, np.maximum(kvar_per_kw, _LEAST_KVAR_PER_KW) * view.real_power)
    most = np.where(_in_vain(doubt) | (view.max_dv_dq < 0), np.minimum(most, _faded(view, now)), most)
    return np.maximum(most, 0) * doubt.high_needs


def _most_injected(view: View, doubt: Doubt) -> Floats:
    """What would leave the highest voltage inside its margin even if nothing were curtailed."""
    held_pu = np.maximum(view.max_dv_dp, 0) * (view.available_power - view.real_power)
    room = -doubt.high - held_pu - np.where(doubt.stiff, _LAST_PU, ZONE_PU)
    dv_dq = _firm(view.max_dv_dq, np.where(doubt.stiff, SLIGHT, 1) * view.peak_dv_dq)
    now = np.maximum(view.reactive_power, 0)
    most = now + _approach(room, dv_dq, view.max_age)
    # Lifting the rest of the feeder far more than the lowest node only makes the regulators tap down.
    in_vain = view.min_dv_dq < np.maximum(SLIGHT * view.peak_dv_dq, view.max_dv_dq / 2)
    most = np.where(in_vain, np.minimum(most, _faded(view, now)), most)
    return most.clip(0, _INJECTED_PER_SUN * view.available_power) * doubt.low_needs


def _curtailment(view: View, doubt: Doubt, share: Floats, refused: Mask) -> Floats:
    """The law's share, changed so that it answers for what PV causes, and for nothing else."""
    margin = np.where(doubt.stiff | (doubt.low > 0), _LAST_PU, MARGIN_PU)
    dv_dp = _firm(view.max_dv_dp, view.peak_dv_dp)
    holding = _share_after(view, -(doubt.high + margin) / (dv_dp * (2 + view.max_age)))
    # The rise of real power that would bring the lowest voltage to its limit, were its sign positive.
    lift = (doubt.low + MARGIN_PU) / (_firm(np.abs(view.min_dv_dp), 0) * (2 + view.min_age))
    pv_lowers = view.min_dv_dp < -SLIGHT * np.abs(view.peak_dv_dp)  # As on the other phases of a neutral.
    costly = view.min_dv_dp * view.min_shared_r > np.maximum(view.max_dv_dp, 0) * view.max_shared_r
    # A regulator undoes the little that curtailing gains at such a node, and the lowest one pays.
    futile = (view.max_dv_dp < SLIGHT * view.peak_dv_dp) & (view.min_dv_dp > view.max_dv_dp)
    futile &= doubt.low > -2 * ZONE_PU

    share = np.minimum(share, _share_after(view, -_justified(view, doubt, _LAST_PU) / dv_dp))
    share = np.where(refused, np.maximum(share, holding), share)
    share = np.where((doubt.low > -ZONE_PU) & ~pv_lowers, np.minimum(share, holding), share)
    share = np.where(costly, np.minimum(share, _share_after(view, lift)), share)
    share = np.where(_in_vain(doubt) | futile, np.minimum(share, _faded(view, view.curtailment)), share)
    share = share * doubt.high_needs
    share = np.where(pv_lowers & doubt.low_needs, np.maximum(share, _share_after(view, -lift)), share)
    return share.clip(0, 1) * (view.available_power > 0)


def _justified(view: View, doubt: Doubt, margin_pu: float) -> Floats:
    """The most that the highest voltage is lowered in a step, or the least that it is let rise.

    Its target lies no further inside the limit than this margin and the worst violation so far.
    """
    excess = doubt.high + np.minimum(doubt.worst_high, 1) + margin_pu
    return excess * np.where(excess > 0, 1, _FADE) / (2 + view.max_age)


def _in_vain(doubt: Doubt) -> Mask:
    """The highest node is within its limit, and all the inverters together could gain it little more room."""
    return doubt.stiff & (doubt.high < 0)


def _faded(view: View, effort: Floats) -> Floats:
    return effort * (1 - _FADE / (2 + view.max_age))


def _approach(room_pu: Floats, dv_dq: Floats, age: Floats) -> Floats:
    """The step of reactive power that takes up this room in one delay, or gives it back in half of one."""
    return room_pu * np.where(room_pu > 0, 1, 2) / (dv_dq * (2 + age))


def _share_after(view: View, rise: Floats) -> Floats:
    """The curtailment at which real power rises by so much."""
    return 1 - (view.real_power + rise) / np.maximum(view.available_power, 1e-6)


def _firm(sensitivity: Floats, peak: Floats | float) -> Floats:
    """One that is safe to divide by: a more sensitive node may become the extreme at any time."""
    return np.maximum(np.maximum(sensitivity, peak / 2), _LEAST_SENSITIVITY_PU)
