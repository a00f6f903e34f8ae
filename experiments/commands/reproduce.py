"""``feedergym reproduce``"""

from pathlib import Path
from typing import Annotated

import typer

from feedergym.experiments.paper import EXPERIMENTS


def reproduce(
    name: Annotated[
        str | None, typer.Argument(help=f"One of {', '.join(EXPERIMENTS)}. Default: all.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("runs/paper"),
) -> None:
    """Repeat the paper's experiments: figures, their data, and each claim beside our result."""
    from feedergym.envs.errors import InputError
    from feedergym.envs.suggestions import suggestion
    from feedergym.experiments.paper import reproduction
    from feedergym.experiments.records import atomic_files
    from feedergym.experiments.terminal import progress_bar, say, show_table

    if name is not None and name not in EXPERIMENTS:
        raise InputError(f"There is no experiment {name!r}. {suggestion(name, EXPERIMENTS)}")
    rows = []
    with atomic_files.exclusive(out):
        for chosen in [name] if name else EXPERIMENTS:
            say(f"{chosen}: {EXPERIMENTS[chosen].description}")
            with progress_bar("Running"):
                rows += reproduction.reproduce(chosen, out)
    skipped = [f"{row[0]} was skipped: {row[-1]}" for row in rows if row[-2] == reproduction.SKIPPED]
    if len(skipped) == len(rows):
        raise InputError("\n".join(skipped))
    show_table(
        ("Experiment", "Claim", "Measured", "Verdict"),
        [
            (
                experiment,
                claim,
                f"{measured}\n",
                verdict if verdict == reproduction.SKIPPED or not why else f"{verdict}: {why}",
            )
            for experiment, claim, measured, _, verdict, why in rows
        ],
    )
    for message in skipped:
        say(message, error=True)
    say(f"The figures and their data are in {out}, where claims.md adds each verdict's criterion.")
