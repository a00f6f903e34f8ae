"""From what was delivered to each agent's observation row."""

from feedergym.envs.moved import forwarding

__getattr__ = forwarding(__name__)
