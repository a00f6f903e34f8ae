"""Xu and Qu's distributed Q control and Q-bar-coordinated P control.

Each integrator's value is the set-point that the observation reports back. Only `Coordinated` remembers, and
only the signs that the paper's premises fail (`doubt`), after which it keeps within bounds (`guard`).
"""

import math
from dataclasses import dataclass

import numpy as np

from feedergym.controllers.capability import is_capped
from feedergym.controllers.doubt import Doubt, Doubting
from feedergym.controllers.guard import guarded
from feedergym.controllers.memory import Arrays
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError

_LEAST_SENSITIVITY_PU = 0.005


@dataclass(frozen=True)
class _Gains:
    """What the paper leaves open. Step sizes are loop gains, so that they carry over between feeders.

    Attributes:
        consensus_per_s: The rate at which a set-point approaches its neighbours' mean (k_q and k_p).
        own_weight: The weight of an agent's own voltage in its reference (lambda).
        q_gain: The share of a voltage error that all inverters' Q removes in one cluster's delay (beta).
        p_gain: The same for curtailment, in the network's delay (beta').
        exhausted: Spare reactive utilisation below which it counts as used up (epsilon_q).
    """

    consensus_per_s: float = 5.0
    own_weight: float = 0.9
    q_gain: float = 1.3
    p_gain: float = 1.5
    exhausted: float = 0.1

    def __post_init__(self) -> None:
        if self.exhausted >= 1 or self.own_weight > 1:
            raise InputError("The paper's controllers need exhausted below 1, and own_weight of at most 1.")

    def _pull(self, view: View) -> float:
        # More than half a step towards delayed neighbours would oscillate.
        return min(-math.expm1(-self.consensus_per_s * view.step_s), 0.5)

    def _cluster_delay(self, view: View) -> Floats:
        return 2 + 2 * view.neighbour_age

    def _q_step(self, view: View) -> Floats:
        return self.q_gain / (self._cluster_delay(view) * np.maximum(view.peak_dv_dq, _LEAST_SENSITIVITY_PU))

    def _p_step(self, view: View) -> Floats:
        delay_steps = 2 + view.network_delay
        return self.p_gain / (delay_steps * np.maximum(view.peak_dv_dp, _LEAST_SENSITIVITY_PU))

    def _voltage_error(self, view: View, sigma_pu: float) -> Floats:
        """``V_i - V_i^ref``, the reference being the local average held `sigma_pu` inside the limits."""
        average = self.own_weight * view.voltage + (1 - self.own_weight) * view.neighbour_voltage
        return view.voltage - np.clip(average, view.v_min_pu + sigma_pu, view.v_max_pu - sigma_pu)

    def _utilisation(self, view: View, error_pu: Floats) -> Floats:
        now = view.reactive_utilisation
        return (
            now
            + self._pull(view) * (view.neighbour_reactive_utilisation - now)
            - self._q_step(view) * error_pu
        )

    def _curtailment(self, view: View, error_pu: Floats) -> Floats:
        now = view.curtailment
        return now + self._pull(view) * (view.neighbour_curtailment - now) + self._p_step(view) * error_pu


@dataclass(frozen=True)
class AsPrinted(_Gains):
    """Both laws to the letter, but for curtailment's lower bound, which is 0.

    Attributes:
        sigma_pu: The one sigma_v of the dead zone, the reference and the violation index.
    """

    sigma_pu: float = 0.005

    def __call__(self, view: View) -> tuple[Floats, Floats]:
        error = self._voltage_error(view, self.sigma_pu)
        error = np.where(np.abs(error) >= self.sigma_pu, error, 0.0)
        excess = (
            np.maximum(view.network_max - view.v_max_pu, view.v_min_pu - view.network_min) + self.sigma_pu
        )
        violation, margin = np.maximum(excess, 0), np.maximum(-excess, 0)
        spare = 1 - np.abs(view.reactive_utilisation)
        drive = np.maximum(spare, self.exhausted) * violation - np.minimum(spare, self.exhausted) * margin
        return self._utilisation(view, view.reactive_limit * error), self._curtailment(view, drive)


@dataclass(frozen=True)
class QControl(_Gains):
    """The distributed Q control, with a target inside the limits, and a leak that grows with the room left.

    Attributes:
        q_margin_pu: Q acts on voltages that come this near a limit.
        dead_zone_pu: Differences from the local average that are ignored (sigma_v).
        leak_pu: The lasting error that holds full utilisation against the leak.
    """

    q_margin_pu: float = 0.008
    dead_zone_pu: float = 0.005
    leak_pu: float = 0.0012

    def __call__(self, view: View) -> tuple[Floats, Floats]:
        own = self._voltage_error(view, self.q_margin_pu)
        own = own - np.clip(own, -self.dead_zone_pu, self.dead_zone_pu)
        top, bottom = view.v_max_pu - self.q_margin_pu, view.v_min_pu + self.q_margin_pu
        # The highest node may lie down the line, where no inverter is. Older news counts for less.
        afar = np.where(view.network_max > top, view.max_shared_x, 1) * (view.network_max - top)
        afar *= np.minimum(self._cluster_delay(view) / (1 + view.max_age), 1)
        high, low = np.maximum(view.cluster_max - top, afar), view.cluster_min - bottom
        error = np.maximum(np.maximum(own, high), 0) + np.minimum(np.minimum(own, low), 0)

        now = view.reactive_utilisation
        room = np.maximum(np.where(now < 0, -high, low), 0)
        leak = self._q_step(view) * (self.leak_pu * np.abs(now) + room)
        return self._utilisation(view, error) - np.clip(now, -leak, leak), np.zeros_like(error)


@dataclass(frozen=True)
class Coordinated(QControl, Doubting):
    """`QControl` and the P control, which curtails when Q is exhausted or cannot fix both extremes at once.

    Attributes:
        p_margin_pu: Curtailment settles where the worse extreme is this far inside its limit.
        both_extremes_weight: The weight of a low voltage. Curtailment lifts it only once Q has let go.
        least_weight: The weight of a high voltage while the agent's own Q is idle; 1 once it is used up.
        release_weight: How much faster curtailment is given back while Q is idle.
        holding_pu: A low voltage counts only while the highest is this near Q's target.
    """

    p_margin_pu: float = 0.003
    both_extremes_weight: float = 0.5
    least_weight: float = 0.15
    release_weight: float = 2.5
    holding_pu: float = 0.01

    def __call__(self, view: View, memory: Arrays | None = None) -> tuple[Floats, Floats]:
        high = view.network_max - view.v_max_pu + self.p_margin_pu
        low = self.both_extremes_weight * (view.v_min_pu + self.p_margin_pu - view.network_min)
        # A low voltage is PV's doing only while Q is holding down a high one.
        holding = view.network_max - view.v_max_pu + self.q_margin_pu + self.holding_pu
        low = np.where(holding > 0, low, np.minimum(low, holding))
        used = np.clip(np.abs(view.reactive_utilisation) / (1 - self.exhausted), self.least_weight, 1)
        error = np.maximum(high * np.where(high > 0, used, 1 + self.release_weight * (1 - used)), low)
        doubt = Doubt(view, memory)
        error = np.where(doubt.wary, error / _freeing(view), error)
        return guarded(view, doubt, super().__call__(view)[0], self._curtailment(view, error))


def _freeing(view: View) -> Floats:
    """How many times further curtailment moves the voltage, as it also frees the rating to absorb."""
    absorbed = np.maximum(-view.reactive_utilisation, 0) * ~is_capped(view)
    freed = absorbed * view.real_power / np.maximum(view.reactive_limit, 0.1)
    return 1 + freed * np.maximum(view.peak_dv_dq, 0) / np.maximum(view.peak_dv_dp, _LEAST_SENSITIVITY_PU)
