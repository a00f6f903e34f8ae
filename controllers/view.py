"""An observation, read by name and in physical units."""

from dataclasses import dataclass

import numpy as np

from feedergym.envs.arrays import Floats, Floats32
from feedergym.envs.features import COLUMN, FEATURES, STEPS_PER_UNIT


@dataclass(frozen=True)
class Setting:
    """All that a controller is told besides its observations: the step length and the voltage limits."""

    step_s: float
    v_min_pu: float
    v_max_pu: float


class View:
    """Each feature as an attribute, for any leading axes: voltages and sensitivities in pu, ages in steps."""

    def __init__(self, observation: Floats32, setting: Setting) -> None:
        self._rows = observation
        self.step_s, self.v_min_pu, self.v_max_pu = setting.step_s, setting.v_min_pu, setting.v_max_pu

    def __getattr__(self, name: str) -> Floats:
        if name not in COLUMN:
            raise AttributeError(f"There is no feature {name!r}.")
        values = self._rows[..., COLUMN[name]].astype(np.float64)
        unit, half_band = FEATURES[COLUMN[name]].unit, (self.v_max_pu - self.v_min_pu) / 2
        if unit == "band":
            values = self.v_min_pu + (values + 1) * half_band
        elif unit == "half-bands":
            values = values * half_band
        elif unit == "10 steps":
            values = values * STEPS_PER_UNIT
        setattr(self, name, values)
        return values
