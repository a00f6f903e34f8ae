"""Learning policies with Stable-Baselines3."""

from feedergym.envs.moved import forwarding

__getattr__ = forwarding(__name__)
