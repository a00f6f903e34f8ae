"""L D L^T factors of a sparse complex symmetric matrix, and chosen entries of its inverse.

SciPy's factors solve systems but give no entry of the inverse short of a solve for each column. Takahashi's
recurrence gives all those on the factors' pattern at about the cost of factoring.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from feedergym.envs.arrays import Complexes, Ints
from feedergym.envs.compiled.kernels import allocating_kernel


class SymmetricFactors:
    """Factors `matrix` without pivoting. `inverse_at` serves the entries where it or `wanted` is not zero."""

    def __init__(self, matrix: csr_array, wanted: csr_array) -> None:
        self._size = size = matrix.shape[0]
        # The graph's Laplacian has the same fill as the matrix, and none of it cancels to zero.
        graph = ((abs(matrix) + abs(wanted)) > 0).astype(float)
        laplacian = diags_array(graph.sum(axis=1) + 1e-9) - graph
        symbolic = splu(
            laplacian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True}
        )
        pattern = symbolic.L
        pattern.sort_indices()
        self._position = symbolic.perm_c.astype(np.int64)
        self._starts, self._rows = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        self._keys = np.repeat(np.arange(size), np.diff(self._starts)) * size + self._rows

        entries = matrix.tocoo()
        lower = (entries.row >= entries.col) & (entries.data != 0)
        self._values = np.zeros(len(self._rows), dtype=complex)
        self._values[self._slots(entries.row[lower], entries.col[lower])] = entries.data[lower]
        _factor(self._starts, self._rows, self._values)

    def solve(self, right: Complexes) -> Complexes:
        """The x for which ``matrix @ x == right``."""
        x = np.empty(self._size, dtype=complex)
        x[self._position] = right
        _sweep(self._starts, self._rows, self._values, x)
        return x[self._position]

    def inverse_at(self, rows: Ints, columns: Ints) -> Complexes:
        """These entries of the inverse."""
        return self._inverse[self._slots(rows, columns)]

    @cached_property
    def _inverse(self) -> Complexes:
        inverse = np.zeros_like(self._values)
        _invert(self._starts, self._rows, self._values, inverse)
        return inverse

    def _slots(self, rows: Ints, columns: Ints) -> Ints:
        a, b = self._position[rows], self._position[columns]
        keys = np.minimum(a, b) * self._size + np.maximum(a, b)
        slots = np.searchsorted(self._keys, keys)
        if (self._keys[slots] != keys).any():
            raise IndexError("An entry lies outside the pattern of the factors.")
        return slots


# Each column holds its diagonal first, then its other rows in rising order. For rows i <= k of one column,
# column i has a row k too, which the kernels find by walking down it.


@allocating_kernel
def _factor(starts: Ints, rows: Ints, values: Complexes) -> None:
    """Overwrite the lower triangle with L, and the diagonal with 1 / D."""
    for column in range(len(starts) - 1):
        first, stop = starts[column], starts[column + 1]
        values[first] = 1 / values[first]
        for a in range(first + 1, stop):
            multiplier = values[a] * values[first]
            slot = starts[rows[a]]
            for b in range(a, stop):
                while rows[slot] < rows[b]:
                    slot += 1
                values[slot] -= multiplier * values[b]
            values[a] = multiplier


@allocating_kernel
def _sweep(starts: Ints, rows: Ints, values: Complexes, x: Complexes) -> None:
    for column in range(len(x)):
        for a in range(starts[column] + 1, starts[column + 1]):
            x[rows[a]] -= values[a] * x[column]
    for column in range(len(x) - 1, -1, -1):
        x[column] *= values[starts[column]]
        for a in range(starts[column] + 1, starts[column + 1]):
            x[column] -= values[a] * x[rows[a]]


@allocating_kernel
def _invert(starts: Ints, rows: Ints, values: Complexes, inverse: Complexes) -> None:
    """Z = D^-1 L^-1 + (I - L^T) Z, from the last column to the first."""
    for column in range(len(starts) - 2, -1, -1):
        first, stop = starts[column], starts[column + 1]
        for a in range(first + 1, stop):
            slot = starts[rows[a]]
            inverse[a] -= inverse[slot] * values[a]
            for b in range(a + 1, stop):
                while rows[slot] < rows[b]:
                    slot += 1
                inverse[a] -= inverse[slot] * values[b]
                inverse[b] -= inverse[slot] * values[a]
        inverse[first] = values[first]
        for a in range(first + 1, stop):
            inverse[first] -= values[a] * inverse[a]
