"""``feedergym harm``"""

from pathlib import Path
from typing import Annotated

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import Split

_HEADINGS = "Scenario", "Controller", "Within limits (%)", "Violation (pu s)", "Curtailed (%)", "Taps", "Harm"


def harm(
    scenarios: Annotated[
        list[str] | None, typer.Argument(help="Built-in names, scenario files or OpenDSS master files.")
    ] = None,
    generated: Annotated[int, typer.Option(min=0, help="Add so many generated feeders.")] = 0,
    controllers: Annotated[str, typer.Option(help="Between commas.")] = "coordinated,adaptive",
    seeds: Annotated[int, typer.Option(min=1, max=4096, help="Episodes of each scenario.")] = 4,
    split: options.SplitOption = Split.test,
    out: Annotated[Path | None, typer.Option(help="A Markdown file to write the table to.")] = None,
) -> None:
    """Check that controllers are never worse than no control. Exits with status 1 if one is."""
    from feedergym.envs.errors import InputError
    from feedergym.envs.scenarios.world import build_world
    from feedergym.experiments.harm import comparison, feeders
    from feedergym.experiments.records.atomic_files import markdown_text, write_atomically
    from feedergym.experiments.terminal import progress_bar, say, show_table

    chosen = [options.chosen_scenario(name, split, None, None) for name in scenarios or ()]
    chosen += [feeders.generated(seed).updated(split=split.value) for seed in range(generated)]
    names = [name.strip() for name in controllers.split(",") if name.strip()]
    if not chosen or not names:
        raise InputError("There is nothing to check. Give a controller, and a scenario or --generated 10.")
    rows, harmed = [], 0
    with progress_bar("Scenarios", len(chosen)) as show:
        for done, scenario in enumerate(chosen, 1):
            scores = comparison.scores(build_world(scenario), names, seeds)
            for name, score in scores.items():
                worse = score.is_worse_than(scores["none"])
                figures = map(format, score, (".1f", ".4g", ".1f", ".0f"))
                rows.append([scenario.name, name, *figures, "HARM" * worse])
                harmed += worse
            if out is not None:
                write_atomically(out, markdown_text(_HEADINGS, rows))
            show(done)
    show_table(_HEADINGS, rows, numeric=range(2, 6))
    say(f"Means over {seeds} {split.value} episodes. Worse than no control: {harmed}.")
    if harmed:
        raise typer.Exit(1)
