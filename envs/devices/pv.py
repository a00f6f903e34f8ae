"""Solar inverters."""

from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.devices.pv_limits import FleetLimits
from feedergym.envs.inverters import dispatch


class PV(Device):
    """Inverters that follow their actions within the step and at any voltage.

    Attributes:
        limits: Those that the model states besides the ratings, if any.
        running: (batch, agents) Which have not cut out for lack of sun.
    """

    kind: ClassVar[str] = "pv"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        inverters, fleet = parts.world.inverters, parts.fleet
        self.limits = FleetLimits.of(inverters)
        self.running = np.ones(fleet.p_kw.shape, dtype=bool)
        self._peak_kw = inverters.peak_kw
        # With limits, `dispatch` is given the available kW in place of the sun.
        unit_kw = inverters.peak_kw if self.limits is None else np.ones(len(inverters))
        self._dispatch = Bound(dispatch, fleet, unit_kw, inverters.rating_kva)

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        self.fleet.setpoints[episodes], self.running[episodes] = 0, True
        self._apply(np.zeros_like(self.fleet.setpoints), sun_pu, episodes)
        self.fleet.available_change_kw[episodes] = 0

    def step(self, actions: Floats, sun_pu: Floats, episodes: Mask) -> None:
        self._apply(actions, sun_pu, episodes)

    def _apply(self, actions: Floats, sun_pu: Floats, episodes: Mask) -> None:
        if self.limits is None:
            self._dispatch(actions, sun_pu, episodes)
            return
        fleet, limits, array_kw, rows = self.fleet, self.limits, sun_pu * self._peak_kw, episodes[:, None]
        np.copyto(self.running, limits.running(array_kw, self.running), where=rows)
        self._dispatch(actions, limits.available_kw(array_kw, self.running), episodes)
        utilisation = fleet.setpoints[..., 0]
        ceiling_kvar = limits.reactive_kvar(self.running).ceiling(fleet.p_kw, utilisation)
        np.minimum(fleet.reactive_limit_kvar, ceiling_kvar, out=fleet.reactive_limit_kvar, where=rows)
        np.multiply(utilisation, fleet.reactive_limit_kvar, out=fleet.q_kvar, where=rows)
