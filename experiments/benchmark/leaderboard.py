"""A benchmark's cells as tables: one row an episode, and means with bootstrap confidence intervals."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from feedergym.experiments.benchmark.schedule import Stress, read_cells, read_manifest
from feedergym.experiments.episodes.find_controller import REFERENCE
from feedergym.experiments.episodes.metrics import METRICS
from feedergym.experiments.episodes.utility_metrics import OPERATIONS_OF, UTILITY_METRICS
from feedergym.experiments.records import atomic_files
from feedergym.experiments.records.episode_record import Record

RESAMPLES = 5000
GAPS = {"oracle_gap": "oracle", "oracle_equal_gap": "oracle-equal"}
"""A controller's `curtailed_fraction` minus that of an oracle in the same episode."""
_HOLD_AFTER_DIVERGENCE = ("controllable_ratio", "compliance_10min", "return")


class Estimate(NamedTuple):
    """A mean over episodes, with its 95% confidence interval; that of a single episode has no width."""

    mean: float
    low: float
    high: float
    episodes: int


def bootstrap(values: Sequence[float]) -> Estimate | None:
    """The mean and its percentile-bootstrap interval. The same values always give the same interval."""
    if not len(values):
        return None
    sample = np.array(values, dtype=float)
    means = sample[np.random.default_rng(0).integers(len(sample), size=(RESAMPLES, len(sample)))].mean(axis=1)
    mean, (low, high) = float(sample.mean()), np.quantile(means, (0.025, 0.975)).tolist()
    return Estimate(mean, min(low, mean), max(high, mean), len(sample))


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


class Results:
    """Every cell in a benchmark's folder.

    Attributes:
        scenarios: Without the points of sweeps, which are in `stresses`.
        reference: What paired differences are taken from: by default ``coordinated``, or else the first.
    """

    def __init__(self, folder: Path, reference: str | None = None) -> None:
        manifest = read_manifest(folder)
        self.commands: list[str] = manifest["commands"]
        self._cells: dict[tuple[str, str], dict[int, Record]] = {}
        for record in sorted(read_cells(folder), key=lambda record: record.key[2]):
            self._cells.setdefault(record.key[:2], {})[record.key[2]] = record
        scenarios, self.controllers = (
            [name for name in dict.fromkeys([*manifest[kind], *present]) if name in present]
            for kind, present in (
                ("scenarios", [scenario for scenario, _ in self._cells]),
                ("controllers", [controller for _, controller in self._cells]),
            )
        )
        self.stresses = {s: Stress(*manifest["stresses"][s]) for s in scenarios if s in manifest["stresses"]}
        self.scenarios = [name for name in scenarios if name not in self.stresses]
        self.reference = reference or (REFERENCE if REFERENCE in self.controllers else self.controllers[0])

    def cells(self, scenario: str, controller: str) -> dict[int, Record]:
        """By seed, in order."""
        return self._cells.get((scenario, controller), {})

    def records(self, scenarios: Sequence[str] | None = None) -> list[Record]:
        """The cells of these scenarios; by default, all."""
        names = [*self.scenarios, *self.stresses] if scenarios is None else scenarios
        return [record for s in names for c in self.controllers for record in self.cells(s, c).values()]

    def values(self, scenario: str, controller: str, metric: str) -> dict[int, float]:
        """By seed. An episode cut short by a failed power flow counts only where that is charged for."""
        if metric in GAPS:
            return self._minus(scenario, controller, GAPS[metric], "curtailed_fraction")
        return {
            seed: value
            for seed, record in self.cells(scenario, controller).items()
            if record.metrics is not None
            and (value := record.metrics.get(metric)) is not None
            and (record.header["status"] == "ok" or metric in _HOLD_AFTER_DIVERGENCE)
        }

    def estimate(self, scenario: str, controller: str, metric: str) -> Estimate | None:
        return bootstrap(list(self.values(scenario, controller, metric).values()))

    def difference(self, scenario: str, controller: str, metric: str) -> Estimate | None:
        """The controller's value minus the reference's, episode by episode."""
        return bootstrap(list(self._minus(scenario, controller, self.reference, metric).values()))

    def failures(self, scenario: str, controller: str) -> int:
        return sum(record.header["status"] != "ok" for record in self.cells(scenario, controller).values())

    def episodes(self, scenario: str, controller: str) -> str:
        """How many, and how many of them failed."""
        failed = self.failures(scenario, controller)
        return f"{len(self.cells(scenario, controller))}{f' ({failed} failed)' if failed else ''}"

    def ranking(self, scenario: str) -> list[str]:
        """The scenario's controllers by mean return, those with a failed episode last."""

        def rank(controller: str) -> tuple[bool, float]:
            returns = list(self.values(scenario, controller, "return").values())
            return self.failures(scenario, controller) > 0, -float(np.mean(returns)) if returns else np.inf

        return sorted((c for c in self.controllers if self.cells(scenario, c)), key=rank)

    def columns(self, scenario: str) -> tuple[TableColumn, ...]:
        """The leaderboard's columns."""
        gap = (GAP,) if self.cells(scenario, GAPS[GAP.metric]) else ()
        added = UTILITY if self.on_version_1([scenario]) else ()
        return (WITHIN, VIOLATION, CURTAILED, *gap, FAIRNESS, *added, RETURN)

    def on_version_1(self, scenarios: Sequence[str] | None = None) -> bool:
        """Whether any episode of these scenarios has the metrics of version 1."""
        return any("max_loading" in (record.metrics or {}) for record in self.records(scenarios))

    def device_metrics(self, scenarios: Sequence[str]) -> list[str]:
        """The metrics that count the operations of one regulator or bank in these scenarios."""
        keys = dict.fromkeys(key for record in self.records(scenarios) for key in record.metrics or {})
        return [key for key in keys if key.startswith(OPERATIONS_OF)]

    def caveat(self, scenario: str) -> str:
        """What a reader of the scenario's leaderboard must know, if anything."""
        ranked, notes = self.ranking(scenario), []
        if len({tuple(self.cells(scenario, controller)) for controller in ranked}) > 1:
            notes.append(
                "The controllers ran on different sets of seeds: compare their paired differences only."
            )
        statuses = {record.header["status"] for record in self.records([scenario])}
        if "error" in statuses:
            notes.append("An episode that ended in an error is in no mean.")
        if "diverged" in statuses:
            notes.append(
                "A failed power flow counts against the time within limits and the return; the other "
                "columns leave that episode out."
            )
        for oracle in GAPS.values():
            if steps := sum(self.values(scenario, oracle, "infeasible_steps").values()):
                total = sum(self.values(scenario, oracle, "steps").values())
                notes.append(f"{oracle} found no feasible point on {steps:,.0f} of {total:,.0f} steps.")
        return " ".join(notes)

    def csv(self, scenarios: Sequence[str]) -> str:
        """A row for each episode of these scenarios."""
        gaps = [gap for gap, oracle in GAPS.items() if oracle in self.controllers]
        added = [*UTILITY_METRICS, *self.device_metrics(scenarios)] if self.on_version_1(scenarios) else []
        metrics = [*METRICS, *added, *(["infeasible_steps"] if gaps else [])]
        swept = any(name in self.stresses for name in scenarios)
        rows = []
        for record in self.records(scenarios):
            scenario, controller, seed = record.key
            rows.append([
                *(self.stresses[scenario] if swept else [scenario]), controller, seed,
                *((record.metrics or {}).get(metric) for metric in metrics),
                *(self.values(scenario, controller, gap).get(seed) for gap in gaps),
                record.header["status"], " ".join((record.header["failure"] or "").split()),
            ])  # fmt: skip
        where = ["scenario", "stress", "level"] if swept else ["scenario"]
        return atomic_files.csv_text(
            [*where, "controller", "seed", *metrics, *gaps, "status", "failure"], rows
        )

    def markdown(self) -> str:
        """The leaderboard of each scenario."""
        lines = ["Means over episodes with 95% bootstrap confidence intervals, in order of return."]
        for scenario in self.scenarios:
            columns = self.columns(scenario)
            lines += ["", f"### {_literal(scenario)}", ""]
            rows = [["Controller", *(column.heading for column in columns), "Episodes"]]
            rows.append(["---", *["---:"] * (len(columns) + 1)])
            for controller in self.ranking(scenario):
                estimates = [
                    (column, self.estimate(scenario, controller, column.metric)) for column in columns
                ]
                texts = [
                    f"{column.text(value)} {column.interval(value)}".strip() for column, value in estimates
                ]
                rows.append([_literal(controller), *texts, self.episodes(scenario, controller)])
            lines += [f"| {' | '.join(row)} |" for row in rows]
            lines += ["", caveat] if (caveat := self.caveat(scenario)) else []
        return "\n".join(lines) + "\n"

    def _minus(self, scenario: str, controller: str, other: str, metric: str) -> dict[int, float]:
        own, others = self.values(scenario, controller, metric), self.values(scenario, other, metric)
        return {seed: value - others[seed] for seed, value in own.items() if seed in others}


def _literal(name: str) -> str:
    """A name that Markdown shows as it is."""
    return re.sub(r"[\\`*_\[\]<>|&$~#!]", lambda match: f"&#{ord(match[0])};", " ".join(name.split()))
