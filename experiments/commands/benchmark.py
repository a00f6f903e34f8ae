"""``feedergym benchmark``"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import EngineChoice, Split

if TYPE_CHECKING:
    from feedergym.experiments.benchmark.schedule import Schedule

_MOST_FAILURES_SHOWN = 5


def benchmark(
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(help="Built-in names, scenario files or master files; by default suburb."),
    ] = None,
    controllers: Annotated[
        str, typer.Option(help="Names, trained policies' paths or module:callable, between commas; or all.")
    ] = "none,volt-var-watt,coordinated",
    seeds: Annotated[
        int,
        typer.Option(
            min=1, max=10_000, help="Episodes of each, from seed 0. With --published, the default is all ten."
        ),
    ] = 5,
    out: Annotated[Path, typer.Option(help="The folder to write, resume or add to.")] = Path(
        "runs/benchmark"
    ),
    stress: Annotated[
        bool, typer.Option("--stress", help="Also sweep the delays and the packet loss.")
    ] = False,
    variants: Annotated[
        str, typer.Option(help="Also run these variants of each scenario, between commas.")
    ] = "",
    reference: Annotated[
        str | None, typer.Option(help="What differences are taken from; by default coordinated.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Local processes; by default one a core, up to 8.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
    ] = None,
    steps: options.StepsOption = None,
    split: options.SplitOption = Split.test,
    penetration: options.PenetrationOption = None,
    engine: options.EngineOption = EngineChoice.opendss,
    keep_final: Annotated[
        bool, typer.Option("--keep-final", help="Store final.dss and final_voltages.csv in each new cell.")
    ] = False,
    environment_version: options.VersionOption = None,
    published: Annotated[
        bool, typer.Option("--published", help="Compare with the published results of the same episodes.")
    ] = False,
    context: typer.Context = None,  # type: ignore[assignment]  # Typer passes it by this annotation.
) -> None:
    """Compare controllers on identical episodes, and write results.csv and report.html."""
    from feedergym.envs.errors import InputError
    from feedergym.envs.shell import command_line
    from feedergym.experiments.benchmark.schedule import Schedule, read_manifest, sweeps
    from feedergym.experiments.episodes.find_controller import built_in_controllers, find_controller
    from feedergym.experiments.published import suite
    from feedergym.experiments.published.comparison import require_published
    from feedergym.experiments.records import atomic_files
    from feedergym.experiments.terminal import progress_bar

    scenarios = list(dict.fromkeys(scenarios or ["suburb"]))
    typed = [name + suffix for name in scenarios for suffix in ("", *(f"+{v}" for v in _listed(variants)))]
    chosen = {
        name: options.chosen_scenario(name, split, steps, penetration, environment_version) for name in typed
    }
    everyone = built_in_controllers(min(scenario.environment_version for scenario in chosen.values()))
    names = [n for name in _listed(controllers) for n in (everyone if name == "all" else [name])]
    if not names:
        raise InputError(
            "--controllers names no controller. Write them between commas, as in none,coordinated."
        )
    present = [*names, *read_manifest(out)["controllers"]] if reference is not None else names
    if published:
        if context and getattr(context.get_parameter_source("seeds"), "name", "") == "DEFAULT":
            seeds = len(suite.SEEDS)
        for name, scenario in chosen.items():
            present = [*present, *require_published(scenario, range(seeds)).controllers]
            for _, stressed in sweeps(scenario) if stress and name in scenarios else ():
                require_published(stressed, range(seeds))
    if reference is not None and reference not in present:
        raise InputError(f"--reference {reference} is not among the controllers.")
    titles = [scenario.name for scenario in chosen.values()]

    words = ["feedergym", "benchmark", *scenarios, "--controllers", controllers, "--seeds", str(seeds)]
    given = {"variants": variants or None, "reference": reference, "steps": steps, "penetration": penetration}
    given |= {
        "split": None if split is Split.test else split,
        "engine": None if engine is EngineChoice.opendss else engine,
        "environment-version": environment_version,
    }
    words += [word for key, value in given.items() if value is not None for word in (f"--{key}", str(value))]
    entrants = [find_controller(name) for name in dict.fromkeys(names)]
    words += ["--stress"] * stress + ["--published"] * published
    plan = Schedule(entrants, range(seeds), command_line(*words), keep_final)
    with atomic_files.exclusive(out):
        for name, scenario in chosen.items():
            if titles.count(scenario.name) > 1:  # Such as two folders, each with its Master.dss.
                scenario = scenario.updated(name=name)
            with progress_bar(f"Loading {scenario.name}"):
                world = plan.add(scenario, engine.value, stress and name in scenarios)
            if published:
                require_published(scenario, plan.seeds, world.checksums)
            if name in scenarios:
                options.introduce(world, penetration)
        carry_out(plan, out, jobs, scheduler, reference, published)


def carry_out(
    plan: "Schedule",
    out: Path,
    processes: int | None,
    scheduler: str | None = None,
    reference: str | None = None,
    published: bool = False,
) -> None:
    """Run a plan in a locked folder, then report. The exit status is 1 if any of its episodes failed."""
    from feedergym.envs.shell import command_line
    from feedergym.experiments.benchmark.leaderboard import Results
    from feedergym.experiments.benchmark.schedule import read_cells, run_benchmark
    from feedergym.experiments.published.comparison import beside
    from feedergym.experiments.records import episode_record
    from feedergym.experiments.reporting.report import write_report
    from feedergym.experiments.reporting.summary import show_results
    from feedergym.experiments.terminal import progress_bar, say

    wanted = {(setup.world.scenario.name, entrant.name, seed) for setup, entrant, seed in plan.cells()}
    with progress_bar("Episodes", len(wanted)) as show:
        ran = run_benchmark(out, plan, processes, scheduler, show)
    if ran < len(wanted):
        say(f"{len(wanted) - ran} of the {len(wanted)} episodes were already in {out}, and are kept.")
    records, notes = beside(read_cells(out), plan.setups) if published else ([], [])
    results = Results(out, reference, records)
    with progress_bar("Report", len(results.scenarios)) as show:
        write_report(out, results, {name: setup.world for name, setup in plan.setups.items()}, show, notes)

    show_results(results)
    for note in notes:
        say(note)
    if len({record.header["source_sha256"] for record in results.own_records()}) > 1:
        check = command_line("feedergym", "rerun", out)
        say(f"Warning: feedergym was edited between these episodes. Check with `{check}`.")
    say(f"The report is {out / 'report.html'}")
    failed = [r for r in results.own_records() if r.header["status"] != "ok" and r.key in wanted]
    for record in failed[:_MOST_FAILURES_SHOWN]:
        trace = record.folder / episode_record.TRACEBACK
        where = f" The traceback is in {trace}" if trace.exists() else ""
        say(
            "Failed: {}, {}, seed {}: {:.300}.".format(*record.key, record.header["failure"].rstrip("."))
            + where,
            True,
        )
    if failed:
        say(f"{len(failed)} of the {len(wanted)} episodes failed; results.csv says which.", error=True)
        raise typer.Exit(1)


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]
