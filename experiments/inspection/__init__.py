"""The work of ``feedergym inspect``."""

from feedergym.envs.moved import forwarding

__getattr__ = forwarding(__name__)
