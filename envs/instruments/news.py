"""What agents hear of the equipment above them."""

from typing import ClassVar

from feedergym.envs.devices.protocol import Device
from feedergym.envs.features import Feature
from feedergym.envs.observation.observer import FeatureWriter
from feedergym.envs.reward import Measure, RewardTerm


class News(Device):
    """What agents hear of the equipment above them."""

    kind: ClassVar[str] = "news"


FEATURES: dict[Feature, FeatureWriter] = {}
TERMS: tuple[RewardTerm, ...] = ()
INFO: dict[str, Measure] = {}
