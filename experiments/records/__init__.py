"""What is stored of an episode, and repeating it."""

from feedergym.envs.moved import forwarding

__getattr__ = forwarding(__name__)
