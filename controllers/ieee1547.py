"""Volt-var and volt-watt with the default settings of IEEE 1547-2018, category B (its tables 8 and 10).

An inverter follows each curve through a first-order lag that covers 90% of a step in the response time T,
so that in a time step h it goes the share ``a = 1 - 10^(-h / T)`` of the way. Q has priority: P yields
where the rating binds. Q stops at any lower limit that the inverter has.

A real inverter sees the voltage move while it responds. One that held its reading for a long step would
overshoot, and on a weak feeder oscillate. So the curves are read at the voltage that the response brings,

    V' = V + (1/2 + a_q) dV/dQ (Q(V') - Q) + (1/2 + a_p) dV/dP (P(V') - P),

with the sensitivities to the whole fleet. Short steps then follow the trapezoidal rule, and long ones are
damped enough for phases that swing against each other. The steady state lies on the curves either way.

An inverter of version 1 has a lag of its own, which counts towards the response time. The law adds only what
is missing, which with the default times is nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feedergym.controllers.capability import INSIDE_CIRCLE, reactive_caps
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.compiled.kernels import allocating_kernel
from feedergym.envs.devices.response import IDEAL, Response, response_share, room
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
        lag = response_share(view.step_s, self.response_s)
        curves = _Curves(*map(float, (*volt_var, lag, *self._volt_watt(view.step_s))))
        law = _of_ideal_inverters if view.response == IDEAL else _of_standard_inverters
        actions = law(curves, view, self._full_power(view)).reshape(2, *view.voltage.shape)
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
        share = response_share(step_s, self.watt_response_s)
        return self.watt_start_pu, self.watt_end_pu, self.least_power_pu, share


def _of_ideal_inverters(curves: _Curves, view: View, full_power: Floats) -> Floats:
    # The lags hold what was commanded, which the sun's last change has since moved a little.
    commanded_p = (view.available_power - view.available_change) * (1 - view.curtailment)
    caps = reactive_caps(view)
    cap = np.minimum(*caps)
    commanded_q = view.reactive_utilisation * np.minimum(np.sqrt(np.maximum(1 - commanded_p**2, 0)), cap)
    on_circle = view.real_power**2 + cap**2 > 1 - 3 * INSIDE_CIRCLE
    held_p = np.where(view.curtailment > 0, commanded_p, view.available_power)
    at_rating = on_circle & (np.abs(view.reactive_utilisation) > 1 - 1e-6)
    rows = _rows(curves, view, *caps, full_power, held_p, commanded_q, at_rating)
    return _respond(curves, rows, INSIDE_CIRCLE)


def _of_standard_inverters(curves: _Curves, view: View, full_power: Floats) -> Floats:
    response = view.response
    curves = curves._replace(
        p_lag=min(curves.p_lag, response.real), q_lag=min(curves.q_lag, response.reactive)
    )
    # After a trip, the power that is delivered is all that the ramp allows.
    ramp_limit = np.where(view.in_service < 1, view.real_power, np.inf)
    rows = _rows(curves, view, *reactive_caps(view), full_power, view.curtailment_in_effect, ramp_limit)
    return _command(curves, response, rows, INSIDE_CIRCLE)


def _rows(curves: _Curves, view: View, *more: Floats | Mask) -> Floats:
    """(inverters, columns) The measurements and sensitivities that both kernels need, and then more."""
    columns = [
        view.voltage,
        view.available_power,
        view.real_power,
        view.reactive_power,
        (0.5 + curves.p_lag) * np.maximum(view.fleet_dv_dp, np.abs(view.own_dv_dp)),
        (0.5 + curves.q_lag) * np.maximum(view.fleet_dv_dq, np.abs(view.own_dv_dq)),
        *more,
    ]
    return np.stack(columns, axis=-1, dtype=np.float64).reshape(-1, len(columns))


@allocating_kernel
def _ramp(voltage_pu: float, start_pu: float, end_pu: float) -> float:
    return min(max((voltage_pu - start_pu) / (end_pu - start_pu), 0.0), 1.0)


@allocating_kernel
def _on_curves(curves: _Curves, voltage_pu: float) -> tuple[float, float]:
    """Q over the rating, and the limit on P over the rated real power."""
    wanted = _ramp(voltage_pu, curves.v2_pu, curves.v1_pu) - _ramp(voltage_pu, curves.v3_pu, curves.v4_pu)
    fall = (1 - curves.least_power_pu) * _ramp(voltage_pu, curves.watt_start_pu, curves.watt_end_pu)
    return curves.reactive_pu * wanted, 1 - fall


@allocating_kernel
def _respond(curves: _Curves, rows: Floats, inside_circle: float) -> Floats:
    """(2, inverters) Utilisation and curtailment, by bisection for V'. Powers are shares of the rating."""
    actions = np.zeros((2, len(rows)))
    for i in range(len(rows)):
        voltage, available, last_p, last_q, dv_dp, dv_dq, inject_cap, absorb_cap = rows[i, :8]
        full_power, held_p, held_q, at_rating = rows[i, 8:]
        seen, stride, p, q, asked = voltage, 0.25, 0.0, 0.0, 0.0
        for _ in range(_BISECTIONS):
            curve_q, curve_p = _on_curves(curves, seen)
            asked = held_q + curves.q_lag * (curve_q - held_q)
            q = min(max(asked, -absorb_cap), inject_cap)
            limit = full_power * curve_p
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


@allocating_kernel
def _command(curves: _Curves, response: Response, rows: Floats, inside_circle: float) -> Floats:
    """As `_respond`, for inverters that go only part of the way to their set-points, or give Q priority."""
    actions = np.zeros((2, len(rows)))
    for i in range(len(rows)):
        voltage, available, last_p, last_q, dv_dp, dv_dq, inject_cap, absorb_cap = rows[i, :8]
        full_power, held, ramp_limit = rows[i, 8:]
        seen, stride, p, set_q, asked, curtailment = voltage, 0.25, 0.0, 0.0, 0.0, 0.0
        for _ in range(_BISECTIONS):
            curve_q, curve_p = _on_curves(curves, seen)
            asked = last_q + curves.q_lag / response.reactive * (curve_q - last_q)
            set_q = min(max(asked, -absorb_cap), inject_cap)
            q = last_q + response.reactive * (set_q - last_q)
            limit = full_power * curve_p
            if not response.reactive_first:
                limit = min(limit, room(math.sqrt(1 - 2 * inside_circle * (set_q != asked)), set_q))
            wanted = 1 - limit / available if available > limit else 0.0
            curtailment = wanted + (1 - curves.p_lag / response.real) * (held - wanted)
            p = min(available * (1 - held - response.real * (curtailment - held)), ramp_limit)
            error = voltage + dv_dq * (q - last_q) + dv_dp * (min(p, room(1.0, q)) - last_p) - seen
            if error == 0:
                break
            seen += math.copysign(stride, error)
            stride /= 2
        cap = inject_cap if asked > 0 else absorb_cap
        most = cap if response.reactive_first else min(cap, room(1.0, p))
        actions[0, i] = set_q / max(most, 1e-9) if cap > 0 else asked
        actions[1, i] = curtailment
    return actions
