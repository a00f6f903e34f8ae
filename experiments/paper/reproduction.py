"""Runs the experiments, and keeps the one table of claims."""

import csv
import importlib
from collections.abc import Sequence
from pathlib import Path

from feedergym.envs.errors import InputError
from feedergym.envs.grid import datasets
from feedergym.experiments.paper import EXPERIMENTS
from feedergym.experiments.paper.findings import HEADINGS, markdown
from feedergym.experiments.records.atomic_files import csv_text, write_atomically
from feedergym.experiments.reporting.plots import house_style

Rows = list[tuple[str, ...]]
SKIPPED = "skipped"


def reproduce(name: str, out: Path) -> Rows:
    """Run one experiment into ``out/name``, and put its rows into ``claims.csv`` and ``claims.md``.

    The rows of other experiments stay. If the public feeders cannot be had, the one row returned says so,
    and earlier results of this experiment stay too.
    """
    table = _read_claims(out / "claims.csv")
    try:
        if EXPERIMENTS[name].feeders:
            datasets.fetch(EXPERIMENTS[name].feeders)
    except InputError as error:
        rows: Rows = [(name, EXPERIMENTS[name].description, "", "", SKIPPED, str(error))]
        if not any(row[0] == name for row in table):
            _write_claims(out, table + rows)
        return rows
    with house_style():
        findings = importlib.import_module(f"{__package__}.{name}").run()
        findings.write(out / name)
    rows = [claim.row(name) for claim in findings.claims]
    _write_claims(out, [row for row in table if row[0] != name] + rows)
    return rows


def _read_claims(path: Path) -> Rows:
    if not path.exists():
        return []
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        rows = [tuple(row) for row in csv.reader(file)]
    if rows[:1] != [HEADINGS] or any(len(r) != len(HEADINGS) or r[0] not in EXPERIMENTS for r in rows[1:]):
        raise InputError(f"{path} is not a table that this command wrote. Choose another --out.")
    return rows[1:]


def _write_claims(out: Path, rows: Sequence[tuple[str, ...]]) -> None:
    rows = sorted(rows, key=lambda row: list(EXPERIMENTS).index(row[0]))
    write_atomically(out / "claims.csv", csv_text(HEADINGS, rows))
    write_atomically(out / "claims.md", markdown(rows))
