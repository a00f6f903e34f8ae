"""Stations: everything that measures in real time and sends messages."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from feedergym.envs.arrays import Ints
from feedergym.envs.comms.clusters import Clusters
from feedergym.envs.comms.settings import Sensing
from feedergym.envs.grid.network import Inverters, Network
from feedergym.envs.suggestions import indices_of

CHANNELS = 3
"""The most nodes that one station measures."""


@dataclass(frozen=True)
class Stations:
    """The agents, then a leader at each cluster's head, then further sensors.

    Attributes:
        nodes: (stations, `CHANNELS`) The nodes that each measures, padded with -1.
    """

    names: tuple[str, ...]
    agents: int
    bus: Ints
    cluster: Ints
    nodes: Ints

    def __len__(self) -> int:
        return len(self.names)


def place_stations(
    network: Network, inverters: Inverters, clusters: Clusters, sensing: Sensing, live_regulators: bool
) -> Stations:
    """Agents, leaders and sensors. A moving tap hides one side from the other, so both get a sensor."""
    at_bus = _live_nodes_of_buses(network)
    terminals = _terminals(network, inverters)
    extra = indices_of(sensing.sensor_buses, network.buses.names, "bus", "sensing.sensor_buses")
    if live_regulators:
        extra = np.append(extra, network.regulator_buses.ravel())
    extra = np.setdiff1d(extra[clusters.owner[extra] >= 0], clusters.head)
    for _ in range(sensing.sensors_per_cluster - 1):
        measured = np.concatenate([terminals, at_bus[clusters.head], at_bus[extra]])
        extra = np.append(extra, _least_observed(network, clusters, np.unique(measured[measured >= 0])))
    bus = np.concatenate([inverters.ports.bus, clusters.head, extra])
    return Stations(
        names=(
            *inverters.names,
            *(f"leader{k}" for k in range(len(clusters))),
            *(f"sensor{k}" for k in range(len(extra))),
        ),
        agents=len(inverters),
        bus=bus,
        cluster=np.maximum(clusters.owner[bus], 0),  # An inverter inside a substation joins the first.
        nodes=np.concatenate([terminals, at_bus[bus[len(inverters) :]]]),
    )


def _live_nodes_of_buses(network: Network) -> Ints:
    nodes = np.flatnonzero(network.nodes.live)
    nodes = nodes[np.argsort(network.nodes.bus[nodes], kind="stable")]
    bus = network.nodes.bus[nodes]
    channel = np.arange(len(nodes)) - np.searchsorted(bus, bus)
    table = np.full((len(network.buses), CHANNELS), -1)
    kept = channel < CHANNELS
    table[bus[kept], channel[kept]] = nodes[kept]
    return table


def _terminals(network: Network, inverters: Inverters) -> Ints:
    ports = inverters.ports
    nodes = ports.positive.copy()
    back = ports.negative[:, 0]
    across = (ports.legs == 1) & (back >= 0) & network.nodes.live[back]
    nodes[across, 1] = back[across]
    return nodes


def _least_observed(network: Network, clusters: Clusters, measured: Ints) -> Ints:
    """In each cluster, the primary bus with the most impedance between it and any sensor."""
    nodes = network.nodes
    child = np.flatnonzero(nodes.parent >= 0)
    length = np.abs(nodes.impedance_pu[child]) + 1e-12
    graph = coo_array((length, (child, nodes.parent[child])), shape=(len(nodes),) * 2).tocsr()
    distance = dijkstra(graph, directed=False, indices=measured, min_only=True)
    owner = clusters.owner[nodes.bus]
    candidates = np.flatnonzero(
        nodes.live & (owner >= 0) & ~network.buses.secondary[nodes.bus] & (distance > 0)
    )
    candidates = candidates[np.argsort(-distance[candidates], kind="stable")]
    return nodes.bus[candidates[np.unique(owner[candidates], return_index=True)[1]]]
