"""Solar inverters."""

from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.inverters import Fleet, dispatch
from feedergym.envs.scenarios.world import World


class PV:
    """A `Device`: ideal inverters, which follow their actions within the step and at any voltage."""

    kind: ClassVar[str] = "pv"

    def __init__(self, world: World, fleet: Fleet) -> None:
        self.fleet = fleet
        self._dispatch = Bound(dispatch, fleet, world.inverters.peak_kw, world.inverters.rating_kva)

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        self.fleet.setpoints[episodes] = 0
        self._dispatch(np.zeros_like(self.fleet.setpoints), sun_pu, episodes)
        self.fleet.available_change_kw[episodes] = 0

    def step(self, actions: Floats, sun_pu: Floats, episodes: Mask) -> None:
        self._dispatch(actions, sun_pu, episodes)
