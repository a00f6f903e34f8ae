"""A benchmark's results in the terminal."""

import textwrap
from collections.abc import Sequence

from feedergym.experiments.benchmark.columns import RETURN, UTILITY
from feedergym.experiments.benchmark.estimates import FEWEST_EPISODES
from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.benchmark.score import SCORE, Scores
from feedergym.experiments.benchmark.table import Cell, Table, footnotes
from feedergym.experiments.reporting.differences import of_challengers
from feedergym.experiments.terminal import say, show_table

_NARROW = 9
_APART = {column.heading.partition(" (")[0] for column in UTILITY}
"""Version 1's columns get a table of their own, since all together are wider than a terminal."""


def show_results(results: Results) -> None:
    """Print the leaderboards, the challengers' differences and, if there is more to sum up, the score."""
    leaderboards = [results.leaderboard(scenario) for scenario in results.scenarios]
    for table in leaderboards:
        _show(table, table.title)
        for paired in of_challengers(results, table.title):
            say(paired.title)
            _show(paired, paired.headings[0], RETURN.heading)
    if results.challengers:
        say(f"* marks a difference whose 95% interval excludes zero, on {FEWEST_EPISODES} episodes or more.")
    if results.challengers or len(results.scenarios) > 1:
        scores = Scores(results)
        if (table := scores.table()).rows:
            _show(table, "All scenarios", SCORE.heading)
            say(
                f"The score is an interquartile mean of returns, where no control is 0 and {scores.top} is 1."
            )
    for footnote in footnotes(leaderboards):
        say(footnote)


def _show(table: Table, corner: str, with_interval: str = "") -> None:
    """In 80 columns, which leaves room for the intervals of only the one headed `with_interval`."""
    headings, counts = table.headings[1:], {row.cells[-1].figure for row in table.rows}
    if headings[-1] == "Episodes" and len(counts) == 1 and (count := counts.pop()).isdigit():
        headings, corner = headings[:-1], f"{corner}\n({count} episode{'s' * (count != '1')})"
    apart = [k for k, heading in enumerate(headings) if heading.partition(" (")[0] in _APART]
    for part in filter(None, ([k for k in range(len(headings)) if k not in apart], apart)):
        rows: list[Sequence[str]] = [
            [row.label, *(_text(row.cells[k], headings[k] == with_interval) for k in part)]
            for row in table.rows
        ]
        shown = [corner, *(textwrap.fill(headings[k], _NARROW, break_long_words=False) for k in part)]
        show_table(shown, rows, numeric=range(1, len(shown)))
    if table.caveat:
        say(table.caveat)


def _text(cell: Cell, with_interval: bool) -> str:
    return f"{cell.figure}{'*' * bool(cell.verdict)} {cell.detail * with_interval}".strip()
