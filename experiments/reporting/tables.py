"""The tables of means that a benchmark's report has besides its leaderboards."""

from collections.abc import Iterator

from feedergym.experiments.benchmark.columns import COMPLIANCE, CURTAILED, RETURN, WITHIN, TableColumn
from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.benchmark.table import Cell, Row, Table
from feedergym.experiments.episodes.metrics import METRICS
from feedergym.experiments.episodes.utility_metrics import OPERATIONS_OF, UTILITY_METRICS
from feedergym.experiments.reporting.differences import point_heading

_FURTHER = (
    TableColumn("worst_v_min", "Lowest (pu)", 1, 3),
    TableColumn("worst_v_max", "Highest (pu)", 1, 3),
    TableColumn("settling_time_s", "Settling (s)"),
    TableColumn("losses_kwh", "Losses (kWh)"),
    TableColumn("reactive_kvarh", "Reactive (kvarh)"),
    TableColumn("tap_operations", "Tap operations", 1, 1),
    TableColumn("messages", "Messages", 1, 0),
    TableColumn("inference_error_pu", "Inference error (pu)", 1, 4),
)
_FURTHER_UTILITY = (
    COMPLIANCE,
    TableColumn("max_unenforced_loading", "Worst loading, not enforced (%)", 100, 0),
    TableColumn("max_unbalance", "Worst unbalance (%)", 100, 2),
    TableColumn("battery_throughput_kwh", "Battery throughput (kWh)"),
    TableColumn("regulator_operations", "Tap steps", 1, 1),
    TableColumn("capacitor_operations", "Capacitor switchings", 1, 1),
    TableColumn("max_device_operations", "Operations of the busiest device", 1, 1),
)


def overview(results: Results) -> Iterator[tuple[Row, list[float]]]:
    """Each controller's row with a cell for each scenario, and its shares of time within limits."""
    for name in results.controllers:
        cells, shares = [], []
        for scenario in results.scenarios:
            within, curtailed = (results.estimate(scenario, name, c.metric) for c in (WITHIN, CURTAILED))
            detail = f"{CURTAILED.text(curtailed)}% curtailed" if curtailed else ""
            failed = results.failures(scenario, name)
            cells.append(Cell(WITHIN.text(within), f"{failed} failed" if failed else detail))
            shares.append(within.mean if within else 0.0)
        yield results.row(name, cells), shares


def further(results: Results, scenario: str) -> Iterator[Table]:
    """The metrics that the leaderboard leaves out."""
    devices = results.device_metrics([scenario])
    groups = {
        "Further metrics": _FURTHER,
        "Quality of supply and use of equipment": _FURTHER_UTILITY * results.on_version_1([scenario]),
        "Operations of each device": [
            TableColumn(key, key.removeprefix(OPERATIONS_OF), 1, 1) for key in devices
        ],
    }
    for title, columns in groups.items():
        if columns:
            rows = [
                results.row(name, [_further_cell(results, scenario, name, column) for column in columns])
                for name in results.ranking(scenario)
            ]
            yield Table(title, ["Controller", *(column.heading for column in columns)], rows)


def sweep(results: Results, scenario: str) -> Iterator[Table]:
    """The return at each point of the scenario's sweeps, if there are any."""
    points = results.sweep(scenario)
    rows = [
        results.row(name, [RETURN.cell(results.estimate(point, name, RETURN.metric)) for point in points])
        for name in dict.fromkeys([*results.ranking(scenario), *results.controllers])
        if any(results.cells(point, name) for point in points)
    ]
    if rows:
        failed = sum(record.header["status"] != "ok" for record in results.records(list(points)))
        yield Table(
            f"Delay and loss on {scenario}",
            ["Controller", *map(point_heading, points.values())],
            rows,
            "Mean returns with 95% confidence intervals, in order of the return with healthy links.",
            f"{failed} of these episodes failed." if failed else "",
        )


def definitions(results: Results) -> Table:
    """What each metric means."""
    metrics = METRICS | (UTILITY_METRICS if results.on_version_1() else {})
    rows = [Row(key, [Cell(text) for text in metric]) for key, metric in metrics.items()]
    return Table("The metrics of results.csv", ["Metric", "Unit", "Definition"], rows)


def _further_cell(results: Results, scenario: str, controller: str, column: TableColumn) -> Cell:
    estimate = results.estimate(scenario, controller, column.metric)
    episodes = len(results.cells(scenario, controller))
    if estimate is not None and estimate.episodes < episodes:
        return Cell(column.text(estimate), f"in {estimate.episodes} of {episodes}")
    return column.cell(estimate)
