"""The metrics that tables show, with their headings, scales and digits."""

from typing import NamedTuple

import numpy as np

from feedergym.experiments.benchmark.estimates import Estimate
from feedergym.experiments.benchmark.table import Cell


class TableColumn(NamedTuple):
    """How a metric is shown. `better` is 1 if more is better, and -1 if less is."""

    metric: str
    heading: str
    scale: float = 1
    decimals: int | None = None
    better: int = -1

    def number(self, value: float, signed: bool = False) -> str:
        value *= self.scale
        decimals = self.decimals
        sign = "+" if signed and value else ""
        if decimals is None:  # Three significant digits.
            if 0 < abs(value) < 0.001:
                return f"{value:{sign}.1e}"
            decimals = int(np.clip(2 - np.floor(np.log10(abs(value))), 0, 4)) if value else 0
        if self in (WITHIN, COMPLIANCE) and 99.9 < value < 100:
            value = 99.9  # Only a perfect score reads as one.
        return f"{value:{sign}z,.{decimals}f}"

    def interval(self, estimate: Estimate | None, signed: bool = False) -> str:
        if estimate is None or estimate.episodes < 2:
            return ""
        return f"[{self.number(estimate.low, signed)}, {self.number(estimate.high, signed)}]"

    def text(self, estimate: Estimate | None, signed: bool = False) -> str:
        return "–" if estimate is None else self.number(estimate.mean, signed)

    def cell(self, estimate: Estimate | None) -> Cell:
        return Cell(self.text(estimate), self.interval(estimate))

    def difference_cell(self, estimate: Estimate | None) -> Cell:
        """A paired difference, with a verdict if it is significant."""
        cell = Cell(self.text(estimate, True), self.interval(estimate, True))
        if estimate is None or not estimate.significant:
            return cell
        return cell._replace(verdict="better" if estimate.mean * self.better > 0 else "worse")


WITHIN = TableColumn("controllable_ratio", "Within limits (%)", 100, 1, better=1)
VIOLATION = TableColumn("violation_pu_s", "Violation (pu s)")
CURTAILED = TableColumn("curtailed_fraction", "Curtailed (%)", 100, 1)
RETURN = TableColumn("return", "Return", better=1)
FAIRNESS = TableColumn("fairness", "Fairness", 1, 2, better=1)
GAP = TableColumn("oracle_gap", "Gap to oracle (points)", 100, 1)
COMPLIANCE = TableColumn("compliance_10min", "10-minute means within limits (%)", 100, 1, better=1)
UTILITY = (
    TableColumn("max_loading", "Worst loading (%)", 100, 0),
    TableColumn("time_overloaded_s", "Overloaded (min)", 1 / 60, 1),
    TableColumn("trips", "Trips", 1, 1),
    TableColumn("tap_operations", "Operations", 1, 0),
)
"""What a leaderboard of version 1 adds."""
