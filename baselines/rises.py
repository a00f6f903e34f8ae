"""The table of linear sensitivities from which privileged training tells each agent its own effect."""

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.world import World

_MOST_SENSITIVITIES = 20_000_000


def voltage_rises(world: World, rating_kva: Floats, advice: str = "Train") -> tuple[Floats, Floats]:
    """(monitored nodes, agents) The rise in pu when one agent alone delivers its rating in kW, and in kvar.

    Args:
        advice: How the refusal of too large a feeder starts its last sentence.
    """
    ports, nodes = world.inverters.ports, np.flatnonzero(world.monitored)
    if len(nodes) * len(ports) > _MOST_SENSITIVITIES:
        raise InputError(
            f"{world.scenario.name} has {len(ports):,} agents and {len(nodes):,} monitored nodes, too many "
            f"to train on with sensitivities. {advice} on a smaller feeder: the policy carries over."
        )
    change, idle, alone = world.sensitivity.voltage_change, np.zeros(len(ports)), np.diag(rating_kva)
    return (
        np.column_stack([change(ports, kw, idle)[nodes] for kw in alone]),
        np.column_stack([change(ports, idle, kvar)[nodes] for kvar in alone]),
    )
