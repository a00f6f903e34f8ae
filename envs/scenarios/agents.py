"""All the agents of a world: its PV systems, and then its batteries, regulators and capacitor banks."""

from dataclasses import replace

import numpy as np

from feedergym.envs.errors import InputError
from feedergym.envs.grid.engines.switchgear import Switchgear
from feedergym.envs.grid.network import GROUND, Inverters, Network, Ports
from feedergym.envs.scenarios.placement import joined


def all_agents(
    network: Network, pv: Inverters, batteries: Inverters | None, gear: Switchgear | None
) -> Inverters:
    """The agents of every kind.

    A regulator or a bank measures at its output like an inverter there, of 1 kVA that it never uses.
    """
    parts, kinds = [pv], ["pv"] * len(pv)
    if batteries is not None:
        parts.append(batteries)
        kinds += ["battery"] * len(batteries)
    if gear:
        added = ["regulator"] * gear.regulators + ["capacitor"] * (len(gear) - gear.regulators)
        parts.append(Inverters(gear.names, _outputs(network, gear), np.ones(len(gear)), np.zeros(len(gear))))
        kinds += added
    if len(parts) == 1:
        return pv
    agents = replace(joined(parts), kinds=tuple(kinds))
    names, counts = np.unique([name.lower() for name in agents.names], return_counts=True)
    if counts.max() > 1:
        raise InputError(f"Two agents are named {names[counts.argmax()]!s}. Give each site its own name.")
    return agents


def _outputs(network: Network, gear: Switchgear) -> Ports:
    """A leg from each of the devices' output phases to its reference."""
    nodes, index = network.nodes, {name: node for node, name in enumerate(network.nodes.names)}
    positive = np.full((len(gear), 3), GROUND)
    for device, names in enumerate(gear.outputs):
        phases = [index[name] for name in names if name in index]
        phases = ([node for node in phases if nodes.live[node]] or phases)[:3]
        positive[device, : len(phases)] = phases
    negative = np.where(positive == GROUND, GROUND, nodes.reference[positive])
    return Ports(nodes.bus[positive[:, 0]], (positive != GROUND).sum(axis=1), positive, negative)
