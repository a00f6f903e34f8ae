"""Our own distributed law, on the same observations as the paper's."""

from dataclasses import dataclass

import numpy as np

from feedergym.controllers.view import View
from feedergym.envs.grid.arrays import Floats


@dataclass(frozen=True)
class Adaptive:
    margin_pu: float = 0.0005
    drift_pu: float = 0.006
    zone_pu: float = 0.008
    preference_pu: float = 0.001
    q_gain: float = 0.6
    p_gain: float = 0.8
    release: float = 1.0
    leak: float = 0.0002
    trust: float = 1.0
    ff: float = 0.6
    own_gain: float = 0.3
    vol: float = 0.5
    pull: float = 0.02
    wp: float = 0.5

    def __call__(self, view: View) -> tuple[Floats, Floats]:
        margin = self.margin_pu + self.drift_pu * view.meter_age
        margin = margin + self.vol * np.abs(view.available_change) * view.peak_dv_dp
        top, bottom = view.v_max_pu - margin, view.v_min_pu + margin
        high, own_high = view.network_max - top, view.local_max - top
        low, own_low = bottom - view.network_min, bottom - view.local_min
        low = np.where(view.reactive_power > 0, np.minimum(low, -high), low)
        w_high, w_low = np.sqrt(view.max_shared_x + 1e-6), np.sqrt(view.min_shared_x + 1e-6)
        dq = np.maximum(np.maximum(view.fleet_dv_dq, view.own_dv_dq), 0.002)
        dp = np.maximum(np.maximum(view.fleet_dv_dp, view.own_dv_dp), 0.002)
        far_dq = np.maximum(np.maximum(view.max_dv_dq, view.own_dv_dq), 0.5 * view.peak_dv_dq)
        far_dp = np.maximum(np.maximum(view.max_dv_dp, view.own_dv_dp), 0.5 * view.peak_dv_dp)
        low_dq = np.maximum(np.maximum(view.min_dv_dq, view.own_dv_dq), 0.5 * view.peak_dv_dq)

        balance = (high - low) / 2 + self.preference_pu * np.log(w_high / w_low)
        own_balance = (own_high - low) / 2 - self.preference_pu * np.log(w_low)
        both = np.maximum(view.max_age, view.min_age * (low > -self.zone_pu)) + 1
        absorb = np.maximum(
            w_high * np.clip(np.minimum(balance, high + self.zone_pu), 0, None) / (far_dq * both),
            np.clip(np.minimum(own_balance, own_high + self.zone_pu), 0, None) / (np.maximum(dq, far_dq) * 2),
        )
        inject = (
            w_low
            * np.clip(np.minimum(-balance, low + self.zone_pu), 0, None)
            / (low_dq * (np.maximum(view.max_age, view.min_age) + 1))
        )

        spare = view.reactive_limit + view.reactive_power
        w_p = (view.max_shared_r + 1e-6) ** self.wp
        excess = high - self.trust * np.minimum(balance, spare * far_dq * w_high)
        own_excess = own_high - self.trust * np.minimum(own_balance, spare * dq)
        step = -self.p_gain * excess * np.where(excess > 0, w_p, self.release) / (far_dp * (view.max_age + 1))
        step = np.minimum(step, -self.own_gain * own_excess / dp)
        coming = np.clip(view.available_power + view.available_change, 1e-6, 1)
        rise = np.maximum(view.available_change, 0)
        step = step + (1 - w_p) * rise * (own_high < -self.zone_pu / 2)
        step = step + self.pull * (view.curtailment - view.neighbour_curtailment) * coming
        power = np.clip(view.real_power + step, 0, coming)

        slack = np.where(view.reactive_power < 0, np.minimum(-high, -own_high), -low) - self.zone_pu
        relax = (np.maximum(slack, 0) + self.leak) / (far_dq * (view.max_age + 1))
        relax = np.clip(view.reactive_power, -relax * self.q_gain, relax * self.q_gain)
        reactive = view.reactive_power - relax + self.q_gain * (inject - absorb)
        near = np.clip(2 + high / self.zone_pu, 0, 1) * w_high
        reactive = reactive - self.ff * near * (power - view.real_power) * np.minimum(far_dp / far_dq, 2)
        return reactive / np.sqrt(np.maximum(1 - power**2, 1e-4)), 1 - power / coming
