"""Many episodes in one folder, and their tables."""

from feedergym.envs.moved import forwarding

__getattr__ = forwarding(__name__)
