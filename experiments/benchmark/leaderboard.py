"""A benchmark's cells as tables: one row an episode, and means with bootstrap confidence intervals."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from feedergym.experiments.benchmark.columns import (
    CURTAILED,
    FAIRNESS,
    GAP,
    RETURN,
    UTILITY,
    VIOLATION,
    WITHIN,
    TableColumn,
)
from feedergym.experiments.benchmark.estimates import Estimate, bootstrap
from feedergym.experiments.benchmark.privilege import privilege_of
from feedergym.experiments.benchmark.schedule import Stress, empty_manifest, read_cells, read_manifest
from feedergym.experiments.benchmark.table import Cell, Row, Table, markdown
from feedergym.experiments.episodes.find_controller import REFERENCE
from feedergym.experiments.episodes.metrics import METRICS
from feedergym.experiments.episodes.utility_metrics import OPERATIONS_OF, UTILITY_METRICS
from feedergym.experiments.records import atomic_files
from feedergym.experiments.records.episode_record import Record

GAPS = {"oracle_gap": "oracle", "oracle_equal_gap": "oracle-equal"}
"""A controller's `curtailed_fraction` minus that of an oracle in the same episode."""
TIE = 1e-5
"""A value this near to a published one, relatively or absolutely, equals it: two engines differ so much."""
_HOLD_AFTER_DIVERGENCE = ("controllable_ratio", "compliance_10min", "return")


class Results:
    """Every cell in a benchmark's folder, and any published episodes beside them.

    Args:
        published: Records without a trajectory. A cell of the same controller and seed takes one's place.
        stresses: Points of sweeps that the folder does not name.

    Attributes:
        scenarios: Without the points of sweeps, which are in `stresses`.
        reference: What paired differences are taken from: by default ``coordinated``, or else the first.
        challengers: The folder's controllers that are compared with every published one.
        privileges: What each controller knows, or knew in training, that no agent can.
    """

    def __init__(
        self,
        folder: Path | None,
        reference: str | None = None,
        published: Sequence[Record] = (),
        stresses: Mapping[str, Stress] | None = None,
    ) -> None:
        manifest, own = (read_manifest(folder), read_cells(folder)) if folder else (empty_manifest(), [])
        self.commands: list[str] = manifest["commands"]
        records = {record.key: record for record in (*published, *own)}
        self._published = {record.key for record in published} - {record.key for record in own}
        self._cells: dict[tuple[str, str], dict[int, Record]] = {}
        for (scenario, controller, seed), record in sorted(records.items(), key=lambda item: item[0][2]):
            self._cells.setdefault((scenario, controller), {})[seed] = record
        scenarios, self.controllers = (
            [name for name in dict.fromkeys([*manifest[kind], *present]) if name in present]
            for kind, present in (
                ("scenarios", dict.fromkeys(scenario for scenario, _, _ in records)),
                ("controllers", dict.fromkeys(controller for _, controller, _ in records)),
            )
        )
        points = {**manifest["stresses"], **(stresses or {})}
        self.stresses = {name: Stress(*points[name]) for name in scenarios if name in points}
        self.scenarios = [name for name in scenarios if name not in self.stresses]
        self.reference = reference or (REFERENCE if REFERENCE in self.controllers else self.controllers[0])
        ran, shipped = ({record.key[1]: record for record in group} for group in (own, published))
        self.challengers = [c for c in self.controllers if shipped and c in (ran.keys() - shipped or ran)]
        self.privileges = {name: privilege_of(record) for name, record in (shipped | ran).items()}

    def is_published(self, record: Record) -> bool:
        return record.key in self._published

    def own_records(self, scenarios: Sequence[str] | None = None) -> list[Record]:
        """Those of `records` that are in the folder."""
        return [record for record in self.records(scenarios) if not self.is_published(record)]

    def cells(self, scenario: str, controller: str) -> dict[int, Record]:
        """By seed, in order."""
        return self._cells.get((scenario, controller), {})

    def records(self, scenarios: Sequence[str] | None = None) -> list[Record]:
        """The cells of these scenarios; by default, all."""
        names = [*self.scenarios, *self.stresses] if scenarios is None else scenarios
        return [record for s in names for c in self.controllers for record in self.cells(s, c).values()]

    def sweep(self, scenario: str) -> dict[str, Stress]:
        """The points of the scenario's sweeps, by name."""
        return {name: point for name, point in self.stresses.items() if point.base == scenario}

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

    def difference(
        self, scenario: str, controller: str, metric: str, other: str | None = None
    ) -> Estimate | None:
        """The controller's value minus the other's, by default the reference's, episode by episode."""
        return bootstrap(list(self._minus(scenario, controller, other or self.reference, metric).values()))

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
                *([int(self.is_published(record))] if self._published else []),
            ])  # fmt: skip
        where = ["scenario", "stress", "level"] if swept else ["scenario"]
        headings = [*where, "controller", "seed", *metrics, *gaps, "status", "failure"]
        return atomic_files.csv_text(headings + ["published"] * bool(self._published), rows)

    def row(self, controller: str, cells: Sequence[Cell]) -> Row:
        """A controller's row in a table. The challengers stand out, or else the reference."""
        emphasised = controller in (self.challengers or [self.reference])
        return Row(controller, cells, self.privileges[controller], emphasised)

    def leaderboard(self, scenario: str) -> Table:
        columns, rows = self.columns(scenario), []
        for name in self.ranking(scenario):
            cells = [column.cell(self.estimate(scenario, name, column.metric)) for column in columns]
            rows.append(self.row(name, [*cells, Cell(self.episodes(scenario, name))]))
        headings = ["Controller", *(column.heading for column in columns), "Episodes"]
        caption = "Means with 95% confidence intervals, in order of return."
        return Table(scenario, headings, rows, caption, self.caveat(scenario))

    def markdown(self) -> str:
        """The leaderboard of each scenario."""
        return markdown([self.leaderboard(scenario) for scenario in self.scenarios])

    def _minus(self, scenario: str, controller: str, other: str, metric: str) -> dict[int, float]:
        own, others = self.values(scenario, controller, metric), self.values(scenario, other, metric)

        def minus(seed: int) -> float:
            published = self._published & {(scenario, controller, seed), (scenario, other, seed)}
            tied = published and math.isclose(own[seed], others[seed], rel_tol=TIE, abs_tol=TIE)
            return 0.0 if tied else own[seed] - others[seed]

        return {seed: minus(seed) for seed in own if seed in others}
