"""``feedergym replay``"""

from pathlib import Path
from typing import Annotated

import typer


def replay(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run, a benchmark or one of its cells.")],
    scenario: Annotated[str | None, typer.Option(help="One of a benchmark's; by default the first.")] = None,
    seed: Annotated[int | None, typer.Option(help="One of a benchmark's; by default the lowest.")] = None,
    controllers: Annotated[
        str | None,
        typer.Option(help="One or two of a benchmark's, with a comma between; by default none and the best."),
    ] = None,
    beside: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Another run or cell of the same episode, to compare.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page to write; by default DIR/replay.html.")
    ] = None,
) -> None:
    """Rerun a recorded episode, and write a page that plays it: one controller, or two side by side."""
    from feedergym.envs.errors import InputError
    from feedergym.experiments.records.atomic_files import write_atomically
    from feedergym.experiments.records.episode_record import REPLAY
    from feedergym.experiments.replay.choice import chosen_records
    from feedergym.experiments.replay.runs import rerun_all
    from feedergym.experiments.replay.writer import replay_page
    from feedergym.experiments.terminal import progress_bar, say

    out = out or folder / REPLAY
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise InputError(f"--out {out} must name a page, such as {out / REPLAY}.")
    names = None if controllers is None else [name.strip() for name in controllers.split(",") if name.strip()]
    records = chosen_records(folder, scenario, seed, names, beside)
    with progress_bar("Replay", 1) as show:
        runs = rerun_all(records, show)
    write_atomically(out, page := replay_page(runs).encode(errors="backslashreplace"))
    for run in runs:
        if run.comparison.results:
            lines = f"Warning: the rerun of {run.name} differs from its record. The page shows the rerun."
            say("\n  ".join([lines, *run.comparison.results, *run.comparison.inputs]), error=True)
        if run.comparison.episode.failure:
            say(f"The episode of {run.name} ends early: {run.comparison.episode.failure}.")
    shown = "{0} on {1[0]}, seed {1[2]}".format(" beside ".join(run.name for run in runs), records[0].key)
    say(f"The replay of {shown}, is {out} ({len(page) / 1e6:.1f} MB)")
