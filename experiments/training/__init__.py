"""The work of ``feedergym train``, ``marl``, ``evaluate`` and ``curves``."""

from feedergym.envs.moved import forwarding

__getattr__ = forwarding(__name__)
