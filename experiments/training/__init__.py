"""The work of ``feedergym train`` and ``feedergym evaluate``."""

from feedergym.envs.moved import forwarding

__getattr__ = forwarding(__name__)
