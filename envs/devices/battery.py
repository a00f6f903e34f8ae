"""Batteries."""

from typing import ClassVar

from feedergym.envs.devices.protocol import Device
from feedergym.envs.features import Feature
from feedergym.envs.observation.observer import FeatureWriter
from feedergym.envs.reward import Measure, RewardTerm


class Battery(Device):
    """Batteries."""

    kind: ClassVar[str] = "battery"


FEATURES: dict[Feature, FeatureWriter] = {}
TERMS: tuple[RewardTerm, ...] = ()
INFO: dict[str, Measure] = {}
