"""The sun and the load of each episode."""

from feedergym.envs.scenarios.profiles.conditions import Conditions, Profiles
from feedergym.envs.scenarios.profiles.settings import Demand, Sun
from feedergym.envs.scenarios.profiles.windows import Split

__all__ = ["Conditions", "Demand", "Profiles", "Split", "Sun"]
