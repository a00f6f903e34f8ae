"""Scenario descriptions, the built-in ones, PV placement and profiles."""

from feedergym.envs.scenarios.files import load_scenario, scenario_toml
from feedergym.envs.scenarios.scenario import Scenario

__all__ = ["Scenario", "load_scenario", "scenario_toml"]
