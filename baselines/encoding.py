"""What a policy's network is given, and what its outputs mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedergym.controllers.registry import Controller, make_controller, setting_of
from feedergym.controllers.view import Setting, View
from feedergym.envs.arrays import Floats, Floats32

LARGEST_MOVE = 0.5
"""The change of a set-point that an output of 1 asks for."""

_CURVATURE = 3.0
_NEAR_PU = 0.002
_LEAST_RISE_PU = 0.005
_SMALL_MOVE = 0.02


def move_of(outputs: NDArray[np.floating]) -> Floats:
    """``LARGEST_MOVE sinh(3 y) / sinh(3)``, for y in [-1, 1]: fine near 0, and coarse at the ends."""
    return LARGEST_MOVE / np.sinh(_CURVATURE) * np.sinh(_CURVATURE * np.clip(outputs, -1, 1))


def outputs_for(move: Floats) -> Floats:
    """The inverse of `move_of`, as far as it reaches."""
    return np.clip(np.arcsinh(move * np.sinh(_CURVATURE) / LARGEST_MOVE) / _CURVATURE, -1, 1)


def setpoints_of(rows: Floats32, setting: Setting) -> Floats32:
    """(..., 2) The last action, as the observation reports it back."""
    return rows[..., [setting.column("reactive_utilisation"), setting.column("curtailment")]]


def applied(wanted: Floats) -> Floats32:
    """Set-points within their ranges."""
    return np.clip(wanted, [-1, 0], 1).astype(np.float32)


@dataclass(frozen=True)
class Encoding:
    """Turns observation rows into a network's inputs, and gives the action that its outputs move from.

    Without a reference that is the agent's last set-points, which makes a memoryless network an integrator.
    """

    setting: Setting
    reference: Controller | None = None

    @classmethod
    def of(cls, env: Any, reference: str | None = None, settings: dict[str, Any] | None = None) -> "Encoding":
        """For an environment or a scenario, with a built-in controller's name and settings."""
        return cls(
            setting_of(env), make_controller(reference, env, **(settings or {})) if reference else None
        )

    def following(self, env: Any) -> "Encoding":
        """A copy whose reference has an empty memory, which follows the episodes of this environment."""
        return Encoding(self.setting, self.reference and self.reference.following(env))

    def __call__(self, rows: Floats32) -> tuple[Floats32, Floats32]:
        """(..., inputs) and (..., 2), from (..., features)."""
        view, setpoints = View(rows, self.setting), setpoints_of(rows, self.setting)
        plain, compressed = _plain_inputs(view), _compressed_inputs(view)
        start = setpoints
        if self.reference is not None:
            start = self.reference(rows)
            compressed += list(np.moveaxis(start - setpoints, -1, 0) / _SMALL_MOVE)
        inputs = np.array(plain + compressed, dtype=np.float32)
        inputs[len(plain) :] = _compress(inputs[len(plain) :])
        return np.ascontiguousarray(np.moveaxis(inputs, 0, -1)), start


def _compress(values: Floats32) -> Floats32:
    """Linear near 0 and logarithmic beyond 1."""
    return np.copysign(np.log1p(np.abs(values)), values)


def _plain_inputs(view: View) -> list[Floats]:
    return [
        view.available_power,
        view.reactive_utilisation,
        view.curtailment,
        view.reactive_limit,
        view.neighbours_heard,
        view.meter_age,
        view.max_shared_r,
        view.max_shared_x,
        view.min_shared_r,
        view.min_shared_x,
    ]


def _compressed_inputs(view: View) -> list[Floats]:
    """Distances to the limits, in volts and as the move of all inverters that would close them in time."""
    high, cluster_high, local_high, own_high = (
        voltage - view.v_max_pu
        for voltage in (view.network_max, view.cluster_max, view.local_max, view.voltage)
    )
    low, local_low = view.v_min_pu - view.network_min, view.v_min_pu - view.local_min
    dv_dp, dv_dq = (np.maximum(rise, _LEAST_RISE_PU) for rise in (view.peak_dv_dp, view.peak_dv_dq))
    high_steps, low_steps = 2 + view.max_age, 2 + view.min_age
    return [
        *(distance / _NEAR_PU for distance in (high, cluster_high, local_high, own_high, low, local_low)),
        high / (dv_dp * high_steps * _SMALL_MOVE),
        high / (dv_dq * high_steps * _SMALL_MOVE),
        low / (dv_dq * low_steps * _SMALL_MOVE),
        local_high / (dv_dp * 2 * _SMALL_MOVE),
        (high - local_high) / _NEAR_PU,
        view.available_change / 0.005,
        view.curtailment / 0.05,
        (1 + view.reactive_utilisation) / 0.1,
        (view.neighbour_reactive_utilisation - view.reactive_utilisation) / 0.2,
        (view.neighbour_curtailment - view.curtailment) / 0.1,
        view.max_age / 4,
        view.min_age / 4,
        view.max_dv_dp / dv_dp,
        view.min_dv_dq / dv_dq,
        view.fleet_dv_dp / dv_dp,
        view.own_dv_dp / dv_dp,
        dv_dp / dv_dq,
    ]
