"""What each agent hears of the regulator above it, and how its own power moves that regulator.

Each of an agent's terminals has the nearest live regulator on its phase, so an agent on three phases may have
three. A regulator that is an agent is its own. The station at a regulator's output sends the news; for one
inside a substation, the feeder's first leader does.
"""

from functools import partial
from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Ints, Mask, indices
from feedergym.envs.comms.courier import Courier
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.devices.switching import Switching
from feedergym.envs.features import STEPS_PER_UNIT, Feature
from feedergym.envs.grid.engine import Solution
from feedergym.envs.observation.observer import FeatureWriter, Sources
from feedergym.envs.scenarios.world import World


def _error(name: str, meaning: str) -> Feature:
    return Feature(f"regulator_{name}", "relay half-bands", -20, 20, meaning)


def _rise(name: str, meaning: str) -> Feature:
    return Feature(f"regulator_{name}", "10 relay half-bands", -50, 50, meaning)


_COLUMNS = (
    Feature(
        "regulator_heard", "share", 0, 1, "share of its regulators that it has heard of; 0 if it has none"
    ),
    Feature("regulator_position", "share", -1, 1, "their mean tap, 1 being the most boost"),
    Feature("regulator_manual", "share", 0, 1, "the share of them that are under manual control"),
    _error("high", "highest error of their relays; above 1, a regulator wants to tap down"),
    _error("low", "lowest error of their relays; below -1, a regulator wants to tap up"),
    Feature("regulator_age", "10 steps", 0, 100, "age of the oldest of that news; 100 if one is missing"),
    _rise("own_dp", "mean rise of those errors when the agent alone delivers its rating in kW"),
    _rise("own_dq", "mean rise of those errors when the agent alone delivers its rating in kvar"),
    _rise("fleet_dp", "mean rise of those errors when all PV delivers its rating in kW"),
    _rise("fleet_dq", "mean rise of those errors when all PV delivers its rating in kvar"),
)
_HEARD, _POSITION, _MANUAL, _HIGH, _LOW, _AGE, _CONSTANT = range(7)
_TAP, _MODE, _ERROR = range(3)


class RegulatorNews(Device):
    """The regulators' reports, and what has reached each agent.

    Attributes:
        values: (features, batch, agents) Those that change.
        rises: (features, agents) The constant ones.
    """

    kind: ClassVar[str] = "regulator_news"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        world, self._engine, self._steps = parts.world, parts.engine, parts.steps
        self._switching, (batch, agents) = parts.devices[Switching.kind], parts.fleet.p_kw.shape
        agent, regulator = regulators_above(world)
        senders, item = np.unique([regulator, _senders(world, agent, regulator)], axis=1, return_inverse=True)
        self._regulator, self._reports = senders[0], np.zeros((batch, senders.shape[1], 3))
        self._errors = np.zeros((batch, self._engine.switchgear.regulators))
        self._courier = Courier(parts.layer, senders[1], item.ravel(), agent, 3)
        self.values, self.rises = np.zeros((_CONSTANT, batch, agents)), _rises(world, agent, regulator)
        start = indices(np.searchsorted(agent, np.arange(agents + 1)))
        self._gather = Bound(_gather, start, self._courier.held, self._courier.age, self.values)

    def follow(self, solution: Solution, episodes: Mask) -> None:
        if not len(self._regulator):
            return
        np.copyto(self._errors, self._engine.relay_errors(), where=episodes[:, None])
        self._reports[..., _TAP] = self._switching.share()[:, self._regulator]
        self._reports[..., _MODE] = self._switching.manual[:, self._regulator]
        self._reports[..., _ERROR] = self._errors[:, self._regulator]
        self._courier.carry(self._reports, self._steps, episodes)
        self._gather(episodes)

    def state(self) -> Floats:
        return (self._errors / 10).clip(-1, 1)


def nearest_regulators(world: World) -> Ints:
    """(nodes + 1,) The nearest regulator above each node, or -1. The last entry answers for the node -1."""
    nodes = world.network.nodes
    regulator, above = np.full(len(nodes) + 1, -1), np.append(nodes.parent, -1)
    for number, outputs in enumerate(_outputs(world)):
        regulator[outputs], above[outputs] = number, outputs
    for _ in range(len(nodes).bit_length()):
        above = above[above]
    return regulator[above]


def regulators_above(world: World) -> tuple[Ints, Ints]:
    """Each pair of an agent and one of its regulators, sorted by agent."""
    stations = world.plan.stations
    found = nearest_regulators(world)[stations.nodes[: stations.agents]]
    agent, regulator = np.unique([np.nonzero(found >= 0)[0], found[found >= 0]], axis=1)
    return agent, regulator


def _outputs(world: World) -> list[list[int]]:
    """The nodes of each regulator's output."""
    assert world.equipment is not None
    gear, index = (
        world.equipment.switchgear,
        {name: node for node, name in enumerate(world.network.nodes.names)},
    )
    return [[index[name] for name in names if name in index] for names in gear.outputs[: gear.regulators]]


def _senders(world: World, agent: Ints, regulator: Ints) -> Ints:
    """The station that tells each of these agents of each of these regulators."""
    if world.scenario.switching:
        return world.inverters.of_kind("regulator").start + regulator
    stations, clusters = world.plan.stations, world.plan.clusters
    at_bus = np.full(len(world.network.buses), -1)
    at_bus[stations.bus[stations.agents :]] = np.arange(stations.agents, len(stations))
    near = at_bus[world.network.nodes.bus[[outputs[0] for outputs in _outputs(world)]]][regulator]
    first = stations.cluster[agent]
    while (clusters.parent[first] >= 0).any():
        first = np.where(clusters.parent[first] >= 0, clusters.parent[first], first)
    return np.where(near >= 0, near, stations.agents + first)


def _rises(world: World, agent: Ints, regulator: Ints) -> Floats:
    """(4, agents) The constant features."""
    assert world.equipment is not None
    inverters, rises = world.inverters, np.zeros((4, len(world.inverters)))
    rating_kva = inverters.rating_kva * (inverters.are("pv") + inverters.are("battery"))
    for number, relay in enumerate(world.equipment.relays):
        own, below = (
            rating_kva * world.sensitivity.response(inverters.ports, relay),
            agent[regulator == number],
        )
        rises[:2, below] += own[:, below]
        rises[2:, below] += (own @ inverters.are("pv"))[:, None]
    return rises / 10 / np.maximum(np.bincount(agent, minlength=len(inverters)), 1)


@kernel
def _gather(start: Indices, held: Floats, age: Floats, values: Floats, episodes: Mask) -> None:
    for e in range(len(episodes)):
        for a in range(values.shape[2] if episodes[e] else 0):
            heard, taps, manual, high, low, oldest = 0, 0.0, 0.0, -np.inf, np.inf, 0.0
            for delivery in range(start[a], start[a + 1]):
                oldest = max(oldest, age[e, delivery])
                if age[e, delivery] < np.inf:
                    heard += 1
                    taps, manual = taps + held[e, delivery, _TAP], manual + held[e, delivery, _MODE]
                    high, low = max(high, held[e, delivery, _ERROR]), min(low, held[e, delivery, _ERROR])
            values[_HEARD, e, a] = heard / (start[a + 1] - start[a]) if heard else 0.0
            values[_POSITION, e, a], values[_MANUAL, e, a] = taps / max(heard, 1), manual / max(heard, 1)
            values[_AGE, e, a] = oldest / STEPS_PER_UNIT
            values[_HIGH, e, a], values[_LOW, e, a] = (high, low) if heard else (0.0, 0.0)


def _column(column: int, sources: Sources) -> Floats:
    news = sources.devices[RegulatorNews.kind]
    return news.values[column] if column < _CONSTANT else news.rises[column - _CONSTANT]


FEATURES: dict[Feature, FeatureWriter] = {
    feature: partial(_column, column) for column, feature in enumerate(_COLUMNS)
}
