"""Sparse LU factors of the nodal equations, laid out as sweeps that a kernel replays.

Vertex ``n`` of a matrix over ``n`` nodes is held at 1 V, so that its column carries the sources' currents.
"""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Complexes, Indices, Ints, Mask, indices
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.grid.engines.batched.trailing import Pattern

_SPARE_FILL = 1  # Removing a node from the iteration is worth this many new branches.
_MAX_DEGREE = 16
_WINDOW = 512  # Steps change places only among so many, whose slots stay in the cache.


class Sweeps(NamedTuple):
    """Steps ``x[target[s]] = sum(factor[e] * x[source[e]] for e in range(start[s], start[s + 1]))``.

    The first `forward` steps add to their target instead. The first `iterated` steps turn the currents
    injected at the first `kept` slots into their voltages. The others recover the voltages of the
    remaining nodes, which have no injection.
    """

    target: Indices
    start: Indices
    source: Indices
    forward: int
    iterated: int
    kept: int


def _eliminate(
    rows: Ints, columns: Ints, injects: Mask, trails: Mask
) -> tuple[list[int], list[set[int]], int]:
    """Minimum-degree order, starting with those nodes without injections that leave the graph as sparse,
    and ending with those that trail.

    Returns the order, each node's neighbours when its turn came, and how many went in the first stage.
    """
    nodes = len(injects)
    neighbours: list[set[int]] = [set() for _ in range(nodes + 1)]
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        if row != column:
            neighbours[row].add(column)
            neighbours[column].add(row)
    order: list[int] = []

    def adds_fill(around: set[int]) -> bool:
        if len(around) > _MAX_DEGREE:
            return True
        return sum(len(around - neighbours[other]) - 1 for other in around) > 2 * (len(around) + _SPARE_FILL)

    def stage(candidates: set[int], sparing: bool) -> None:
        queue = [(len(neighbours[node]), -node) for node in candidates]
        heapq.heapify(queue)
        while queue:
            degree, node = heapq.heappop(queue)
            node = -node
            around = neighbours[node]
            if node not in candidates or degree != len(around) or (sparing and adds_fill(around)):
                continue
            candidates.remove(node)
            order.append(node)
            for other in around:
                neighbours[other] |= around
                neighbours[other] -= {node, other}
                if other in candidates:
                    heapq.heappush(queue, (len(neighbours[other]), -other))

    stage(set(np.flatnonzero(~injects & ~trails).tolist()), sparing=True)
    removed = len(order)
    stage(set(np.flatnonzero(~trails).tolist()).difference(order), sparing=False)
    stage(set(range(nodes)).difference(order), sparing=False)
    return order, neighbours, removed


@kernel
def _factorise(start: Ints, later: Ints, pivots: int, values: Complexes) -> None:
    """Overwrite the first pivots' diagonal D, upper U and lower L with ``1/D``, ``-U/D`` and ``-L/D``."""
    nodes = len(start) - 1
    upper, lower = nodes, nodes + len(later)
    for pivot in range(pivots):
        diagonal = values[pivot]
        values[pivot] = inverse = diagonal.conjugate() * (1.0 / (diagonal.real**2 + diagonal.imag**2))
        for edge in range(start[pivot], start[pivot + 1]):
            values[lower + edge] *= -inverse
        for edge in range(start[pivot], start[pivot + 1]):
            node, shared = later[edge], start[later[edge]]
            if node < nodes:
                values[node] += values[lower + edge] * values[upper + edge]
            for other in range(edge + 1, start[pivot + 1]):
                while later[shared] != later[other]:
                    shared += 1
                values[upper + shared] += values[lower + edge] * values[upper + other]
                values[lower + shared] += values[lower + other] * values[upper + edge]
            values[upper + edge] *= -inverse


@kernel
def _level(
    target: Ints, start: Ints, source: Ints, first: int, last: int, by_slot: Ints, level: Ints
) -> None:
    """For each of these steps, the longest chain of earlier ones among them that it has to wait for."""
    for step in range(first, last):
        for entry in range(start[step], start[step + 1]):
            level[step] = max(level[step], by_slot[source[entry]])
        by_slot[target[step]] = level[step] + 1


class Elimination:
    """The order and the sweeps for all matrices with entries at (`rows`, `columns`).

    Attributes:
        slot: (nodes + 2,) Where the sweeps keep each node, then the 1 V vertex, then ground.
        pattern: Of the block of the nodes that trail. It is solved after the forward sweep.
    """

    def __init__(self, rows: Ints, columns: Ints, injects: Mask, trails: Mask) -> None:
        nodes = len(injects)
        order, neighbours, removed = _eliminate(rows, columns, injects, trails)
        self._fixed = nodes - int(trails.sum())
        rank = np.argsort([*order, nodes])
        degrees = [len(neighbours[node]) for node in order]
        earlier = np.repeat(np.arange(nodes), degrees)
        keys = np.sort(earlier * (nodes + 1) + rank[[other for node in order for other in neighbours[node]]])
        self._start, self._later = np.cumsum([0, *degrees]), keys % (nodes + 1)

        row, column = rank[rows], rank[columns]
        edge = np.searchsorted(keys, np.minimum(row, column) * (nodes + 1) + np.maximum(row, column))
        self._entry = np.where(row == column, row, nodes + edge + len(keys) * (row > column))

        slot = np.r_[(np.arange(nodes) - removed) % nodes, nodes]
        self.slot: Ints = np.r_[slot[rank], nodes + 1]
        self.sweeps, self._replayed = self._lay_out(earlier, slot, removed)
        self.pattern, self._trailing = self._trailing_block(keys, slot)

    def _lay_out(self, earlier: Ints, slot: Ints, removed: int) -> tuple[Sweeps, Ints]:
        """Forward substitution over the kept nodes, then backward substitution over all."""
        nodes, edges, shared = len(slot) - 1, len(earlier), self._start[self._fixed]
        earlier, later = earlier[:shared], self._later[:shared]
        forward = np.flatnonzero((earlier >= removed) & (later < nodes))
        kept = np.arange(removed, self._fixed)
        # Steps are numbered by rank on the way up, and from `2 * nodes` downwards on the way back.
        step = np.r_[later[forward], 2 * nodes - kept, 2 * nodes - earlier]
        source = np.r_[earlier[forward], kept, later]
        entry = np.r_[nodes + edges + forward, kept, nodes + np.arange(shared)]
        by_step = np.argsort(step, kind="stable")
        steps, start = np.unique(step[by_step], return_index=True)
        target, start = slot[np.minimum(steps, 2 * nodes - steps)], np.r_[start, len(step)]
        source, entry, count = slot[source[by_step]], entry[by_step], np.diff(start)
        stages = 0, int(np.sum(steps < nodes)), int(np.sum(steps <= 2 * nodes - removed)), len(steps)

        # Steps that do not wait for each other go side by side, where the processor overlaps them.
        level = np.zeros(len(steps), np.int64)
        for first, last in pairwise(stages):
            _level(target, start, source, first, last, np.zeros(nodes + 1, np.int64), level)
        order = np.lexsort(
            (count, level, np.arange(len(steps)) // _WINDOW, np.repeat(range(3), np.diff(stages)))
        )
        moved = np.argsort(np.repeat(np.argsort(order), count), kind="stable")
        start = np.r_[0, count[order].cumsum()]
        sweeps = Sweeps(
            indices(target[order]), indices(start), indices(source[moved]), *stages[1:3], nodes - removed
        )
        return sweeps, entry[moved]

    def _trailing_block(self, keys: Ints, slot: Ints) -> tuple[Pattern, Ints]:
        """The block's pattern, and the places of its entries among all."""
        nodes, fixed, first = len(slot) - 1, self._fixed, int(self._start[self._fixed])
        start, later = self._start[fixed:] - first, self._later[first:].tolist()
        upper, lower = nodes - fixed, nodes - fixed + len(later)
        edge_of = {key: edge for edge, key in enumerate(keys[first:].tolist())}

        def entry(row: int, column: int) -> int:
            if row == column:
                return row - fixed
            return (upper if row < column else lower) + edge_of[
                min(row, column) * (nodes + 1) + max(row, column)
            ]

        updates = [
            [
                (entry(later[a], later[b]), lower + a, upper + b)
                for a in edges
                if later[a] < nodes
                for b in edges
            ]
            for edges in map(range, start[:-1], start[1:])
        ]
        pattern = Pattern(
            int(slot[fixed]),
            indices(start),
            indices(slot[self._later[first:]]),
            indices(np.cumsum([0, *map(len, updates)])),
            indices(np.array([update for each in updates for update in each], np.int64).reshape(-1, 3)),
        )
        edges = nodes + np.arange(first, len(keys))
        return pattern, np.r_[np.arange(fixed, nodes), edges, edges + len(keys)]

    def trailing_entries(self, places: slice) -> Ints:
        """Where some of the matrix's entries, each between two nodes that trail, are in that block."""
        return np.searchsorted(self._trailing, self._entry[places])

    def factorise(self, entries: Complexes) -> tuple[Complexes, Complexes]:
        """For the matrix with these entries: the sweeps' factors, and what is left of the trailing block.

        They are not finite if the matrix is singular.
        """
        values = np.zeros(len(self._start) - 1 + 2 * len(self._later), complex)
        np.add.at(values, self._entry, entries)
        _factorise(self._start, self._later, self._fixed, values)
        return values[self._replayed], values[self._trailing]
