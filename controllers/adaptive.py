"""Our own distributed law, on the same observations as the paper's.

It splits the problem in two. Reactive power moves the highest and the lowest voltage together, so it centres
them in the band. Real power is then capped by what remains: the spread between the two, or the excess that
the agent's Q can no longer remove. Each correction is the error over its sensitivity and over the age of the
news, so no gain depends on the feeder. Where its premises fail (`doubt`), it keeps within bounds (`guard`).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feedergym.controllers.capability import is_capped, utilisation_for
from feedergym.controllers.doubt import Doubt, Doubting
from feedergym.controllers.guard import guarded
from feedergym.controllers.memory import Arrays
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError

_LEAST_SENSITIVITY_PU = 0.002


class _Peak(NamedTuple):
    """A high voltage as one agent sees it: the network's highest, or the highest that it watches itself.

    Attributes:
        excess: How far it is above the target.
        balance: The fall that would leave it and the lowest voltage equally near their targets.
        pull_q, pull_p: How strongly this agent acts on it, from 0 to 1.
        dv_dq, dv_dp: Its rise when all inverters deliver their rating.
        delay: Steps before the agent hears what its action did.
    """

    excess: Floats
    balance: Floats
    pull_q: Floats | float
    pull_p: Floats | float
    dv_dq: Floats
    dv_dp: Floats
    delay: Floats | float


@dataclass(frozen=True)
class Adaptive(Doubting):
    """Centre the extremes with Q, and cap P by the room that is left.

    Attributes:
        margin_pu: How far the targets lie inside the limits.
        drift_pu: The further margin after a whole meter period, over which inference drifts.
        ramp_steps: The margin also covers the sun's present rate of change for so many steps.
        zone_pu: Q keeps the extremes this far inside their targets, where both fit.
        preference_pu: How far an agent shifts the centre towards the extreme that it moves more.
        q_gain, p_gain: The share of an error that all inverters remove in one delay.
        local_delay_steps: The delay assumed for the agent's own readings.
        release: The speed at which curtailment is given back, relative to `p_gain`.
        anticipation: The share of a change in P whose effect is cancelled at once with Q.
        leak_pu: The error that Q needs to stay where it is.
        fairness: The share of the gap to its neighbours' curtailment that an agent closes in a step.
    """

    margin_pu: float = 0.0005
    drift_pu: float = 0.01
    ramp_steps: float = 0.25
    zone_pu: float = 0.008
    preference_pu: float = 0.0015
    q_gain: float = 0.6
    p_gain: float = 1.2
    local_delay_steps: float = 2.5
    release: float = 0.75
    anticipation: float = 0.45
    leak_pu: float = 0.0002
    fairness: float = 0.02

    def __post_init__(self) -> None:
        if min(self.zone_pu, self.local_delay_steps) <= 0:
            raise InputError("Controller 'adaptive': zone_pu and local_delay_steps must be above 0.")

    def __call__(self, view: View, memory: Arrays | None = None) -> tuple[Floats, Floats]:
        margin = self.margin_pu + self.drift_pu * view.meter_age
        margin = margin + self.ramp_steps * np.abs(view.available_change) * view.peak_dv_dp
        high, own_high = (peak - view.v_max_pu + margin for peak in (view.network_max, view.local_max))
        low = view.v_min_pu + margin - view.network_min
        # Injecting Q must not force curtailment for the sake of a low voltage that PV did not cause.
        low = np.where(view.reactive_power > 0, np.minimum(low, -high), low)

        pull_high, pull_low = np.sqrt(view.max_shared_x + 1e-6), np.sqrt(view.min_shared_x + 1e-6)
        far_dv_dq = floored(view.max_dv_dq, view.own_dv_dq, view.peak_dv_dq / 2)
        far = _Peak(
            excess=high,
            balance=(high - low) / 2 + self.preference_pu * np.log(pull_high / pull_low),
            pull_q=pull_high,
            pull_p=np.sqrt(view.max_shared_r),
            dv_dq=far_dv_dq,
            dv_dp=floored(view.max_dv_dp, view.own_dv_dp, view.peak_dv_dp / 2),
            delay=1 + np.maximum(view.max_age, view.min_age * (low > -self.zone_pu)),
        )
        near = _Peak(
            excess=own_high,
            balance=(own_high - low) / 2 - self.preference_pu * np.log(pull_low),
            pull_q=1.0,
            pull_p=1.0,
            dv_dq=floored(view.fleet_dv_dq, far_dv_dq),
            dv_dp=floored(view.fleet_dv_dp, view.own_dv_dp),
            delay=self.local_delay_steps,
        )

        coming = np.clip(view.available_power + view.available_change, 1e-6, 1)
        # An agent that does not move the highest voltage need not wait for room before it follows the sun.
        unhindered = (1 - far.pull_p) * np.maximum(view.available_change, 0) * (own_high < -self.zone_pu / 2)
        rise = np.minimum(self._real_step(view, far), self._real_step(view, near)) + unhindered
        rise = rise + self.fairness * (view.curtailment - view.neighbour_curtailment) * coming
        real = np.clip(view.real_power + rise, 0, coming)

        absorb = np.maximum(self._absorption(far), self._absorption(near))
        inject = pull_low * np.maximum(np.minimum(-far.balance, low + self.zone_pu), 0)
        inject /= floored(view.min_dv_dq, view.own_dv_dq, view.peak_dv_dq / 2) * (
            1 + np.maximum(view.max_age, view.min_age)
        )
        room = np.maximum(-np.where(view.reactive_power < 0, high, low) - self.zone_pu, 0)
        leak = self.q_gain * (room + self.leak_pu) / (far.dv_dq * far.delay)
        cancel = np.clip(2 + high / self.zone_pu, 0, 1) * pull_high * np.minimum(far.dv_dp / far.dv_dq, 2)
        reactive = view.reactive_power - np.clip(view.reactive_power, -leak, leak)
        reactive += self.q_gain * (inject - absorb) - self.anticipation * cancel * (real - view.real_power)
        return guarded(view, Doubt(view, memory), utilisation_for(view, reactive, real), 1 - real / coming)

    def _absorption(self, peak: _Peak) -> Floats:
        fall = np.maximum(np.minimum(peak.balance, peak.excess + self.zone_pu), 0)
        return peak.pull_q * fall / (peak.dv_dq * peak.delay)

    def _real_step(self, view: View, peak: _Peak) -> Floats:
        spare_pu = (view.reactive_limit + view.reactive_power) * peak.dv_dq * peak.pull_q
        excess = peak.excess - np.minimum(peak.balance, spare_pu)
        # At the rating, each kW also takes kvar away, and steeply.
        at_rating = (spare_pu < peak.balance) & ~is_capped(view)
        displaced = at_rating * view.real_power / np.maximum(view.reactive_limit, 0.1)
        speed = self.p_gain * np.where(excess > 0, peak.pull_p, self.release) / peak.delay
        return -speed * excess / (peak.dv_dp + displaced * peak.dv_dq)


def floored(*sensitivities: Floats) -> Floats:
    """The largest of some sensitivities. Other phases can cancel one's own in a sum over the fleet."""
    return np.maximum(np.maximum.reduce(sensitivities), _LEAST_SENSITIVITY_PU)
