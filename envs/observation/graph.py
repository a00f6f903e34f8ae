"""The communication graph as an observation: its stations, its links, and what each link last delivered."""

from typing import Any

import numpy as np

from feedergym.envs.arrays import Floats, Floats32, Ints, positions
from feedergym.envs.comms.buffers import CURTAILMENT, NEVER, REACTIVE_UTILISATION, VOLTAGE
from feedergym.envs.comms.layer import Layer
from feedergym.envs.comms.links import BETWEEN, INSIDE, SHARED
from feedergym.envs.comms.stations import CHANNELS
from feedergym.envs.comms.words import Words
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.features import STEPS_PER_UNIT, Feature, bounds
from feedergym.envs.observation.observer import fleet_rise
from feedergym.envs.scenarios.world import World


def _flag(name: str, meaning: str) -> Feature:
    return Feature(name, "flag", 0, 1, meaning)


STATION_FEATURES = (
    _flag("is_leader", "1 for a cluster's leader"),
    _flag("is_sensor", "1 for a sensor"),
    Feature("fleet_dv_dp", "half-bands", -50, 50, "rise at its nodes when all PV delivers its rating in kW"),
    Feature(
        "fleet_dv_dq", "half-bands", -50, 50, "rise at its nodes when all PV delivers its rating in kvar"
    ),
)
_LINK_FEATURES = (
    _flag("is_inside", "1 for a link inside a cluster"),
    _flag("is_between", "1 for a link between leaders"),
    _flag("is_shared", "1 for a link across an overlap, which carries only readings"),
    Feature("delay", "10 steps", 0, 100, "the time that a report takes"),
    _flag("heard", "1 unless the link has timed out"),
    Feature("age", "10 steps", 0, 100, "age of the report's readings; 100 if there is no report"),
    *(
        Feature(f"reading_{k}", "band", -20, 20, f"voltage at the sender's node {k}; the mean if it has none")
        for k in range(CHANNELS)
    ),
    Feature("voltage", "band", -20, 20, "mean of the sender's readings"),
    _flag("has_utilisation", "1 if the report holds a reactive utilisation"),
    Feature("reactive_utilisation", "share", -1, 1, "the sender's"),
    _flag("has_curtailment", "1 if the report holds a curtailment"),
    Feature("curtailment", "share", 0, 1, "the sender's, or the mean that a relay station passes on"),
)
_AT = positions(feature.name for feature in _LINK_FEATURES)
_KINDS = INSIDE, BETWEEN, SHARED


def link_features(message_size: int) -> tuple[Feature, ...]:
    """The columns of ``"edges"``."""
    meaning = "the sender's number {}, or the mean that a relay station passes on"
    numbers = [Feature(f"message_{k}", "share", -1, 1, meaning.format(k)) for k in range(message_size)]
    return (
        *_LINK_FEATURES,
        *([_flag("has_message", "1 if the report holds a message"), *numbers] * bool(numbers)),
    )


class Graph:
    """Builds the graph of a batch from constants and from what has been delivered.

    Attributes:
        edge_index: (2, links) Each link's sender and receiver. The relay stations follow the agents.
        stations: (relay stations, `STATION_FEATURES`) Constants: readings are known only on delivery.
        features: The columns of a link.
    """

    def __init__(self, world: World, layer: Layer, words: Words | None) -> None:
        plan, limits = world.plan, world.scenario.limits
        self._layer, self._words, self._delay = layer, words, plan.timing.steps_of(plan.links)
        self._band_pu = (limits.v_max_pu + limits.v_min_pu) / 2, (limits.v_max_pu - limits.v_min_pu) / 2
        self.edge_index = np.array([plan.links.sender, plan.links.receiver])
        self.features = link_features(0 if words is None else len(words.delivered))
        self._bounds = bounds(self.features)
        self._blank = np.zeros((len(plan.links), len(self.features)), np.float32)
        self._blank[:, [_AT.is_inside, _AT.is_between, _AT.is_shared]] = plan.links.kind[:, None] == _KINDS
        self._blank[:, _AT.delay], self._blank[:, _AT.age] = self._delay / STEPS_PER_UNIT, np.inf
        self._blank = self._blank.clip(*self._bounds)
        nodes = plan.stations.nodes[plan.stations.agents :]
        measured, is_leader = (nodes >= 0)[:, :, None], np.arange(len(nodes)) < len(plan.clusters)
        rise = (fleet_rise(world)[nodes] * measured).sum(axis=1) / np.maximum(measured.sum(axis=1), 1)
        self.stations = np.column_stack([is_leader, ~is_leader, rise]).astype(np.float32)
        self.stations = self.stations.clip(*bounds(STATION_FEATURES))

    def edges(self, steps: Ints) -> Floats32:
        """(batch, links, features) A new array."""
        edges, buffers = np.tile(self._blank, (len(steps), 1, 1)), self._layer.buffers
        said = np.zeros((0, 0, 0)) if self._words is None else self._words.delivered
        _write(
            buffers.received,
            buffers.heard_step,
            said,
            self._delay,
            *self._band_pu,
            *self._bounds,
            steps,
            edges,
        )
        return edges

    def around(self, rows: Floats32, edges: Floats32) -> dict[str, Any]:
        """The observation with these agents' rows and edges, which may have an axis for the batch."""
        repeats = (*rows.shape[:-2], 1, 1)
        constants = {
            "stations": np.tile(self.stations, repeats),
            "edge_index": np.tile(self.edge_index, repeats),
        }
        return {"agents": rows, **constants, "edges": edges}


@kernel
def _write(
    received: Floats, heard_step: Floats, said: Floats, delay: Ints, middle_pu: float, half_band_pu: float,
    low: Floats32, high: Floats32, steps: Ints, edges: Floats32,
) -> None:  # fmt: skip
    """Fill in the links that hold a report."""
    for e in range(len(steps)):
        block, lane = divmod(e, received.shape[3])
        for link in range(len(delay)):
            report, edge = received[block, link, :, lane], edges[e, link]
            if heard_step[block, link, lane] == NEVER or np.isnan(report[VOLTAGE]):
                continue
            edge[_AT.heard] = 1.0
            edge[_AT.age] = (steps[e] - heard_step[block, link, lane] + delay[link]) / STEPS_PER_UNIT
            for field in range(VOLTAGE + 1):
                reading = report[VOLTAGE] if np.isnan(report[field]) else report[field]
                edge[_AT.reading_0 + field] = (reading - middle_pu) / half_band_pu
            for field, flag in (
                (REACTIVE_UTILISATION, _AT.has_utilisation),
                (CURTAILMENT, _AT.has_curtailment),
            ):
                if not np.isnan(report[field]):
                    edge[flag], edge[flag + 1] = 1.0, report[field]
            for k in range(len(said)):
                if not np.isnan(said[k, e, link]):
                    edge[len(_AT)], edge[len(_AT) + 1 + k] = 1.0, said[k, e, link]
            for column in range(_AT.age, len(_AT)):
                edge[column] = min(max(edge[column], low[column]), high[column])
