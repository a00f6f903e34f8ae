"""Preparing and carrying out training runs."""

from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import typer

from feedergym.experiments.commands import options

if TYPE_CHECKING:
    from feedergym.envs.scenarios import Scenario
    from feedergym.envs.scenarios.world import World
    from feedergym.experiments.training.training_run import Run


def load_worlds(
    chosen: dict[str, "Scenario"],
    named: list[str],
    steps: int | None,
    most_steps: int,
    penetration: float | None,
) -> tuple[list["World"], list["World"]]:
    """Each scenario for training, and for validation. Those that the user has `named` are introduced."""
    from feedergym.envs.scenarios.world import build_world
    from feedergym.experiments.terminal import progress_bar
    from feedergym.experiments.training.training_run import in_daylight

    titles = [scenario.name for scenario in chosen.values()]
    worlds, validation = [], []
    for name, scenario in chosen.items():
        if titles.count(scenario.name) > 1:  # Such as two folders, each with its Master.dss.
            scenario = scenario.updated(name=name)
        with progress_bar(f"Loading {scenario.name}"):
            short = in_daylight(scenario, steps or most_steps)
            worlds.append(build_world(short))
            validation.append(build_world((short if steps else scenario).updated(split="validation")))
        if name in named:
            options.introduce(worlds[-1], penetration)
    return worlds, validation


def carry_out(runs: dict[Path, "Run"], out: Path, processes: int | None, scheduler: str | None) -> None:
    """Train or resume the run of each folder, here or in other processes, and say how each did."""
    from feedergym.envs.shell import command_line
    from feedergym.experiments.terminal import progress_bar, say
    from feedergym.experiments.training import history, training_run

    waiting = {}
    for folder, run in runs.items():
        record = run.record_in(folder)
        if history.is_trained(folder, record):
            say(f"{folder} is already trained, and is kept.")
            continue
        waiting[folder] = run
        if record.get("chosen") and (folder / training_run.CHECKPOINT_FILE).exists():
            say(f"Resuming {folder} from {record['history'][-1]['timesteps']:,} timesteps.")
    failures = {}
    if waiting:
        total = sum(run.recipe.timesteps for run in waiting.values())
        with progress_bar("Timesteps", total) as show:
            if len(runs) == 1 and scheduler is None:
                training_run.train(waiting[out], out, show)
            else:
                failures = _in_parallel(waiting, processes, scheduler, show)
            if not failures:
                show(total)
    for folder, run in runs.items():
        if folder in failures:
            say(f"Failed: {folder}: {failures[folder]}", error=True)
        else:
            _summarise(folder, run)
    say(f"Learning curves: tensorboard --logdir {command_line(out)}")
    if failures:
        raise typer.Exit(1)


def _in_parallel(
    runs: dict[Path, "Run"], processes: int | None, scheduler: str | None, show: Callable[[int], None]
) -> dict[Path, str]:
    """Train in other processes, and return the message of each run that failed."""
    import threading

    from feedergym.experiments.benchmark.workers import Failure, run_jobs
    from feedergym.experiments.records.atomic_files import write_atomically
    from feedergym.experiments.training import training_run

    def watch() -> None:
        while not over.wait(1):
            histories = [run.record_in(folder).get("history") for folder, run in runs.items()]
            show(sum(history[-1]["timesteps"] for history in histories if history))

    def resumable(folder: Path) -> dict[str, bytes]:
        paths = training_run.RECORD_FILE, training_run.CHECKPOINT_FILE
        return {path: (folder / path).read_bytes() for path in paths if (folder / path).exists()}

    if scheduler is None:
        results = run_jobs(
            training_run.train, [(run, folder.resolve()) for folder, run in runs.items()], processes
        )
    else:
        jobs = [(run, resumable(folder)) for folder, run in runs.items()]
        results = run_jobs(training_run.train_elsewhere, jobs, scheduler=scheduler)
    failures, over = {}, threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    try:
        for index, result in results:
            folder = list(runs)[index]
            if isinstance(result, Failure):
                failures[folder] = result.message
            elif scheduler is not None:
                for old in folder.glob("tensorboard/*/events.out.tfevents.*"):
                    old.unlink()
                # The record goes last, since it is what says that the run is finished.
                for path in sorted(result, key=lambda path: path == training_run.RECORD_FILE):
                    write_atomically(folder / path, result[path])
    finally:
        over.set()
        results.close()
    return failures


def _summarise(folder: Path, run: "Run") -> None:
    from feedergym.baselines.family import membership
    from feedergym.envs.shell import command_line
    from feedergym.experiments.terminal import say

    record = run.record_in(folder)
    entrants = {
        "untrained": record["history"][0],
        run.reference: record["reference"],
        "trained": record["chosen"],
    }
    names = [world.scenario.name for world in run.validation]
    groups = {name: [name] for name in names if not name.startswith(membership.PREFIX)}
    if drawn := [name for name in names if name not in groups]:
        groups[f"{len(drawn)} generated feeders"] = drawn
    show_validation(entrants, groups)
    share = record["history"][-1]["scalars"]["time/environment_share"]
    say(
        f"{record['timesteps']:,} timesteps in {record['wall_s']:.0f} s ({record['cpu_s']:.0f} s of "
        f"processor time); the environment took {share:.0%} of the learning.\n"
        f"The best policy, from {record['chosen']['timesteps']:,} timesteps, runs with "
        f"--controller {command_line(folder)}"
    )


def show_validation(entries: dict[str, Any], groups: dict[str, list[str]]) -> None:
    """Print these entries of a run's record, as means over each group of validation scenarios."""
    from feedergym.experiments.benchmark.columns import CURTAILED, RETURN, VIOLATION, WITHIN, TableColumn
    from feedergym.experiments.terminal import show_table

    columns, rows = (WITHIN, VIOLATION, CURTAILED, RETURN), []
    for label, names in groups.items():
        for title, entry in entries.items():
            means = (
                fmean(entry["scalars"][f"validation/{name}/{c.metric}"] for name in names) for c in columns
            )
            rows.append([label, title, *map(TableColumn.number, columns, means)])
    headings = ["Validation episodes", "Controller", *(column.heading for column in columns)]
    show_table(headings, rows, numeric=range(2, len(headings)))
