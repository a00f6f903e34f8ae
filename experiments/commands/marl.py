"""``feedergym marl``"""

import os
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import Split
from feedergym.experiments.commands.train_runs import load_worlds, show_validation

_EPISODE_OF_A_DAY_S = 8 * 3600


def marl(
    scenario: Annotated[
        str, typer.Argument(help="A built-in name, a scenario file or a master file.")
    ] = "suburb",
    algo: Annotated[str, typer.Option(help="mappo, ippo, maddpg, iddpg, masac or isac.")] = "mappo",
    frames: Annotated[int, typer.Option(min=1, help="Environment steps to learn from.")] = 204_800,
    seed: Annotated[int, typer.Option(min=0, max=2**31, help="For the networks and the episodes.")] = 0,
    seeds: Annotated[
        int, typer.Option(min=1, max=1000, help="Train so many seeds from --seed on, into OUT/seed-N.")
    ] = 1,
    out: Annotated[Path, typer.Option(help="The folder to write. A finished run is kept.")] = Path(
        "runs/marl"
    ),
    rewards: Annotated[str, typer.Option(help="team, or agent for each agent's own.")] = "team",
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting of BenchMARL's, such as gamma=0.99."),
    ] = None,
    steps: options.StepsOption = None,
    environment_version: options.VersionOption = None,
) -> None:
    """Train one of BenchMARL's multi-agent algorithms. Run its policy with --controller OUT."""
    from feedergym.baselines.extra import require_extra

    require_extra("marl")
    from feedergym.envs.shell import command_line
    from feedergym.experiments.records.atomic_files import exclusive
    from feedergym.experiments.terminal import progress_bar, say
    from feedergym.experiments.training.history import is_trained, record_in

    chosen = options.chosen_scenario(scenario, Split.train, steps, None, environment_version)
    settings = options.parse_settings(changes or [], "gamma=0.99")
    most_steps = max(round(_EPISODE_OF_A_DAY_S / chosen.step_s), 1)
    (world,), (validation,) = load_worlds({scenario: chosen}, [scenario], steps, most_steps, None)
    words: list[Any] = ["feedergym", "marl", scenario, "--algo", algo, "--frames", frames]
    valued = {"--rewards": rewards, "--steps": steps, "--environment-version": environment_version}
    words += [word for pair in valued.items() if pair[1] is not None for word in pair]
    words += [word for change in changes or [] for word in ("--set", change)]

    # Both are read on import. BenchMARL's bar would show a return of NaN, since episodes outlast a batch.
    os.environ.setdefault("TQDM_DISABLE", "1")
    os.environ.setdefault("RL_LOGGING_LEVEL", "WARNING")
    from feedergym.experiments.training.marl_run import MarlRun, train

    warnings.filterwarnings("ignore", "No episode terminated this iteration")
    warnings.filterwarnings("ignore", "SyncDataCollector has been deprecated")  # BenchMARL's to mend.
    for one in range(seed, seed + seeds):
        run = MarlRun(
            world, validation, algo, frames, one, rewards, settings, command_line(*words, "--seed", one)
        )
        folder = out / f"seed-{one}" if seeds > 1 else out
        with exclusive(folder):
            record = record_in(folder, run.identity())
            if is_trained(folder, record):
                say(f"{folder} is already trained, and is kept.")
            else:
                with progress_bar("Frames", frames) as show:
                    record = train(run, folder, show)
        _summarise(record, chosen.name)
        say(
            f"Training took {record['cpu_s']:.0f} s of processor time. The best policy, from "
            f"{record['chosen']['frames']:,} frames, runs with --controller {command_line(folder)}"
        )
    say(f"Learning curves: tensorboard --logdir {command_line(out)}")


def _summarise(record: dict[str, Any], scenario: str) -> None:
    entries = {f"after {entry['frames']:,} frames": entry for entry in record["history"]}
    show_validation(entries | {record["reference"]["name"]: record["reference"]}, {scenario: [scenario]})
