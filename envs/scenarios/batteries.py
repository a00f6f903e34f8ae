"""Where the batteries go."""

from feedergym.envs.grid.network import Inverters, Network
from feedergym.envs.grid.script import Script
from feedergym.envs.scenarios.scenario import Scenario


def place_batteries(
    scenario: Scenario, script: Script, network: Network, pv: Inverters
) -> tuple[Script, Inverters | None]:
    """The settled script without the storage that becomes agents, and those agents, whose peak power is 0."""
    return script, None
