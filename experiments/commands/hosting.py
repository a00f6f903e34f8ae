"""``feedergym hosting``"""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import Split

if TYPE_CHECKING:
    from feedergym.experiments.hosting.study import Study

_LONG_STEPS = 1000


class GrowthChoice(StrEnum):
    scale = "scale"
    spread = "spread"


def hosting(
    context: typer.Context,
    scenario: Annotated[
        str, typer.Argument(help="An OpenDSS master file, a scenario file or a built-in name.")
    ],
    controllers: Annotated[
        str, typer.Option(help="Names, trained policies' paths or module:callable, between commas.")
    ] = "none,volt-var-watt,adaptive",
    out: Annotated[
        Path | None, typer.Option(help="The folder to write or resume; by default one under runs/.")
    ] = None,
    curtailment: Annotated[
        float, typer.Option(help="The most of the energy that may be curtailed: 0.05 is 5%.")
    ] = 0.05,
    time_outside: Annotated[
        float, typer.Option(help="The most of any episode for which PV may break a limit: 0.02 is 2%.")
    ] = 0.02,
    growth: Annotated[
        GrowthChoice | None,
        typer.Option(
            help="Scale all of the scenario's PV, or keep it and spread more over random customers. "
            "By default spread, on a model whose scenario does not say where PV goes."
        ),
    ] = None,
    draws: Annotated[
        int | None,
        typer.Option(min=1, max=1000, help="Placements, each with its own episodes: 5, or 3 for whole days."),
    ] = None,
    episodes: Annotated[int, typer.Option(min=1, max=1000, help="Episodes in each draw.")] = 8,
    max_penetration: Annotated[
        float, typer.Option(help="Where the search ends: 10 is ten times the model's load.")
    ] = 10.0,
    precision: Annotated[
        float | None,
        typer.Option(help="How closely a capacity is found, as a share of it: 0.02, or 0.1 for whole days."),
    ] = None,
    steps: options.StepsOption = None,
    split: options.SplitOption = Split.test,
    environment_version: options.VersionOption = None,
) -> None:
    """Find how much PV a feeder can take under each controller, and what limits it."""
    from feedergym.envs.errors import InputError
    from feedergym.envs.scenarios.world import build_world
    from feedergym.envs.shell import command_line
    from feedergym.experiments.episodes.find_controller import find_controller
    from feedergym.experiments.hosting import findings, report
    from feedergym.experiments.hosting.growth import Growth
    from feedergym.experiments.hosting.study import Extent, Study
    from feedergym.experiments.hosting.trial import Criteria, settling_s
    from feedergym.experiments.records import atomic_files
    from feedergym.experiments.terminal import progress_bar, say

    for flag, share in ("curtailment", curtailment), ("time-outside", time_outside), ("precision", precision):
        if share is not None and not 0 <= share < 1:
            raise InputError(f"--{flag} is {share:g}. Give a share from 0 to below 1, such as 0.05 for 5%.")
    if not 0.01 <= max_penetration <= 100:
        raise InputError(f"--max-penetration is {max_penetration:g}. Give 0.01 to 100, where 1 is 100%.")
    names = dict.fromkeys(filter(None, map(str.strip, controllers.split(","))))
    if not (entrants := [find_controller(name) for name in names]):
        raise InputError("--controllers names no controller. Write them between commas, as in none,adaptive.")
    chosen = options.chosen_scenario(scenario, split, steps, None, environment_version)
    if environment_version is None and chosen.feeder.path is not None and ".toml" not in scenario.lower():
        chosen = chosen.updated(environment_version=1)  # A bare model, with inverters as they are sold.
    out = out or Path("runs", f"{atomic_files.file_name(chosen.name)}-hosting")
    usual_draws, usual_precision = (3, 0.1) if chosen.steps > _LONG_STEPS else (5, 0.02)
    extent = Extent(
        draws or usual_draws, max_penetration, usual_precision if precision is None else precision
    )

    with progress_bar(f"Loading {chosen.name}"):
        growing = Growth(build_world(chosen, episodes), growth.value if growth else None)
    for note in findings.notes(growing.world):
        say(f"Note on {chosen.name}: {note}")
    with atomic_files.exclusive(out):
        criteria = Criteria(curtailment, time_outside, settling_s(chosen))
        study = Study(out, growing, entrants, criteria, episodes, extent)
        say("\n".join(findings.method(study)))
        with progress_bar("Searches", extent.draws * len(entrants)) as show:
            study.run(show)
        if study.kept:
            say(f"{out} already had {study.kept} of the trials, and they are kept.")
        with progress_bar("Report"):
            about_scenario = report.write_scenario(study)
            report.write_report(study, command_line(*_typed(context)), about_scenario)
    _conclude(study, about_scenario)


def _typed(context: typer.Context) -> list[str]:
    """The command's words, without the options that have their defaults."""
    words = ["feedergym", "hosting", context.params["scenario"]]
    for option in context.command.params[1:]:
        if (value := context.params[option.name or ""]) != option.default:
            words += [option.opts[0], str(value)]
    return words


def _conclude(study: "Study", about_scenario: str) -> None:
    """Print the results. The exit status is 1 if a controller failed."""
    from feedergym.envs.shell import command_line
    from feedergym.experiments.hosting import findings
    from feedergym.experiments.hosting.folder import REPORT, SCENARIO
    from feedergym.experiments.terminal import say, show_table

    out = study.folder.path
    show_table(findings.HEADINGS, findings.summary(study), numeric=range(1, 5))
    for controller, text in findings.limits(study):
        say(f"{controller}: {text}")
    for caution in findings.cautions(study):
        say(f"Note: {caution}")
    say(f"{about_scenario} Try it: {command_line('feedergym', 'benchmark', out / SCENARIO)}")
    say(f"The report is {out / REPORT}")
    if failed := len(study.capacities) - len(study.finished):
        say(f"{failed} of the controllers failed; the report has the traceback.", error=True)
        raise typer.Exit(1)
