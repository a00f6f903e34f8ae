"""From a script, through a solved circuit, to arrays."""

from feedergym.envs.moved import forwarding

__getattr__ = forwarding(__name__)
