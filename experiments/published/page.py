"""The tables of ``docs/leaderboard.md``, from the published episodes."""

from collections.abc import Iterator
from pathlib import Path

from feedergym.envs.errors import InputError
from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.benchmark.score import Scores
from feedergym.experiments.benchmark.table import Table, footnotes, markdown
from feedergym.experiments.published import store, suite
from feedergym.experiments.records.episode_record import Record
from feedergym.experiments.reporting import tables

PAGE = Path(__file__).resolve().parents[2] / "docs" / "leaderboard.md"
_MARKER = "<!-- What follows is written by `python -m feedergym.experiments.published`. -->"


def introduction() -> str:
    """The part of the page that is written by hand."""
    text, marker, _ = (PAGE.read_text(encoding="utf-8") if PAGE.is_file() else "").partition(_MARKER)
    if not marker:
        raise InputError(
            f"Results are published from a clone of feedergym, whose {PAGE} has the line {_MARKER}"
        )
    return text + marker


def page_text() -> str:
    """The page as it should be."""
    published = {name: store.read(name) for name in suite.entries()}
    records = {name: each.records() if each else [] for name, each in published.items()}
    sections, every = [], []
    for board in suite.BOARDS:
        every += (shown := list(_tables(board, records)))
        sections += [f"## {board.title}", *_lacking(board, records)]
        sections += [markdown(shown, with_footnotes=False).rstrip()] * bool(shown)
    return "\n\n".join([introduction(), *footnotes(every), *sections]) + "\n"


def _tables(board: suite.Board, records: dict[str, list[Record]]) -> Iterator[Table]:
    entries = {name: entry for name, entry in suite.entries().items() if entry.board == board}
    if not any(records[name] for name in entries):
        return
    names = dict.fromkeys([*board.scenarios, *entries])
    shown = [r for name in names for c in board.controllers for r in records[name] if r.key[1] == c]
    results = Results(
        None, None, shown, {name: entry.point for name, entry in entries.items() if entry.point}
    )
    if board.swept:
        yield from (table for name in board.scenarios for table in tables.sweep(results, name))
        return
    scores = Scores(results)
    if (score := scores.table()).rows:
        caption = f"No control is 0, and {scores.top} is 1."
        yield score._replace(title=f"Score over {board.title.lower()}", caption=caption)
    yield from map(results.leaderboard, results.scenarios)


def _lacking(board: suite.Board, records: dict[str, list[Record]]) -> Iterator[str]:
    """What the suite declares for a board, and has not been run."""
    bases: dict[str, dict[str, None]] = {}
    for name, entry in suite.entries().items():
        present = {record.key[1] for record in records[name]}
        if entry.board == board and (missing := [f"`{c}`" for c in board.controllers if c not in present]):
            bases.setdefault(", ".join(missing), {})[f"`{entry.base}`"] = None
    if bases:
        yield " ".join(
            f"Not published for {', '.join(where)}: {missing}." for missing, where in bases.items()
        )
