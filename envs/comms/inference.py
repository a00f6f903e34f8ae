"""Voltage inference: a node's last meter reading, moved as its nearest sensors have moved since."""

from typing import Literal, NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.grid.network import Network

SOURCES = 3
"""The most sensors that one estimate draws on."""
_LEAST_WEIGHT = 0.03
LEAST_DIFFERENCE_PU = 1e-3

_Mix = dict[int, float]


class Interpolation(NamedTuple):
    """For each node, the sensor nodes that it follows, heaviest first (-1 for none), and their weights."""

    sources: Ints
    weights: Floats


def interpolation(network: Network, sensors: Ints) -> Interpolation:
    """Weigh sensors by shared impedance, phase by phase, in two sweeps of the tree.

    A voltage change with no injection between the sensors spreads as in a resistor network held at the
    sensors. Between two sensors, that is linear in the impedance up to where the node's lateral joins their
    path; past the last sensor it is that sensor's change. Weights include the ratio of any transformer or
    regulator in between. A sensor behind a service transformer says nothing about the primary, since most of
    what it sees is its own rise. A delta winding mixes the phases, so a node behind one follows their mean.

    Args:
        sensors: Indices of the nodes measured in real time.
    """
    nodes = network.nodes
    parent = nodes.parent.tolist()
    conductance = (1 / (np.abs(nodes.impedance_pu) + 1e-9)).tolist()
    secondary = network.buses.secondary[nodes.bus].tolist()
    order = feeding_order(network).tolist()
    fixed = set(sensors.tolist())
    mixed = _behind_delta_windings(network)

    # Upward: the conductance from each node to each sensor below it.
    below: list[_Mix] = [{} for _ in parent]
    for node in reversed(order):
        above = parent[node]
        if above < 0 or secondary[node] != secondary[above] or node in mixed:
            continue
        if node in fixed:
            below[above][node] = conductance[node]
        elif below[node]:
            share = conductance[node] / (conductance[node] + sum(below[node].values()))
            below[above].update((sensor, share * value) for sensor, value in _heaviest(below[node], 8))

    # Downward: each node lies between its parent and the sensors below it.
    mix: list[_Mix] = [{} for _ in parent]
    sources = np.full((len(nodes), SOURCES), -1)
    weights = np.zeros((len(nodes), SOURCES))
    for node in order:
        inherited = mix[parent[node]] if parent[node] >= 0 else {}
        if node in mixed:
            phases = [heaviest for other in mixed[node] for heaviest in _heaviest(mix[other], 1)]
            inherited = {sensor: 1 / len(phases) for sensor, _ in phases}
        if node in fixed:
            mix[node] = {node: 1.0}
        elif below[node]:
            pulls = dict(below[node])
            for sensor, weight in inherited.items():
                pulls[sensor] = pulls.get(sensor, 0.0) + weight * conductance[node]
            kept = _heaviest(pulls, 8)
            total = sum(value for _, value in kept)
            mix[node] = {sensor: value / total for sensor, value in kept}
        else:
            mix[node] = inherited
        for slot, (sensor, weight) in zip(range(SOURCES), mix[node].items(), strict=False):
            if weight >= _LEAST_WEIGHT:
                sources[node, slot], weights[node, slot] = sensor, weight
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
    ratio = np.where(nodes.live, nodes.ratio, 1.0)
    return Interpolation(sources, weights * ratio[:, None] / ratio[sources])


def feeding_order(network: Network) -> Ints:
    """The live nodes, each after its parent."""
    rank = np.zeros(len(network.buses), dtype=np.int64)
    rank[network.buses.order] = np.arange(len(network.buses.order))
    live = np.flatnonzero(network.nodes.live)
    return live[np.argsort(rank[network.nodes.bus[live]], kind="stable")]


def _behind_delta_windings(network: Network) -> dict[int, list[int]]:
    """The nodes turned by 30 degrees from their parent, each with the nodes of its parent's bus."""
    nodes = network.nodes
    judged = nodes.phasor_v - np.append(nodes.phasor_v, 0)[nodes.reference]
    turned = (nodes.parent >= 0) & (np.abs(np.sin(np.angle(judged * judged[nodes.parent].conj()))) > 0.35)
    above = nodes.bus[nodes.parent]
    at_bus: dict[int, list[int]] = {}
    for node in np.flatnonzero(nodes.live & np.isin(nodes.bus, above[turned])).tolist():
        at_bus.setdefault(int(nodes.bus[node]), []).append(node)
    return {node: at_bus[int(above[node])] for node in np.flatnonzero(turned).tolist()}


def _heaviest(mix: _Mix, count: int) -> list[tuple[int, float]]:
    return sorted(mix.items(), key=lambda item: -item[1])[:count]


def ratio_weight(node_pu: float, first_pu: float, second_pu: float, fallback: float) -> float:
    """The second sensor's weight in the paper's ratio form, from three simultaneous readings.

    ``V_j(t) = V_i(t) + (V_l(t) - V_i(t)) (V_j(t_k) - V_i(t_k)) / (V_l(t_k) - V_i(t_k))`` weighs the changes
    at *i* and *l* by where *j*'s reading lay between theirs. That holds only between the two, so the weight
    is kept within [0, 1], and is `fallback` where the sensors read nearly alike.
    """
    if abs(second_pu - first_pu) < LEAST_DIFFERENCE_PU:
        return fallback
    return min(max((node_pu - first_pu) / (second_pu - first_pu), 0.0), 1.0)


def infer(
    plan: Interpolation,
    metered_pu: Floats,
    sensed_pu: Floats,
    form: Literal["weighted", "ratio"] = "weighted",
) -> Floats:
    """Every node's present voltage, as stations would infer it with no delay.

    Args:
        metered_pu: (nodes,) The last meter readings.
        sensed_pu: (nodes,) Present readings; only the sensors' entries are used.
    """
    weights = plan.weights.copy()
    if form == "ratio":
        for node in np.flatnonzero(plan.sources[:, 1] >= 0):
            first, second = metered_pu[plan.sources[node, :2]]
            weight = ratio_weight(metered_pu[node], first, second, weights[node, 1])
            weights[node] = 1 - weight, weight, 0
    change = np.where(plan.sources >= 0, (sensed_pu - metered_pu)[plan.sources], 0.0)
    return metered_pu + (weights * change).sum(axis=1)
