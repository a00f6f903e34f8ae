"""Tables of paired differences: one controller's value minus another's, episode by episode."""

from collections.abc import Iterator

from feedergym.experiments.benchmark.columns import FAIRNESS, GAP, RETURN, TableColumn
from feedergym.experiments.benchmark.estimates import FEWEST_EPISODES, Estimate
from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.benchmark.schedule import Stress
from feedergym.experiments.benchmark.table import Cell, Row, Table
from feedergym.experiments.records import atomic_files

_CAPTION = "Mean differences in the same episodes, with 95% confidence intervals."
_MARKS = "Where the interval excludes zero, ✓ is better and ✗ is worse."
_TOO_FEW = f"No difference is marked as significant on fewer than {FEWEST_EPISODES} episodes."


def paired_tables(results: Results, scenario: str) -> list[Table]:
    """Each challenger against all others, also in any sweep, and then all against the reference."""
    return [*of_challengers(results, scenario), *_from_reference(results, scenario)]


def of_challengers(results: Results, scenario: str) -> Iterator[Table]:
    """For each challenger, a row for every other controller."""
    ranked, points = results.ranking(scenario), results.sweep(scenario)
    for name in (name for name in results.challengers if name in ranked and len(ranked) > 1):
        pairs = {other: (name, other) for other in ranked if other != name}
        yield _table(results, scenario, f"{name} minus each of the others on {scenario}", "Minus", pairs)
        found = {o: [results.difference(point, name, RETURN.metric, o) for point in points] for o in pairs}
        if swept := {other: estimates for other, estimates in found.items() if any(estimates)}:
            yield Table(
                f"The return of {name} minus that of the others, under delay and loss on {scenario}",
                ["Minus", *map(point_heading, points.values())],
                [_row(results, o, list(map(RETURN.difference_cell, each))) for o, each in swept.items()],
                _caption([estimate for each in swept.values() for estimate in each]),
            )


def point_heading(point: Stress) -> str:
    return f"{point.level:g} times the delays" if point.kind == "delay" else f"{point.level:.0%} loss"


def differences_csv(results: Results) -> str:
    """A row for each metric of each pair that the tables have, in every scenario and point of a sweep."""
    rows = []
    for scenario in (*results.scenarios, *results.stresses):
        ranked = results.ranking(scenario)
        pairs = [(name, other) for name in results.challengers for other in ranked]
        pairs += [(name, results.reference) for name in ranked]
        for name, other in dict.fromkeys(pair for pair in pairs if pair[0] != pair[1]):
            for column in _columns(results, scenario):
                if found := results.difference(scenario, name, column.metric, other):
                    rows.append([scenario, name, other, column.metric, *found, int(found.significant)])
    headings = ["scenario", "controller", "minus", "metric", *Estimate._fields, "significant"]
    return atomic_files.csv_text(headings, rows)


def _from_reference(results: Results, scenario: str) -> Iterator[Table]:
    ranked, reference = results.ranking(scenario), results.reference
    if reference in ranked and len(ranked) > 1:
        pairs = {name: (name, reference) for name in ranked if name != reference}
        yield _table(
            results, scenario, f"Paired differences from {reference} on {scenario}", "Controller", pairs
        )


def _table(
    results: Results, scenario: str, title: str, corner: str, pairs: dict[str, tuple[str, str]]
) -> Table:
    """A row for each name in `pairs`, with the first of its pair minus the second."""
    columns, rows, returns = _columns(results, scenario), [], []
    for label, (name, other) in pairs.items():
        found = {column: results.difference(scenario, name, column.metric, other) for column in columns}
        returns.append(paired := found[RETURN])
        cells = [column.difference_cell(estimate) for column, estimate in found.items()]
        rows.append(_row(results, label, [*cells, Cell(str(paired.episodes if paired else 0))]))
    headings = [corner, *(column.heading.replace("%", "points") for column in columns), "Episodes"]
    return Table(title, headings, rows, _caption(returns))


def _row(results: Results, name: str, cells: list[Cell]) -> Row:
    return results.row(name, cells)._replace(emphasised=False)


def _columns(results: Results, scenario: str) -> list[TableColumn]:
    return [column for column in results.columns(scenario) if column not in (GAP, FAIRNESS)]


def _caption(estimates: list[Estimate | None]) -> str:
    enough = [estimate is not None and estimate.episodes >= FEWEST_EPISODES for estimate in estimates]
    return " ".join([_CAPTION, *[_MARKS] * any(enough), *[_TOO_FEW] * (not all(enough))])
