"""The ``[ratings]`` section of a scenario."""

from pydantic import Field, NonNegativeFloat

from feedergym.envs.settings import Settings


class RatingSettings(Settings):
    """The ratings of lines. A transformer's follows from its kVA."""

    ampacities: dict[str, NonNegativeFloat] = Field(default={})
    """Amperes, by the name of a line code, a line geometry or, as ``Line.name``, a line. 0 is no rating."""
