"""``feedergym rerun``"""

from pathlib import Path
from typing import Annotated

import typer


def rerun(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run, a benchmark or one of its cells.")],
) -> None:
    """Repeat recorded episodes and report any difference, in which case the exit status is 1."""
    from feedergym.envs.errors import InputError
    from feedergym.experiments.benchmark.schedule import read_cells
    from feedergym.experiments.records.episode_record import read_record
    from feedergym.experiments.records.rerun import Repeater
    from feedergym.experiments.terminal import progress_bar, say

    single = read_record(folder)
    found = read_cells(folder) if single is None else [single]
    finished = [record for record in found if record.metrics is not None]
    if not finished:
        raise InputError(
            f"{folder} holds no finished episode. Name the --out of `run`, `benchmark` or `demo`."
        )
    repeater = Repeater()
    results: list[str] = []
    inputs: dict[str, None] = {}
    changed = 0
    with progress_bar("Episodes", len(finished)) as show:
        for done, record in enumerate(finished, 1):
            comparison = repeater.repeat(record)
            inputs |= dict.fromkeys(comparison.inputs)
            if comparison.results:
                changed += 1
                results.append("{}, {}, seed {}:".format(*record.key))
                results += [f"  {line}" for line in comparison.results]
            show(done)
    if len(found) > len(finished):
        say(f"Skipped {len(found) - len(finished)} episodes that had failed.")
    if changed:
        say("\n".join([f"The results differ in {changed} of {len(finished)} episodes.", *results]))
    else:
        say(f"The results are identical in {len(finished)} of {len(finished)} episodes.")
    if inputs:
        say("\n  ".join(["The packages, files or settings differ from those recorded:", *inputs]))
    if changed or inputs:
        raise typer.Exit(1)
