"""Control laws as array functions of observations."""

from feedergym.controllers.central import open_control_room
from feedergym.controllers.memory import PerEpisode
from feedergym.controllers.registry import make_controller

__all__ = ["PerEpisode", "make_controller", "open_control_room"]
