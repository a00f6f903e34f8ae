"""The time of day, and forecasts of sun and load."""

from typing import ClassVar

from feedergym.envs.devices.protocol import Device
from feedergym.envs.features import Feature
from feedergym.envs.observation.observer import FeatureWriter
from feedergym.envs.reward import Measure, RewardTerm


class Forecast(Device):
    """The time of day, and forecasts of sun and load."""

    kind: ClassVar[str] = "forecast"


FEATURES: dict[Feature, FeatureWriter] = {}
TERMS: tuple[RewardTerm, ...] = ()
INFO: dict[str, Measure] = {}
