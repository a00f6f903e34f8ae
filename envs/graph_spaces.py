"""The spaces of the graph observation, and each agent's own part of it."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, MultiBinary

from feedergym.envs.observation.graph import STATION_FEATURES, Graph
from feedergym.envs.spaces import observation_box


def observation_space(rows: Box, graph: Graph | None) -> Any:
    """That of the agents' rows, which may have an axis for the batch, or of the graph around them."""
    if graph is None:
        return rows
    *batch, agents, _ = rows.shape
    relays, links = len(graph.stations), graph.edge_index.shape[1]
    return Dict(
        {
            "agents": rows,
            "stations": observation_box(*batch, relays, features=STATION_FEATURES),
            "edge_index": Box(0, agents + relays - 1, (*batch, 2, links), np.int64),
            "edges": observation_box(*batch, links, features=graph.features),
        }
    )


class OwnLinks:
    """Gives each agent its row and the links into it, padded with zeros to as many as any agent has."""

    def __init__(self, graph: Graph, agents: int) -> None:
        sender, receiver = graph.edge_index
        links = np.flatnonzero(receiver < agents)
        links = links[np.argsort(receiver[links], kind="stable")]
        counts = np.bincount(receiver[links], minlength=agents)
        self._mask = np.arange(counts.max()) < counts[:, None]
        self._links = np.zeros(self._mask.shape, np.int64)
        self._links[self._mask] = links
        self._senders, self._features = sender[self._links] * self._mask, graph.features
        self._stations = agents + len(graph.stations)

    def space(self, row: Box) -> Dict:
        """One agent's."""
        most = self._mask.shape[1]
        return Dict(
            {
                "row": row,
                "edges": observation_box(most, features=self._features),
                "senders": Box(0, self._stations - 1, (most,), np.int64),
                "mask": MultiBinary(most),
            }
        )

    def split(self, observation: dict[str, Any]) -> list[dict[str, Any]]:
        """The whole observation, as one for each agent."""
        edges = observation["edges"][self._links] * self._mask[..., None]
        parts = observation["agents"], edges, self._senders.copy(), self._mask.astype(np.int8)
        return [
            dict(zip(("row", "edges", "senders", "mask"), own, strict=True))
            for own in zip(*parts, strict=True)
        ]
