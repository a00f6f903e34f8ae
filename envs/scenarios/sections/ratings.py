"""The ``[ratings]`` section of a scenario."""

from feedergym.envs.settings import Settings


class RatingSettings(Settings):
    """The ratings of lines and transformers."""
