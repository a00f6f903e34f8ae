"""The optimum, found with full knowledge."""

from feedergym.baselines.oracle.controller import Optimum, Oracle, optimum
from feedergym.envs.moved import forwarding

__all__ = ["Optimum", "Oracle", "optimum"]

__getattr__ = forwarding(__name__)
