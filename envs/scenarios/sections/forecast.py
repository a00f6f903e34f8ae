"""The ``[forecast]`` section of a scenario."""

from feedergym.envs.settings import Settings


class ForecastSettings(Settings):
    """The forecasts of sun and load that agents are given."""
