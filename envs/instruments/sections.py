"""The rated branches that agents' power crosses, grouped as their leaders report them to a control room."""

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.inverters import Fleet
from feedergym.envs.scenarios.world import World


class Sections:
    """Enforced branches with one rating, one cluster and the same agents beyond them form a section.

    Attributes:
        leader: (sections,) The station that reads it. A feeder's first leader reads the substation too.
        per_kva: (sections, agents) 1 over the section's rating, for the agents beyond it.
    """

    def __init__(self, world: World) -> None:
        assert world.equipment is not None
        equipment, parent, loads = world.equipment, world.network.buses.parent, world.network.loads
        first, second = equipment.buses.T
        fed = np.select([parent[second] == first, parent[first] == second], [second, first], -1)
        above = _ways_to_source(parent, world.inverters.ports.bus)
        count, branches = above.sum(axis=1), np.flatnonzero(equipment.enforced & (fed >= 0))
        # Parallel branches, such as a bank's three regulators, carry the flow together.
        rating_kva = np.bincount(fed[fed >= 0], equipment.rating_kva[fed >= 0], len(parent))
        branches = branches[count[fed[branches]] > 0]
        bus = fed[branches]
        # On a tree, two buses have the same agents beyond them if they have as many and share one.
        agent, owner = above.indices[above.indptr[bus]], world.plan.clusters.owner[bus]
        cluster = np.where(owner >= 0, owner, _first_clusters(world)[agent])
        keys = np.column_stack([agent, count[bus], cluster, rating_kva[bus]])
        _, one, section = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(section.ravel(), kind="stable")
        self._branches = branches[order]
        self._starts = np.searchsorted(section.ravel()[order], np.arange(len(one)))
        self.leader = world.plan.stations.agents + cluster[one]
        over_rating = diags_array(1 / rating_kva[bus[one]])
        self.per_kva = over_rating @ above[bus[one]]
        using = over_rating @ _ways_to_source(parent, loads.ports.bus)[bus[one]]
        self._load_p, self._load_q = using @ diags_array(loads.kw), using @ diags_array(loads.kvar)

    def read(self, loading: Floats, fleet: Fleet, load_scale: Floats) -> Floats:
        """(batch, sections, 3) The highest of the branches' loadings, and the exports of P and Q."""
        highest = np.maximum.reduceat(loading[:, self._branches], self._starts, axis=1)
        real = self.per_kva @ fleet.p_kw.T - self._load_p @ load_scale.T
        reactive = self.per_kva @ fleet.q_kvar.T - self._load_q @ load_scale.T
        return np.stack([highest, real.T, reactive.T], axis=-1)


def _ways_to_source(parent: Ints, bus: Ints) -> csr_array:
    """(buses, things) 1 where a thing, which stands at its `bus`, is at or beyond a bus."""
    steps = [(bus, np.arange(len(bus)))]
    while (further := parent[steps[-1][0]] >= 0).any():
        steps.append((parent[steps[-1][0][further]], steps[-1][1][further]))
    buses, things = map(np.concatenate, zip(*steps, strict=True))
    ways = coo_array((np.ones(len(buses)), (buses, things)), shape=(len(parent), len(bus))).tocsr()
    ways.sort_indices()
    return ways


def _first_clusters(world: World) -> Ints:
    """(agents,) The cluster at the head of each one's feeder."""
    parent, stations = world.plan.clusters.parent, world.plan.stations
    first = stations.cluster[: stations.agents]
    while (parent[first] >= 0).any():
        first = np.where(parent[first] >= 0, parent[first], first)
    return first
