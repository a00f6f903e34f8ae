"""A linear program that is built up in pieces, and solved by HiGHS."""

from typing import Any

import highspy
import numpy as np

from feedergym.envs.arrays import Floats, Ints

_SCALE = 1e3
"""Costs are scaled by this, which puts HiGHS's tolerances well below what matters."""
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "parallel": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
}


class Program:
    """Minimises a cost. After more rows are added, a solve goes on from the last one's basis."""

    def __init__(self) -> None:
        self._highs: Any = highspy.Highs()  # Its type stubs lack some of its methods.
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)

    def clear(self) -> None:
        """Begin another program."""
        self._highs.clearModel()

    def variables(self, cost: Floats, lower: Floats | float = 0.0, upper: Floats | float = np.inf) -> Ints:
        """Add one for each cost, and return their numbers."""
        first, zeros = self._highs.getNumCol(), np.zeros(len(cost))
        self._highs.addCols(len(cost), _SCALE * cost, zeros + lower, zeros + upper, 0, [], [], [])
        return np.arange(first, first + len(cost))

    def make_whole(self, variables: Ints) -> None:
        """Allow these only whole numbers."""
        self._highs.changeColsIntegrality(
            len(variables), variables.astype(np.int32), np.ones(len(variables), np.uint8)
        )

    def rows(self, variables: Ints, factors: Floats, upper: Floats, lower: Floats | float = -np.inf) -> Ints:
        """Bound sums of variables times factors, both (rows, terms), and return the rows' numbers."""
        first = self._highs.getNumRow()
        if len(upper):
            factors = factors if factors.ndim == 2 else np.broadcast_to(factors, variables.shape)
            kept = abs(factors) > 1e-8
            lengths = kept.sum(axis=1)
            starts = (lengths.cumsum() - lengths).astype(np.int32)
            entries = int(lengths.sum()), starts, variables[kept].astype(np.int32), factors[kept]
            self._highs.addRows(len(upper), np.zeros(len(upper)) + lower, upper, *entries)
        return np.arange(first, first + len(upper))

    def distances(self, variables: Ints, others: Ints, cost: Floats) -> None:
        """Charge for how far each variable is from another."""
        up, down = self.variables(np.r_[cost, cost]).reshape(2, -1)
        terms = np.column_stack([variables, others, up, down])
        self.rows(terms, np.array([1.0, -1.0, -1.0, 1.0]), np.zeros(len(cost)), 0)

    def constants(self, values: Floats) -> Ints:
        """Variables that are held at these values."""
        return self.variables(np.zeros(len(values)), values, values)

    def solve(self) -> Floats | None:
        """The variables' values. None if HiGHS fails, also from a fresh start."""
        for _ in range(2):
            self._highs.run()
            if self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return np.array(self._highs.getSolution().col_value)
            self._highs.clearSolver()
        return None

    def duals(self, rows: Ints) -> Floats:
        """How the last solve's cost would change with these rows' bounds."""
        return np.array(self._highs.getSolution().row_dual)[rows] / _SCALE
