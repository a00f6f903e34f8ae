"""The ``[storage]`` section of a scenario."""

from typing import Self

from pydantic import Field, model_validator

from feedergym.envs.settings import Settings
from feedergym.envs.size_limits import MAX_AGENTS


class BatterySite(Settings):
    """One battery."""

    bus: str
    """``"83"`` for all of the bus's phases, or ``"83.1"`` for some."""
    power_kw: float = Field(gt=0, le=1e6)
    capacity_kwh: float | None = Field(default=None, gt=0, le=1e8)
    """Default: `Storage.hours` times `power_kw`."""
    rating_kva: float | None = Field(default=None, gt=0, le=2e6)
    """Default: 1.12 times `power_kw`, which leaves room for the standard's reactive power."""
    name: str | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _within_rating(self) -> Self:
        if self.rating_kva is not None and self.rating_kva < self.power_kw:
            raise ValueError(
                f"rating_kva ({self.rating_kva:g}) must be at least power_kw ({self.power_kw:g})"
            )
        return self


class Storage(Settings):
    """Batteries, which are agents: the model's own, which keep their properties, and those described here."""

    sites: tuple[BatterySite, ...] = Field(default=(), max_length=MAX_AGENTS)
    count: int | None = Field(default=None, ge=1, le=MAX_AGENTS)
    """How many of the largest PV systems get a battery. Default: none if there are other batteries, and
    else those that make up half of the peak power."""
    power_share: float = Field(default=0.5, gt=0, le=10)
    """The power rating of such a battery, over its PV system's peak."""
    hours: float = Field(default=2.0, gt=0, le=1000)
    """Capacity over power rating."""
    charge_efficiency: float = Field(default=0.95, gt=0, le=1)
    discharge_efficiency: float = Field(default=0.95, gt=0, le=1)
    reserve: float = Field(default=0.1, ge=0, lt=1)
    """The share of the capacity that is never used."""
    initial_charge: float = Field(default=0.9, ge=0, le=1)
    """The share of the capacity that is stored when an episode starts."""

    @model_validator(mode="after")
    def _above_reserve(self) -> Self:
        if self.initial_charge < self.reserve:
            raise ValueError(
                f"initial_charge ({self.initial_charge:g}) must be at least reserve ({self.reserve:g})"
            )
        return self
