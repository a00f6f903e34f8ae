"""Control laws as array functions of observations."""

from feedergym.controllers.memory import PerEpisode
from feedergym.controllers.registry import make_controller

__all__ = ["PerEpisode", "make_controller"]
