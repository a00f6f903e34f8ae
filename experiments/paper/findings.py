"""What an experiment leaves: claims with their verdicts, figures, and the figures' data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from feedergym.experiments.records.atomic_files import csv_text, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HEADINGS = ("experiment", "claim", "measured", "criterion", "verdict", "why")
Columns = Mapping[str, Any]
"""A table as equally long columns. A single value stands for a column of it."""


@dataclass(frozen=True)
class Claim:
    """A statement beside our measurement.

    Attributes:
        statement: The paper's, of a method as it is printed or as we mended it.
        criterion: The comparison that decides `holds`, in words.
        why: Shown if the claim does not hold.
    """

    statement: str
    measured: str
    criterion: str
    holds: bool | np.bool_
    why: str

    def row(self, experiment: str) -> tuple[str, ...]:
        """The cells under `HEADINGS`."""
        verdict, why = ("holds", "") if self.holds else ("does not hold", self.why)
        return experiment, self.statement, self.measured, self.criterion, verdict, why


@dataclass
class Findings:
    """An experiment's results; figures and tables are keyed by file name, without its suffix."""

    claims: list[Claim] = field(default_factory=list)
    figures: dict[str, "Figure"] = field(default_factory=dict)
    tables: dict[str, Columns] = field(default_factory=dict)

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(self.claims + other.claims, self.figures | other.figures, self.tables | other.tables)

    def write(self, folder: Path) -> None:
        """Write each figure as PNG and PDF, and each table as CSV."""
        from feedergym.experiments.reporting.plots import image

        for name, columns in self.tables.items():
            cells = [_cells(column) for column in np.broadcast_arrays(*columns.values())]
            write_atomically(folder / f"{name}.csv", csv_text(list(columns), zip(*cells, strict=True)))
        for name, figure in self.figures.items():
            for kind in "png", "pdf":
                write_atomically(folder / f"{name}.{kind}", image(figure, kind))


def stacked(parts: Iterable[Columns]) -> dict[str, Any]:
    """Tables with the same columns, one below the other."""
    tables = list(parts)
    arrays = [np.broadcast_arrays(*map(np.atleast_1d, table.values())) for table in tables]
    return dict(zip(tables[0], map(np.concatenate, zip(*arrays, strict=True)), strict=True))


def markdown(rows: Iterable[Iterable[str]]) -> str:
    """The claims as a Markdown table."""
    lines = [[heading.capitalize() for heading in HEADINGS], ["---"] * len(HEADINGS), *rows]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def _cells(column: Any) -> list[Any]:
    if column.dtype.kind == "f":
        return [float(f"{value:.7g}") for value in column.tolist()]
    return column.tolist()
