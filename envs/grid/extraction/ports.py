"""How inverters connect to buses."""

from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np

from feedergym.envs.arrays import Ints, Mask
from feedergym.envs.errors import InputError
from feedergym.envs.grid.extraction.conductors import phase_table
from feedergym.envs.grid.network import GROUND, Network, Nodes, Ports


def ports_of_buses(network: Network, buses: Ints) -> Ports:
    """The natural connection at each bus, on all its phases.

    That is wye where the system is grounded, delta where it is not, and one leg across a split-phase
    service or across two ungrounded phases.
    """
    buses = np.asarray(buses, dtype=np.int64)
    phases = phase_table(network.nodes.bus, network.nodes.live, len(network.buses))[buses]
    dead = buses[phases[:, 0] == GROUND]
    if len(dead):
        raise InputError(f"Bus '{network.buses.names[dead[0]]}' is not energised. Choose another bus.")
    return _on_phases(network.nodes, buses, phases)


def ports_at(network: Network, names: Sequence[str]) -> Ports:
    """Ports from names in OpenDSS's style.

    ``"671"`` takes all the bus's phases and ``"671.1.2.3"`` those named, as in `ports_of_buses`.
    ``"671.1"`` is one leg from that phase to neutral (to the next phase in an ungrounded system), and
    ``"671.1.2"`` one leg between the two conductors.
    """
    nodes = network.nodes
    bus_index = {name: bus for bus, name in enumerate(network.buses.names)}
    node_index = {name: node for node, name in enumerate(nodes.names)}
    parts = [name.strip().lower().split(".") for name in names]
    for bus, *_ in parts:
        if bus not in bus_index:
            close = get_close_matches(bus, network.buses.names, n=3)
            hint = (
                f"Did you mean {' or '.join(map(repr, close))}?" if close else "Check the model's bus names."
            )
            raise InputError(f"Feeder '{network.name}' has no bus '{bus}'. {hint}")
    ports = ports_of_buses(network, np.array([bus_index[bus] for bus, *_ in parts], dtype=np.int64))
    for device, (bus, *numbers) in enumerate(parts):
        if not numbers:
            continue
        chosen = [GROUND if number == "0" else node_index.get(f"{bus}.{number}") for number in numbers]
        phases = [node for node in chosen if node is not None and node != GROUND and nodes.live[node]]
        allowed = {*phases, GROUND, *nodes.reference[phases].tolist()}
        if not 1 <= len(set(phases)) == len(phases) <= 3 or not allowed.issuperset(chosen):
            live = np.flatnonzero((nodes.bus == ports.bus[device]) & nodes.live)
            raise InputError(
                f"Cannot connect at '{names[device]}': the energised phases of bus '{bus}' are "
                f"{', '.join(nodes.names[node] for node in live)}. Name each once, or the bus alone."
            )
        positive, negative = (
            (phases[:1], phases[1:]) if len(phases) == 2 else (phases, nodes.reference[phases])
        )
        ports.legs[device] = len(positive)
        ports.positive[device] = ports.negative[device] = GROUND
        ports.positive[device, : len(positive)] = positive
        ports.negative[device, : len(positive)] = negative
    return ports


def customer_ports(nodes: Nodes, wired: Ports) -> Ports:
    """Where inverters would join loads that are wired like this.

    A load on a split-phase service gets one leg across both halves, and one that is wired to ground in an
    ungrounded system gets legs between phases. Any other keeps its own connection.
    """
    phases = phase_table(nodes.bus, nodes.live, int(nodes.bus.max()) + 1)[wired.bus]
    split = _split_phase(nodes, phases)
    used = wired.positive != GROUND
    negative = np.where(used & (wired.negative == GROUND), nodes.reference[wired.positive], wired.negative)
    service = _on_phases(nodes, wired.bus, phases)
    return Ports(
        bus=wired.bus,
        legs=np.where(split, service.legs, wired.legs),
        positive=np.where(split[:, None], service.positive, wired.positive),
        negative=np.where(split[:, None], service.negative, negative),
    )


def _split_phase(nodes: Nodes, phases: Ints) -> Mask:
    """Whether these are two conductors in antiphase."""
    angle = np.angle(nodes.phasor_v[phases[:, 0]] * nodes.phasor_v[phases[:, 1]].conj(), deg=True)
    return ((phases != GROUND).sum(axis=1) == 2) & (np.abs(angle) > 155)


def _on_phases(nodes: Nodes, buses: Ints, phases: Ints) -> Ports:
    positive = phases.copy()
    negative = np.where(phases == GROUND, GROUND, nodes.reference[phases])
    pair = (phases != GROUND).sum(axis=1) == 2
    across = _split_phase(nodes, phases) | (pair & (negative[:, 0] == phases[:, 1]))
    negative[across, 0] = phases[across, 1]
    positive[across, 1] = negative[across, 1] = GROUND
    return Ports(buses, (positive != GROUND).sum(axis=1), positive, negative)
