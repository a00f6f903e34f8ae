"""The impedance that two nodes share on their way to the source, in logarithmic time."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.comms.inference import feeding_order
from feedergym.envs.compiled.kernels import inlined, subroutine
from feedergym.envs.grid.network import Network


class Paths(NamedTuple):
    """The node forest cut into heavy paths, each of which follows the child with the most descendants.

    Attributes:
        top: The first node of each node's path.
        depth: Number of nodes above.
        junction: The last node on the way from the source that also leads to an inverter.
        impedance_pu: (nodes, 2) Resistance and reactance from the source.
    """

    parent: Ints
    top: Ints
    depth: Ints
    junction: Ints
    impedance_pu: Floats


def source_paths(network: Network, terminals: Ints) -> Paths:
    """The paths of a feeder whose inverters connect at the nodes `terminals`."""
    order, parent = feeding_order(network).tolist(), network.nodes.parent.tolist()
    fed = [node for node in order if parent[node] >= 0]
    size, heavy = [1] * len(parent), [-1] * len(parent)
    leads = np.isin(np.arange(len(parent)), terminals).tolist()
    for node in reversed(fed):
        above = parent[node]
        leads[above] |= leads[node]
        size[above] += size[node]
        if heavy[above] < 0 or size[node] > size[heavy[above]]:
            heavy[above] = node
    own = network.nodes.impedance_pu
    total = (np.abs(own.real) + 1j * np.abs(own.imag) + (1 + 1j) * 1e-12).tolist()
    top, junction, depth = list(range(len(parent))), list(range(len(parent))), [0] * len(parent)
    for node in fed:
        above = parent[node]
        top[node] = top[above] if heavy[above] == node else node
        depth[node] = depth[above] + 1
        junction[node] = node if leads[node] else junction[above]
        total[node] += total[above]
    impedance = np.array(total).view(float).reshape(-1, 2)
    return Paths(network.nodes.parent, np.array(top), np.array(depth), np.array(junction), impedance)


@subroutine
def shared_impedance(paths: Paths, terminals: Ints, node: int) -> tuple[float, float]:
    """Resistance and reactance that these terminals share with a node, over the most of any inverter."""
    impedance, junction, r, x = paths.impedance_pu, paths.junction[node], 0.0, 0.0
    for terminal in terminals:
        meeting = -1 if terminal < 0 else meeting_node(paths.parent, paths.top, paths.depth, terminal, node)
        if meeting >= 0:
            r, x = (
                max(r, impedance[meeting, 0] / impedance[junction, 0]),
                max(x, impedance[meeting, 1] / impedance[junction, 1]),
            )
    return r, x


@inlined
def meeting_node(parent: Ints, top: Ints, depth: Ints, first: int, second: int) -> int:
    """The last node that both nodes' paths from the source share; -1 on different phases or sources."""
    while top[first] != top[second]:
        if depth[top[first]] < depth[top[second]]:
            first, second = second, first
        first = parent[top[first]]
        if first < 0:
            return -1
    return first if depth[first] < depth[second] else second
