"""Control laws as array functions of observations."""

from feedergym.controllers.registry import make_controller

__all__ = ["make_controller"]
