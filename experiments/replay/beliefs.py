"""What agents believe, read from their observations, and the truth that each belief is about."""

from typing import Any

import numpy as np

from feedergym.controllers.registry import setting_of
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import Simulation

_LEVELS = "voltage", "cluster_max", "cluster_min", "network_max", "network_min", "loading", "state_of_charge"
_AGES = "max_age", "min_age", "loading_age"


class Beliefs:
    """Of a single episode, in pu and in steps."""

    def __init__(self, world: World) -> None:
        plan, self._setting = world.plan, setting_of(world.scenario)
        self._names = {feature.name for feature in self._setting.features}
        self._terminals, self._clusters = plan.stations.nodes[: plan.stations.agents], len(plan.clusters)
        self._watched = plan.watched.entry_node
        self._watched_in = plan.stations.cluster.repeat(np.diff(plan.watched.entry_start).astype(int))

    def held(self, simulation: Simulation) -> dict[str, Any]:
        """(agents,) each, by the name of the feature, of those that the version has."""
        view, names = View(simulation.observer.rows[0], self._setting), self._names
        held = {name: getattr(view, name) for name in _LEVELS if name in names}
        return held | {name: np.rint(getattr(view, name)).astype(int) for name in _AGES if name in names}

    def true(self, voltage_pu: Floats) -> dict[str, Floats]:
        """Each agent's mean voltage, and the extremes that each cluster watches, or 0 if it watches none."""
        highest, lowest = np.zeros(self._clusters), np.full(self._clusters, np.inf)
        np.maximum.at(highest, self._watched_in, voltage_pu[self._watched])
        np.minimum.at(lowest, self._watched_in, voltage_pu[self._watched])
        return {
            "true_voltage": voltage_pu[self._terminals].mean(axis=1, where=self._terminals >= 0),
            "true_max": highest,
            "true_min": np.minimum(lowest, highest),
        }


def worst_on_the_way(world: World, loading: Any) -> Any:
    """(times, agents) The worst enforced loading from each agent to its source, of (times, branches)."""
    assert world.equipment is not None
    buses, fed = world.network.buses, world.equipment.fed
    worst = np.zeros((len(buses) + 1, len(loading)), loading.dtype)  # The last answers for the parent -1.
    for branch in np.flatnonzero(world.equipment.enforced & (fed >= 0)):
        np.maximum(worst[fed[branch]], loading[:, branch], out=worst[fed[branch]])
    for bus in buses.order:
        np.maximum(worst[bus], worst[buses.parent[bus]], out=worst[bus])
    return worst[world.inverters.ports.bus].T
