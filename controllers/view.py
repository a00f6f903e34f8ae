"""An observation, read by name and in physical units."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from feedergym.envs.arrays import Floats, Floats32
from feedergym.envs.devices.response import IDEAL, Response
from feedergym.envs.errors import InputError
from feedergym.envs.features import FEATURES, STEPS_PER_UNIT, Feature
from feedergym.envs.suggestions import suggestion


class MissingFeature(InputError, AttributeError):
    """A controller asks for a feature that the environment's version does not have."""


@dataclass(frozen=True)
class Setting:
    """All that a controller is told besides its observations: the step length, the limits and the columns.

    Attributes:
        rated_power: From the nameplates, an inverter's rated kW over its kVA: one number, or by agent.
        response: From the nameplates too: how fast inverters respond, and which power yields at the rating.
    """

    step_s: float
    v_min_pu: float
    v_max_pu: float
    features: tuple[Feature, ...] = field(default=FEATURES, repr=False)
    rated_power: float | Mapping[str, float] = field(default=1.0, repr=False, hash=False)
    response: Response = field(default=IDEAL, repr=False)

    def column(self, name: str) -> int:
        """Where a feature is in a row."""
        if name not in self._columns:
            raise MissingFeature(
                f"The controller needs the feature {name!r}, which this version of the environment does not "
                f"have. Run it on a version that has it. {suggestion(name, self._columns)}"
            )
        return self._columns[name]

    @property
    def has_kinds(self) -> bool:
        """Whether rows say what kind of agent they belong to. Version 0 has only PV systems."""
        return "is_pv" in self._columns

    def require_kinds(self, who: str) -> None:
        """Refuse version 0 to a controller that drives every kind of agent."""
        if not self.has_kinds:
            raise InputError(
                f"{who} needs feedergym/VoltageControl-v1. Use that id, a -day scenario, or "
                "--environment-version 1."
            )

    def for_solar(self, rows: Floats32, actions: Floats32) -> Floats32:
        """These actions for the PV systems, and zeros for any other kind of agent."""
        return actions * rows[..., [self._columns["is_pv"]]] if self.has_kinds else actions

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {feature.name: column for column, feature in enumerate(self.features)}


class View:
    """Each feature as an attribute, for any leading axes: voltages and sensitivities in pu, ages in steps."""

    def __init__(self, observation: Floats32, setting: Setting) -> None:
        self._rows, self._setting, self.response = observation, setting, setting.response
        self.step_s, self.v_min_pu, self.v_max_pu = setting.step_s, setting.v_min_pu, setting.v_max_pu

    def rated_power(self) -> Floats:
        """Each row's `Setting.rated_power`. No feature has it, so rows must be in the agents' order."""
        rated, shape = self._setting.rated_power, self._rows.shape[:-1]
        if not isinstance(rated, Mapping):
            return np.full(shape, rated)
        values = np.array(list(rated.values()))
        if shape and shape[-1] % len(values) == 0:
            return np.resize(values, shape)
        warnings.warn(
            "The inverters differ in rated kW over kVA, and these rows do not say whose they are, so the "
            "mean is used. Give the controller all the agents' rows, or a dict of rows by name.",
            stacklevel=2,
        )
        return np.full(shape, values.mean())

    def __getattr__(self, name: str) -> Floats:
        if name.startswith("_"):  # Such as what pickle asks of an instance that is still empty.
            raise AttributeError(name)
        column = self._setting.column(name)
        values = self._rows[..., column].astype(np.float64)
        unit, half_band = self._setting.features[column].unit, (self.v_max_pu - self.v_min_pu) / 2
        if unit == "band":
            values = self.v_min_pu + (values + 1) * half_band
        elif unit == "half-bands":
            values = values * half_band
        elif unit == "10 steps":
            values = values * STEPS_PER_UNIT
        setattr(self, name, values)
        return values
