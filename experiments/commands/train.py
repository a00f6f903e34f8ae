"""``feedergym train``"""

import contextlib
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import Split

if TYPE_CHECKING:
    from feedergym.experiments.training.training_run import Run

_OWN_OPTIONS = ("algo", "seed", "timesteps", "centralised", "reference", "warm_start")


class Algo(StrEnum):
    ppo = "ppo"
    sac = "sac"


def train(
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(
            help="Built-in names, scenario files or master files, all at once; by default suburb."
        ),
    ] = None,
    algo: Annotated[Algo, typer.Option(help="Stable-Baselines3's algorithm.")] = Algo.ppo,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same policy.")] = 0,
    timesteps: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="Actions to learn from. One is one agent's in one step; with --centralised, all agents'. "
            "By default, a few minutes' worth.",
        ),
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder to write, or to resume.")] = Path("runs/train"),
    variants: Annotated[
        str, typer.Option(help="Also train on these variants of each scenario, between commas.")
    ] = "",
    residual: Annotated[
        bool, typer.Option("--residual", help="Learn a correction to the reference controller.")
    ] = False,
    reference: Annotated[
        str | None, typer.Option(help="The controller that --residual corrects; by default coordinated.")
    ] = None,
    warm_start: Annotated[bool, typer.Option("--warm-start", help="Imitate coordinated first.")] = False,
    centralised: Annotated[
        bool, typer.Option("--centralised", help="One network that sees and commands every inverter.")
    ] = False,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A setting from docs/training.md, such as rounds=20."
        ),
    ] = None,
    seeds: Annotated[
        int, typer.Option(min=1, max=1000, help="Train so many seeds from --seed on, into OUT/seed-N.")
    ] = 1,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Local processes for --seeds; by default one a core, up to 8.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Train on this Dask cluster.")
    ] = None,
    steps: options.StepsOption = None,
    penetration: options.PenetrationOption = None,
    environment_version: options.VersionOption = None,
) -> None:
    """Train a policy with Stable-Baselines3. Repeat the command to resume; run it with --controller OUT."""
    from feedergym.baselines.extra import require_training_extra

    if scheduler is None:
        require_training_extra()
    from feedergym.baselines.recipe import Recipe
    from feedergym.controllers import make_controller
    from feedergym.envs.errors import InputError
    from feedergym.envs.scenarios.world import build_world
    from feedergym.envs.shell import command_line
    from feedergym.experiments.episodes.find_controller import REFERENCE
    from feedergym.experiments.records import atomic_files
    from feedergym.experiments.terminal import progress_bar
    from feedergym.experiments.training.training_run import Run, in_daylight

    if reference is not None and not residual:
        raise InputError("--reference names the controller that --residual corrects. Add --residual.")
    given = _settings(changes or []) | ({} if timesteps is None else {"timesteps": timesteps})
    given |= {"algo": algo.value, "centralised": centralised, "warm_start": warm_start}
    given["reference"] = (reference or REFERENCE) if residual else None
    recipes = [Recipe.of(**given, seed=one) for one in range(seed, seed + seeds)]

    scenarios = list(dict.fromkeys(scenarios or ["suburb"]))
    suffixes = ["", *(f"+{variant.strip()}" for variant in variants.split(",") if variant.strip())]
    names = [name + suffix for name in scenarios for suffix in suffixes]
    chosen = {
        name: options.chosen_scenario(name, Split.train, steps, penetration, environment_version)
        for name in names
    }
    titles = [scenario.name for scenario in chosen.values()]
    make_controller(recipes[0].reference or REFERENCE, chosen[names[0]])
    worlds, validation = [], []
    for name, scenario in chosen.items():
        if titles.count(scenario.name) > 1:  # Such as two folders, each with its Master.dss.
            scenario = scenario.updated(name=name)
        with progress_bar(f"Loading {scenario.name}"):
            short = in_daylight(scenario, steps or recipes[0].episode_steps)
            worlds.append(build_world(short))
            validation.append(build_world((short if steps else scenario).updated(split="validation")))
        if name in scenarios:
            options.introduce(worlds[-1], penetration)

    words = ["feedergym", "train", *scenarios, "--algo", algo.value, "--timesteps", str(recipes[0].timesteps)]
    valued = {
        "variants": variants or None,
        "reference": reference,
        "steps": steps,
        "penetration": penetration,
        "environment-version": environment_version,
    }
    words += [word for key, value in valued.items() if value is not None for word in (f"--{key}", str(value))]
    words += ["--residual"] * residual + ["--warm-start"] * warm_start + ["--centralised"] * centralised
    words += [word for change in changes or [] for word in ("--set", change)]
    runs = {
        out / f"seed-{recipe.seed}" if seeds > 1 else out: Run(
            worlds, validation, recipe, command_line(*words, "--seed", recipe.seed)
        )
        for recipe in recipes
    }
    with contextlib.ExitStack() as locks:
        for folder in dict.fromkeys([out, *runs]):
            locks.enter_context(atomic_files.exclusive(folder))
        _carry_out(runs, out, jobs, scheduler)


def _settings(changes: list[str]) -> dict[str, Any]:
    """``KEY=VALUE`` pairs, whose values are read as in a TOML file, or else as text."""
    import tomllib

    from feedergym.envs.errors import InputError

    settings = {}
    for change in changes:
        key, equals, text = (part.strip() for part in change.partition("="))
        if not equals:
            raise InputError(f"--set {change} has no value. Write KEY=VALUE, as in --set rounds=20.")
        if key in _OWN_OPTIONS:
            raise InputError(f"Use --{key.replace('_', '-')}, not --set {key}.")
        try:
            settings[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            settings[key] = text
    return settings


def _carry_out(runs: dict[Path, "Run"], out: Path, processes: int | None, scheduler: str | None) -> None:
    from feedergym.envs.shell import command_line
    from feedergym.experiments.terminal import progress_bar, say
    from feedergym.experiments.training import training_run

    waiting = {}
    for folder, run in runs.items():
        record = run.record_in(folder)
        if record.get("finished") and (folder / training_run.POLICY_FILE).exists():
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
    from feedergym.envs.shell import command_line
    from feedergym.experiments.terminal import say, show_table

    record = run.record_in(folder)
    entrants = {
        "untrained": record["history"][0],
        run.reference: record["reference"],
        "trained": record["chosen"],
    }
    formats = {
        "return": ".1f",
        "controllable_ratio": ".3f",
        "violation_pu_s": ".3f",
        "curtailed_fraction": ".4f",
    }
    rows = [
        [
            name,
            title,
            *(f"{entry['scalars'][f'validation/{name}/{m}']:{form}}" for m, form in formats.items()),
        ]
        for name in (world.scenario.name for world in run.validation)
        for title, entry in entrants.items()
    ]
    show_table(["Validation episodes", "Controller", *formats], rows, numeric=range(2, 2 + len(formats)))
    share = record["history"][-1]["scalars"]["time/environment_share"]
    say(
        f"{record['timesteps']:,} timesteps in {record['wall_s']:.0f} s ({record['cpu_s']:.0f} s of "
        f"processor time); the environment took {share:.0%} of the learning.\n"
        f"The best policy, from {record['chosen']['timesteps']:,} timesteps, runs with "
        f"--controller {command_line(folder)}"
    )
