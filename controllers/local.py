"""Two laws that use no message: a fixed power factor, and integrators on the inverter's own voltage."""

from dataclasses import dataclass

import numpy as np

from feedergym.controllers.adaptive import floored
from feedergym.controllers.capability import is_capped, utilisation_for
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError

_TREND_S = 5.0


def sensitivities(view: View) -> tuple[Floats, Floats]:
    """dV/dP and dV/dQ when all inverters act alike."""
    return floored(view.fleet_dv_dp, view.own_dv_dp), floored(view.fleet_dv_dq, view.own_dv_dq)


def coming_power(view: View) -> Floats:
    """The available power in the next step. The shorter the step, the more the sun goes on as it has."""
    return np.clip(view.available_power + view.available_change / (1 + view.step_s / _TREND_S), 1e-6, 1)


@dataclass(frozen=True)
class PowerFactor:
    """Absorb at a power factor that is fixed for each site, as an interconnection study would fix it.

    ``Q = -P tan(phi)``, with ``tan(phi) = compensation (dV/dP) / (dV/dQ)``. Q has priority at the rating.

    Attributes:
        compensation: The share of the rise at its terminals that the fleet's Q cancels.
        lowest, highest: Bounds on the power factor. Make them equal for one power factor everywhere.
    """

    compensation: float = 1.0
    lowest: float = 0.9
    highest: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.lowest <= self.highest <= 1:
            given = self.lowest, self.highest
            raise InputError(f"Controller 'power-factor' needs 0 < lowest <= highest <= 1, not {given}.")

    def __call__(self, view: View) -> tuple[Floats, Floats]:
        dv_dp, dv_dq = sensitivities(view)
        factor = np.clip(dv_dq / np.hypot(dv_dq, self.compensation * dv_dp), self.lowest, self.highest)
        coming = coming_power(view)
        # The standard's inverter gives way by itself. The paper's has to be told.
        real = coming if view.response.reactive_first else np.minimum(coming, factor)
        reactive = -np.minimum(real / factor, 1) * np.sqrt(1 - factor**2)
        return utilisation_for(view, reactive, real), 1 - real / coming


@dataclass(frozen=True)
class Local:
    """Incremental volt-var and volt-watt: Q, and then a cap on P, integrate the inverter's own voltage.

    Attributes:
        margin_pu: The targets lie this far inside the limits.
        p_margin_share: P's target lies lower by this share of the rise that the present sun would cause,
        q_margin_share: and Q's by this share more,
        most_margin_pu: but by no more than this.
        most_fall_pu: Q cancels the sun's rise at the terminals, and no more than this besides. A regulator
            would answer more with taps.
        q_gain, p_gain: The share of an error that all inverters remove in one step.
        anticipation: The share of a change in P whose effect is cancelled at once with Q.
    """

    margin_pu: float = 0.006
    p_margin_share: float = 0.08
    q_margin_share: float = 0.16
    most_margin_pu: float = 0.03
    most_fall_pu: float = 0.04
    q_gain: float = 0.45
    p_gain: float = 0.45
    anticipation: float = 0.35

    def __call__(self, view: View) -> tuple[Floats, Floats]:
        (dv_dp, dv_dq), coming = sensitivities(view), coming_power(view)
        rise = view.peak_dv_dp * coming
        excess = view.voltage - view.v_max_pu + self.margin_pu
        p_excess, q_excess = (
            excess + np.minimum(share * rise, self.most_margin_pu)
            for share in (self.p_margin_share, self.p_margin_share + self.q_margin_share)
        )
        shortfall = view.v_min_pu + self.margin_pu - view.voltage

        most = (dv_dp * coming + self.most_fall_pu) / dv_dq
        spare_pu = (np.minimum(view.reactive_limit, most) + view.reactive_power) * dv_dq
        # At the rating, each kW also takes kvar away, and steeply.
        at_rating = (spare_pu < q_excess) & (view.reactive_limit < most) & ~is_capped(view)
        displaced = at_rating * view.real_power / np.maximum(view.reactive_limit, 0.1)
        step = self.p_gain * (spare_pu - p_excess) / (dv_dp + displaced * dv_dq)
        real = np.clip(view.real_power + step, 0, coming)

        coming_rise = self.anticipation * dv_dp * (real - view.real_power)
        absorbed = np.clip(view.reactive_power - (self.q_gain * q_excess + coming_rise) / dv_dq, -most, 0)
        delivered = np.maximum(view.reactive_power + (self.q_gain * shortfall - coming_rise) / dv_dq, 0)
        return utilisation_for(view, absorbed + delivered, real), 1 - real / coming
