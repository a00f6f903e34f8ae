"""Solar inverters as IEEE 1547-2018 has them."""

from typing import ClassVar

from feedergym.envs.devices.pv import PV
from feedergym.envs.features import Feature
from feedergym.envs.observation.observer import FeatureWriter
from feedergym.envs.reward import Measure, RewardTerm


class StandardPV(PV):
    """Solar inverters as IEEE 1547-2018 has them."""

    kind: ClassVar[str] = "pv"


FEATURES: dict[Feature, FeatureWriter] = {}
TERMS: tuple[RewardTerm, ...] = ()
INFO: dict[str, Measure] = {}
