"""Everything about a scenario's communication that does not change between episodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Ints, Mask, indices
from feedergym.envs.comms.buffers import CURTAILMENT, VOLTAGE, LinkArrays
from feedergym.envs.comms.clusters import Clusters, partition
from feedergym.envs.comms.inference import SOURCES, interpolation
from feedergym.envs.comms.links import INSIDE, Links, connect
from feedergym.envs.comms.routes import Routes, Timing, plan_routes, timing, whole
from feedergym.envs.comms.sensing import WatchedNodes
from feedergym.envs.comms.settings import Communication, Sensing
from feedergym.envs.comms.stations import CHANNELS, Stations, place_stations
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.network import Network
from feedergym.envs.moved import renamed


@dataclass(frozen=True)
class Plan:
    """Clusters, stations and links, and the tables that the step kernels read.

    Attributes:
        group: (clusters,) Clusters of one group share their extremes and curtailment.
    """

    clusters: Clusters
    stations: Stations
    links: Links
    group: Ints
    timing: Timing
    routes: Routes
    link_arrays: LinkArrays
    watched: WatchedNodes

    wiring, watch = renamed("link_arrays"), renamed("watched")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A world that release 0.1.0 pickled has the fields under their names of then."""
        now = {"wiring": "link_arrays", "watch": "watched"}
        vars(self).update({now.get(name, name): value for name, value in state.items()})


def make_plan(
    circuit: Circuit,
    communication: Communication,
    sensing: Sensing,
    monitored: Mask,
    allowance_pu: Floats,
    limits_pu: tuple[float, float] = (0.95, 1.05),
) -> Plan:
    """Lay out the communication for a circuit.

    Args:
        monitored: (nodes,) The nodes whose extremes are relayed.
        allowance_pu: (nodes, 2) See `WatchedNodes.entry_allowance`.
        limits_pu: The band, at whose edges small allowances have faded.
    """
    network, step_s = circuit.network, circuit.step_s
    clusters = partition(network.buses, communication.clusters)
    stations = place_stations(network, circuit.inverters, clusters, sensing, circuit.live_controls)
    group = {
        "network": np.zeros(len(clusters), dtype=np.int64),
        "feeder": network.buses.feeder[clusters.head],
        "cluster": np.arange(len(clusters)),
    }[communication.scope]

    host, node, sources, weights = _entries(network, clusters, stations, monitored, sensing)
    keys, entry_feeds = np.unique((host[:, None] << 32) + sources, return_inverse=True)
    feed_host, (feed_station, feed_channel) = keys >> 32, np.divmod(keys & 0xFFFFFFFF, CHANNELS)
    remote = feed_station != feed_host
    links = connect(stations, clusters, group, np.column_stack([feed_station, feed_host])[remote])
    time = timing(communication, step_s)
    everyone = np.arange(len(stations) + 1)
    watched = WatchedNodes(
        meter_steps=max(whole(sensing.meter_period_s, step_s), time.slow_steps),
        meter_delay_steps=time.slow_steps,
        noise_pu=float(sensing.noise_pu),
        ratio_form=sensing.inference == "ratio",
        excuses=bool(allowance_pu.any()),
        channels=stations.nodes,
        feed_start=indices(np.searchsorted(feed_host, everyone)),
        feed_link=links.find(feed_station, feed_host),
        feed_channel=indices(feed_channel),
        feed_node=indices(stations.nodes[feed_station, feed_channel]),
        entry_start=indices(np.searchsorted(host, everyone)),
        entry_node=indices(node),
        entry_feeds=indices(entry_feeds.reshape(-1, SOURCES)),
        entry_weights=weights,
        entry_allowance=allowance_pu[node],
        limits_pu=(float(limits_pu[0]), float(limits_pu[1])),
    )
    first_field = np.where(links.receiver < stations.agents, VOLTAGE, CURTAILMENT)
    np.minimum.at(first_field, watched.feed_link[remote], feed_channel[remote])
    link_arrays = LinkArrays(
        stations.agents,
        float(communication.packet_loss),
        indices(links.sender),
        indices(links.receiver),
        links.kind == INSIDE,
        to_others=indices(np.flatnonzero(links.receiver >= stations.agents)),
        first_field=indices(first_field),
        report_slot=_slots(time.steps_of(links)),
        extreme_slot=_slots(time.ticks_of(links)),
    )
    routes = plan_routes(communication, stations, clusters, links, step_s)
    return Plan(clusters, stations, links, group, time, routes, link_arrays, watched)


def _slots(delay: Ints) -> Indices:
    return indices(np.append(0, (delay - 1).cumsum()))


def _entries(
    network: Network, clusters: Clusters, stations: Stations, monitored: Mask, sensing: Sensing
) -> tuple[Ints, Ints, Ints, Floats]:
    """Host station, node, source channels and weights of each watched node, sorted by host.

    A station watches its own terminals. Any other node is watched in its own cluster, by the station that it
    follows most or else by the leader, from sensors that belong to that cluster or to its overlap.
    """
    measured = stations.nodes.ravel()
    channels = np.flatnonzero(measured >= 0)
    sensors, first = np.unique(measured[channels], return_index=True)
    channel_of = np.zeros(len(network.nodes), dtype=np.int64)
    channel_of[sensors] = channels[first]
    heads = channels[(channels // CHANNELS >= stations.agents)]
    channel_of[measured[heads]] = heads  # A leader's reading serves both of its clusters.

    node = np.setdiff1d(np.flatnonzero(monitored), sensors)
    sources, weights = interpolation(network, sensors)
    sources, weights = sources[node], weights[node]
    cluster = clusters.owner[network.nodes.bus[node]][:, None]
    source_channel = channel_of[sources]
    station = source_channel // CHANNELS
    at_home = (sources >= 0) & (stations.cluster[station] == cluster)
    is_leader = (station >= stations.agents) & (station < stations.agents + len(clusters))
    usable = at_home | ((sources >= 0) & is_leader & (clusters.parent[stations.cluster[station]] == cluster))
    host = np.where(
        at_home.any(axis=1),
        station[np.arange(len(node)), at_home.argmax(axis=1)],
        stations.agents + cluster[:, 0],
    )
    if sensing.inference == "stale":
        usable[:] = False
    kept = np.where(usable, weights, 0.0)
    weights = kept * (weights.sum(axis=1) / np.maximum(kept.sum(axis=1), 1e-12))[:, None]
    source_channel = np.where(usable, source_channel, host[:, None] * CHANNELS)

    own = channels[monitored[measured[channels]]]
    host = np.concatenate([own // CHANNELS, host])
    order = np.argsort(host, kind="stable")
    return (
        host[order],
        np.concatenate([measured[own], node])[order],
        np.concatenate([np.tile(own[:, None], SOURCES), source_channel])[order],
        np.concatenate([np.tile(np.eye(SOURCES)[0], (len(own), 1)), weights])[order],
    )
