"""The ``[forecast]`` section of a scenario."""

from pydantic import Field

from feedergym.envs.settings import Settings


class ForecastSettings(Settings):
    """The forecasts of sun and load that agents are given."""

    sun_error: float = Field(default=0.15, ge=0.01, le=1)
    """The standard deviation of the error in the next hour's sun, as a share of it."""
    load_error: float = Field(default=0.04, ge=0.01, le=1)
    """The standard deviation of the error in the next hour's load, as a share of it."""
    period_s: float = Field(default=300.0, ge=1, le=86_400)
    """The time between two forecasts."""
