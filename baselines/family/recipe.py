"""The settings of a run that trains over the family."""

from typing import Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from feedergym.baselines.generalist.law import REFERENCES
from feedergym.baselines.recipe import TrainingSettings

_VERSION_1 = {"softness_pu": (0.0015, 0.0003)}


class FamilyRecipe(TrainingSettings):
    """All that decides a generalist, besides the feeders. Pairs go from the start to the end."""

    environment_version: Literal[0, 1] = 0
    seed: int = Field(0, ge=0, lt=2**32)
    timesteps: int = Field(24_000_000, ge=1, le=10**12)
    """Actions of the policy: one agent's in one step."""
    residual: bool = True
    """Whether the network corrects the `reference`, or else the last set-points."""
    memory: bool = True
    """Whether the network is told of the past."""
    hidden: tuple[PositiveInt, ...] = Field((96, 64), min_length=1)
    learning_rate: tuple[PositiveFloat, PositiveFloat] = (2e-3, 5e-5)
    softness_pu: tuple[PositiveFloat, PositiveFloat] = (0.001, 0.0002)
    """The width over which the reward's jump at a limit is rounded."""
    rounds: int = Field(2, ge=1, le=10**4)
    """Each ends with an evaluation and a checkpoint."""
    validation_episodes: int = Field(8, ge=1, le=4096)
    """Of each validation feeder, in each evaluation."""

    @property
    def reference(self) -> str:
        """The law to beat."""
        return REFERENCES[self.environment_version]

    @classmethod
    def of(cls, **given: Any) -> "FamilyRecipe":
        """A recipe whose defaults suit the version."""
        return cls.checked(_VERSION_1 if given.get("environment_version") else {}, given)
