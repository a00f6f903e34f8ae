"""Volt-var and volt-watt with the default settings of IEEE 1547-2018, category B (its tables 8 and 10).

An inverter follows each curve through a first-order lag that covers 90% of a step in the response time T,
so that in a time step h it goes the share ``a = 1 - 10^(-h / T)`` of the way. Q has priority: P yields
where the rating binds. Q stops at any lower limit that the inverter has.

A real inverter sees the voltage move while it responds. One that held its reading for a long step would
overshoot, and on a weak feeder oscillate. So the curves are read at the voltage that the response brings,

    V' = V + (1/2 + a_q) dV/dQ (Q(V') - Q) + (1/2 + a_p) dV/dP (P(V') - P),

with the sensitivities to the whole fleet. Short steps then follow the trapezoidal rule, and long ones are
damped enough for phases that swing against each other. The steady state lies on the curves either way.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feedergym.controllers.capability import INSIDE_CIRCLE, reactive_caps
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats
from feedergym.envs.compiled.kernels import allocating_kernel
from feedergym.envs.errors import InputError

_BISECTIONS = 36


class _Curves(NamedTuple):
    """The settings, with the share of the way that Q and P go in one step."""

    v1_pu: float
    v2_pu: float
    v3_pu: float
    v4_pu: float
    reactive_pu: float
    q_lag: float
    watt_start_pu: float
    watt_end_pu: float
    least_power_pu: float
    p_lag: float


@dataclass(frozen=True)
class VoltVar:
    """Q from the inverter's own voltage.

    Attributes:
        v1_pu, v2_pu: It delivers `reactive_pu` at or below the first, and nothing from the second up.
        v3_pu, v4_pu: It absorbs nothing up to the first, and `reactive_pu` at or above the second.
        reactive_pu: As a share of the rating.
        response_s: The open-loop time to 90% of a change.
    """

    v1_pu: float = 0.92
    v2_pu: float = 0.98
    v3_pu: float = 1.02
    v4_pu: float = 1.08
    reactive_pu: float = 0.44
    response_s: float = 5.0

    def __post_init__(self) -> None:
        if not self.v1_pu < self.v2_pu <= self.v3_pu < self.v4_pu:
            given = self.v1_pu, self.v2_pu, self.v3_pu, self.v4_pu
            raise InputError(f"The volt-var curve needs v1_pu < v2_pu <= v3_pu < v4_pu, not {given}.")
        if self.reactive_pu > 1:
            raise InputError(f"reactive_pu is {self.reactive_pu}. Give a share of the rating, such as 0.44.")

    def _volt_watt(self, step_s: float) -> tuple[float, ...]:
        """The last four of `_Curves`: here, a limit that stays at `_full_power`."""
        return 0.0, 1.0, 1.0, 1.0

    def _full_power(self, view: View) -> Floats:
        """What the limit on P is a share of, over the kVA rating."""
        return np.ones_like(view.voltage)

    def __call__(self, view: View) -> tuple[Floats, Floats]:
        volt_var = self.v1_pu, self.v2_pu, self.v3_pu, self.v4_pu, self.reactive_pu
        curves = _Curves(
            *map(float, (*volt_var, _lag(view.step_s, self.response_s), *self._volt_watt(view.step_s)))
        )
        # The lags hold what was commanded, which the sun's last change has since moved a little.
        commanded_p = (view.available_power - view.available_change) * (1 - view.curtailment)
        inject_cap, absorb_cap = reactive_caps(view)
        circle = np.sqrt(np.maximum(1 - commanded_p**2, 0))
        commanded_q = view.reactive_utilisation * np.minimum(circle, np.minimum(inject_cap, absorb_cap))
        on_circle = view.real_power**2 + np.minimum(inject_cap, absorb_cap) ** 2 > 1 - 3 * INSIDE_CIRCLE
        columns = [
            view.voltage,
            view.available_power,
            view.real_power,
            view.reactive_power,
            np.where(view.curtailment > 0, commanded_p, view.available_power),
            commanded_q,
            on_circle & (np.abs(view.reactive_utilisation) > 1 - 1e-6),
            (0.5 + curves.p_lag) * np.maximum(view.fleet_dv_dp, np.abs(view.own_dv_dp)),
            (0.5 + curves.q_lag) * np.maximum(view.fleet_dv_dq, np.abs(view.own_dv_dq)),
            self._full_power(view),
            inject_cap,
            absorb_cap,
        ]
        rows = np.stack(columns, axis=-1)
        actions = _respond(curves, rows.reshape(-1, len(columns)), INSIDE_CIRCLE).reshape(2, *rows.shape[:-1])
        return actions[0], actions[1]


@dataclass(frozen=True)
class VoltVarWatt(VoltVar):
    """`VoltVar`, and a limit on P that falls as the voltage rises.

    Attributes:
        watt_start_pu: Up to here the limit is the rated real power: the array's peak, or the kVA if less.
        watt_end_pu: From here it is `least_power_pu` of that.
        least_power_pu: The standard takes the lesser of 0.2 and the inverter's minimum, which here is 0.
        watt_response_s: The open-loop time to 90% of a change.
    """

    watt_start_pu: float = 1.06
    watt_end_pu: float = 1.10
    least_power_pu: float = 0.0
    watt_response_s: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.watt_start_pu < self.watt_end_pu:
            given = self.watt_start_pu, self.watt_end_pu
            raise InputError(f"The volt-watt curve needs watt_start_pu < watt_end_pu, not {given}.")
        if self.least_power_pu > 1:
            raise InputError(f"least_power_pu is {self.least_power_pu}. Give a share of rated power.")

    def _full_power(self, view: View) -> Floats:
        return view.rated_power()

    def _volt_watt(self, step_s: float) -> tuple[float, ...]:
        return self.watt_start_pu, self.watt_end_pu, self.least_power_pu, _lag(step_s, self.watt_response_s)


def _lag(step_s: float, response_s: float) -> float:
    return 1 - 0.1 ** (step_s / response_s) if response_s else 1.0


@allocating_kernel
def _ramp(voltage_pu: float, start_pu: float, end_pu: float) -> float:
    return min(max((voltage_pu - start_pu) / (end_pu - start_pu), 0.0), 1.0)


@allocating_kernel
def _respond(curves: _Curves, rows: Floats, inside_circle: float) -> Floats:
    """(2, inverters) Utilisation and curtailment, by bisection for V'. Powers are shares of the rating."""
    actions = np.zeros((2, len(rows)))
    for i in range(len(rows)):
        voltage, available, last_p, last_q, held_p, held_q, at_rating, dv_dp, dv_dq = rows[i, :9]
        full_power, inject_cap, absorb_cap = rows[i, 9:]
        seen, stride, p, q, asked = voltage, 0.25, 0.0, 0.0, 0.0
        for _ in range(_BISECTIONS):
            wanted = _ramp(seen, curves.v2_pu, curves.v1_pu) - _ramp(seen, curves.v3_pu, curves.v4_pu)
            asked = held_q + curves.q_lag * (curves.reactive_pu * wanted - held_q)
            q = min(max(asked, -absorb_cap), inject_cap)
            fall = (1 - curves.least_power_pu) * _ramp(seen, curves.watt_start_pu, curves.watt_end_pu)
            limit = full_power * (1 - fall)
            # Power that only the rating held back returns without a lag.
            if not (at_rating and limit > held_p):
                limit = held_p + curves.p_lag * (limit - held_p)
            # On the circle itself, the next row would not show the cap.
            p = min(available, limit, math.sqrt(max(1 - q * q - 2 * inside_circle * (q != asked), 0.0)))
            error = voltage + dv_dq * (q - last_q) + dv_dp * (p - last_p) - seen
            if error == 0:
                break
            seen += math.copysign(stride, error)
            stride /= 2
        cap = inject_cap if asked > 0 else absorb_cap
        actions[0, i] = q / max(min(math.sqrt(max(1 - p * p, 0.0)), cap), 1e-9) if cap > 0 else asked
        actions[1, i] = 1 - p / available if available > 0 else 0.0
    return actions
