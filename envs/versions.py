"""A version of the environment is data: its features, devices and reward terms."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from feedergym.envs import version_1
from feedergym.envs.devices import radio
from feedergym.envs.devices.protocol import Device
from feedergym.envs.devices.pv import PV
from feedergym.envs.errors import InputError
from feedergym.envs.features import FEATURES, OBSERVATION_VERSION, Feature
from feedergym.envs.observation.observer import FeatureWriter
from feedergym.envs.reward import Measure, RewardTerm, info_names


@dataclass(frozen=True)
class Version:
    """What one `Simulation` runs. Every version begins with the features and the ``info`` of version 0.

    Attributes:
        devices: What agents act through, and the instruments. They are stepped in this order.
        added_features: The further columns of a row, each with the function that writes it.
        added_terms: The further terms of the reward.
        added_info: The further numbers of ``info``, each with the function that measures it.
        period_s: If given, a cost that lasts counts for each such time, and not for each step.
        failed_info: What added numbers read after a failed power flow, for each step that it ends.
    """

    number: int
    devices: tuple[type[Device], ...] = (PV,)
    added_features: Mapping[Feature, FeatureWriter] = field(default_factory=dict)
    added_terms: tuple[RewardTerm, ...] = ()
    added_info: Mapping[str, Measure] = field(default_factory=dict)
    period_s: float | None = None
    failed_info: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for things, names in (
            ("features", [feature.name for feature in self.features]),
            ("devices", [device.kind for device in self.devices]),
            ("keys of info", self.info),
        ):
            for name, count in Counter(names).items():
                if count > 1:
                    raise InputError(
                        f"Version {self.number} has {count} {things} named {name!r}. Rename one."
                    )

    @property
    def features(self) -> tuple[Feature, ...]:
        """The columns of a row."""
        return (*FEATURES, *self.added_features)

    @property
    def info(self) -> tuple[str, ...]:
        """The numbers in ``info``, and the columns of `Simulation.summary`."""
        return info_names(self.added_terms, self.added_info)

    def with_messages(self, size: int | None) -> "Version":
        """This version, with so many numbers that agents write."""
        if not size:
            return self
        return replace(
            self,
            devices=(*self.devices, radio.Radio),
            added_features={**self.added_features, **radio.features(size)},
            added_terms=(*self.added_terms, *radio.TERMS),
            added_info={**self.added_info, **radio.INFO},
            failed_info={**self.failed_info, **dict.fromkeys(radio.INFO, 0)},
        )


V0 = Version(OBSERVATION_VERSION)
"""The paper's task: ``feedergym/VoltageControl-v0``."""

V1 = Version(
    1,
    version_1.DEVICES,
    version_1.FEATURES,
    version_1.TERMS,
    version_1.INFO,
    period_s=60.0,
    failed_info=version_1.FAILED_INFO,
)
"""The feeder as a utility runs it: ``feedergym/VoltageControl-v1``."""

VERSIONS = {V0.number: V0, V1.number: V1}
"""The versions in the package."""
