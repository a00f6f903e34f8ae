"""``feedergym evaluate``"""

from pathlib import Path
from typing import Annotated

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import Split


def evaluate(
    runs: Annotated[
        list[str] | None,
        typer.Argument(
            help="Methods: a folder that `feedergym train` or `marl` wrote, or your own controllers, one for "
            "each training seed, as in mine=nets.py:first,nets.py:second or 'mine=seed-*/net.py:policy'."
        ),
    ] = None,
    scenarios: Annotated[str, typer.Option(help="Scenarios, between commas.")] = "suburb",
    controllers: Annotated[
        str, typer.Option(help="Laws, shipped policies or oracles to set beside them, between commas.")
    ] = "none,volt-var,coordinated",
    episodes: Annotated[int, typer.Option(min=1, max=4096, help="Of each scenario, for each policy.")] = 32,
    split: options.SplitOption = Split.test,
    steps: options.StepsOption = None,
    out: Annotated[Path | None, typer.Option(help="A Markdown file to write the table to.")] = None,
    environment_version: options.VersionOption = None,
) -> None:
    """Score trained policies on identical episodes, with confidence intervals over their training seeds."""
    from feedergym.controllers.registry import LAWS, make_controller
    from feedergym.envs.errors import InputError
    from feedergym.envs.scenarios.world import build_world
    from feedergym.experiments.records.atomic_files import markdown_text, write_atomically
    from feedergym.experiments.terminal import progress_bar, say, show_table
    from feedergym.experiments.training import seed_study
    from feedergym.experiments.training.methods import find_methods

    chosen = [
        options.chosen_scenario(name.strip(), split, steps, None, environment_version)
        for name in scenarios.split(",")
    ]
    others = [name.strip() for name in controllers.split(",") if name.strip()]
    methods = find_methods([*others, *(runs or [])])
    if not methods:
        raise InputError("There is nothing to score. Name a trained policy, or some --controllers.")
    for scenario in chosen:
        for law in LAWS.keys() & others:
            make_controller(law, scenario)  # One that cannot run is refused before any work.
    columns, rows = seed_study.columns(chosen), []
    with progress_bar("Evaluations", len(chosen) * len(methods)) as show:
        for scenario in chosen:
            world = build_world(scenario)
            for name, seeds in methods:
                rows.append([scenario.name, name, *seed_study.scores(world, seeds, episodes, columns)])
                show(len(rows))
    headings = ["Scenario", "Policy", *(column.heading for column in columns), "Diverged"]
    apart = [2 + k for k, column in enumerate(columns) if column in seed_study.BESIDE]  # For width.
    for part in [k for k in range(2, len(headings)) if k not in apart], apart:
        head, *body = ([row[k] for k in (0, 1, *part)] for row in (headings, *rows))
        show_table(head, body, numeric=range(2, len(head)))
    say(f"Means over {episodes} {split.value} episodes; ± is the 95% Student interval over training seeds.")
    for method in methods:
        if method.privileged:
            say(f"{method.name} was trained with privileged information: {method.privileged}.")
    if out is not None:
        write_atomically(out, markdown_text(headings, rows))
