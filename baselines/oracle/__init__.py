"""The optimum, found with full knowledge."""

from feedergym.baselines.oracle.controller import Oracle, optimum
from feedergym.baselines.oracle.result import Optimum
from feedergym.envs.moved import forwarding

__all__ = ["Optimum", "Oracle", "optimum"]

__getattr__ = forwarding(__name__)
