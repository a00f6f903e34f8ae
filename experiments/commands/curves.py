"""``feedergym curves``"""

from pathlib import Path
from typing import Annotated

import typer


def curves(
    runs: Annotated[
        list[Path],
        typer.Argument(
            help="Folders that `feedergym train` or `marl` wrote, or a CSV file of this command's."
        ),
    ],
    out: Annotated[
        Path, typer.Option(help="A .png or .pdf file. The points go beside it, in a .csv file.")
    ] = Path("runs/curves.png"),
) -> None:
    """Draw learning curves over training seeds, against the reference controller on the same episodes."""
    from feedergym.envs.errors import InputError
    from feedergym.experiments.records.atomic_files import csv_text, write_atomically
    from feedergym.experiments.terminal import say
    from feedergym.experiments.training.curves import HEADINGS, draw, read_points

    if out.suffix not in (".png", ".pdf"):
        raise InputError(f"--out is {out}. Give a file that ends in .png or .pdf.")
    points, table = read_points(runs), out.with_suffix(".csv")
    write_atomically(out, draw(points, out.suffix[1:]))
    write_atomically(table, csv_text(HEADINGS, points))
    say(f"The curves are in {out}, and their points in {table}. A band spans the seeds.")
