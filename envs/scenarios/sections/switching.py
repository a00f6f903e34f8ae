"""The ``[switching]`` section of a scenario."""

from pydantic import Field

from feedergym.envs.settings import Settings


class SwitchingSettings(Settings):
    """Makes agents of the regulators and capacitor banks that have controls."""

    dead_zone: float = Field(default=0.33, ge=0, lt=1)
    """A first action number within this of 0 leaves a device under manual control where it is."""
    tap_time_s: float = Field(default=2.0, ge=0)
    """The least time between two commanded taps. A step commands one at most."""
