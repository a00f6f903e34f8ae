"""``feedergym speed``"""

from pathlib import Path
from typing import Annotated

import typer


def speed(
    quick: Annotated[
        bool, typer.Option("--quick", help="Short episodes, once: a check, not a measure.")
    ] = False,
    out: Annotated[Path | None, typer.Option(help="A folder to write speed.md to.")] = None,
) -> None:
    """Measure environment steps a second, as ratios to a bare OpenDSS loop. Run it on an idle machine."""
    import itertools

    from feedergym.experiments.records.atomic_files import markdown_text, write_atomically
    from feedergym.experiments.speed import table
    from feedergym.experiments.terminal import progress_bar, say, show_table

    repeats, done = 1 if quick else 5, itertools.count(1)
    with progress_bar("Rounds", table.GROUPS * repeats) as show:
        rows, remarks = table.measure(10 if quick else None, repeats, lambda: show(next(done)))
    cells = [row.cells() for row in rows]
    show_table(table.HEADINGS, cells, numeric=(1, 3))
    say("\n".join(remarks))
    if out is not None:
        write_atomically(out / "speed.md", "\n".join([markdown_text(table.HEADINGS, cells), *remarks, ""]))
