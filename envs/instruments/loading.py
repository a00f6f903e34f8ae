"""The loading of lines and transformers."""

from typing import ClassVar

from feedergym.envs.devices.protocol import Device
from feedergym.envs.features import Feature
from feedergym.envs.observation.observer import FeatureWriter
from feedergym.envs.reward import Measure, RewardTerm


class Loading(Device):
    """The loading of lines and transformers."""

    kind: ClassVar[str] = "loading"


FEATURES: dict[Feature, FeatureWriter] = {}
TERMS: tuple[RewardTerm, ...] = ()
INFO: dict[str, Measure] = {}
