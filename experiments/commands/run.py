"""``feedergym run``"""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import EngineChoice, Split

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from feedergym.envs.scenarios.world import World
    from feedergym.experiments.episodes.find_controller import Entrant
    from feedergym.experiments.records.episode_record import Files, Setup
    from feedergym.experiments.runner import Episode

_TENSORBOARD_POINTS = 1000


def run(
    scenario: Annotated[
        str, typer.Argument(help="A built-in name, a scenario file or an OpenDSS master file.")
    ] = "suburb",
    controller: Annotated[
        str, typer.Option(help="A name from `feedergym list`, a trained policy's path, or module:callable.")
    ] = "coordinated",
    seed: Annotated[
        int, typer.Option(min=0, max=2**62, help="Picks the episode: its day, clouds and loads.")
    ] = 0,
    steps: options.StepsOption = None,
    out: Annotated[Path | None, typer.Option(help="The folder to write; by default one under runs/.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A controller setting. Repeatable.")
    ] = None,
    split: options.SplitOption = Split.test,
    penetration: options.PenetrationOption = None,
    engine: options.EngineOption = EngineChoice.opendss,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run in --out.")] = False,
    environment_version: options.VersionOption = None,
) -> None:
    """Run one episode, and record its metrics, plots and last operating point."""
    from feedergym.envs.errors import InputError, PowerFlowError
    from feedergym.envs.scenarios.world import build_world
    from feedergym.experiments.episodes.find_controller import find_controller
    from feedergym.experiments.episodes.metrics import METRICS
    from feedergym.experiments.episodes.utility_metrics import UTILITY_METRICS
    from feedergym.experiments.inspection.advice import hosting_advice
    from feedergym.experiments.inspection.operating_points import full_sun
    from feedergym.experiments.records import atomic_files, episode_record
    from feedergym.experiments.terminal import progress_bar, say, show_table

    chosen = options.chosen_scenario(scenario, split, steps, penetration, environment_version)
    entrant = find_controller(controller, options.parse_settings(settings or []))
    with progress_bar(f"Loading {chosen.name}"):
        setup = episode_record.Setup(build_world(chosen), engine.value)
    options.introduce(setup.world, penetration)
    header = setup.header(entrant, seed)
    if out is None:
        stem = f"{atomic_files.file_name(chosen.name)}-{atomic_files.file_name(controller)}-{seed}"
        folders = (Path("runs", stem + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
        out = next(folder for folder in folders if not folder.exists())

    with atomic_files.exclusive(out):
        record = episode_record.read_record(out)
        if record is None and (
            taken := [n for n in (*episode_record.CONTENTS, "cells") if (out / n).exists()]
        ):
            raise InputError(
                f"{out} is not a run's folder, and already has {taken[0]}. Choose another --out."
            )
        if record is None or record.metrics is None or overwrite:
            episode_record.write_record(out, _record_episode(setup, entrant, header))
            record = episode_record.read_record(out)
        else:
            keys = "controller", "seed", "engine", "versions", "checksums", "source_sha256"
            unlike = episode_record.scenario_differences(record, setup) + episode_record.differences(
                record.header, header, *keys
            )
            unlike += episode_record.opened_file_differences(record, entrant)
            if unlike:
                raise InputError(
                    f"{out} already holds a run with other settings:\n  " + "\n  ".join(unlike[:5])
                    + "\nChoose another --out, or pass --overwrite."
                )  # fmt: skip
            say(f"{out} already holds this run, which is kept. `feedergym rerun` repeats it.")

    assert record is not None and record.metrics is not None
    if failure := record.header["failure"]:
        raise PowerFlowError(
            f"The episode ended early: {failure}. The remaining steps count as not controlled, and there are "
            f"no final voltages. {out} has the steps before, and final.dss the point that failed."
        )
    units = {key: metric.unit for key, metric in (METRICS | UTILITY_METRICS).items()}
    missing = {"settling_time_s": "never"}
    rows = [
        (key, missing.get(key, "–") if value is None else f"{value:,.6g}", units.get(key, "count"))
        for key, value in record.metrics.items()
        if key not in ("solved_steps", "power_flow_failed")
    ]
    show_table(("Metric", "Value", "Unit"), rows, numeric=[1])
    say(f"The record is in {out}")
    too_high = (record.metrics["worst_v_max"] or 0) > chosen.limits.v_max_pu
    sunny = None if too_high or (record.metrics.get("max_loading") or 0) > 1 else full_sun(setup.world)
    if advice := hosting_advice(setup.world, sunny, scenario):
        say(advice)


def _record_episode(setup: "Setup", entrant: "Entrant", header: dict[str, Any]) -> "Files":
    from feedergym.envs.errors import InputError
    from feedergym.experiments.records import episode_record
    from feedergym.experiments.reporting import plots
    from feedergym.experiments.runner import run_episode
    from feedergym.experiments.terminal import progress_bar

    world, seed = setup.world, header["seed"]
    with progress_bar(f"{entrant.name} on {world.scenario.name}", world.scenario.steps) as show:
        try:
            episode = run_episode(
                world, entrant, seed, engine=header["engine"], final_script=True,
                on_step=lambda env: show(int(env.simulation.steps[0])),
            )  # fmt: skip
        except SystemExit:
            raise InputError(f"Controller {entrant.name!r} called exit() before the episode's end.") from None
    header = header | entrant.files_read()
    files = setup.inputs(entrant) | episode_record.episode_files(header, world, episode, _TENSORBOARD_POINTS)
    title = f"{plots.label(entrant.name, 40)} on {plots.label(world.scenario.name, 40)}, seed {seed}"
    with progress_bar("Drawing"), plots.house_style():
        ending = f": {episode.failure}" if episode.failure else ""
        files["timeline.png"] = plots.image(plots.timeline(world, episode.trajectory, title + ending))
        if episode.failure is None:
            files["map.png"] = plots.image(_map(world, episode, title))
    return files


def _map(world: "World", episode: "Episode", title: str) -> "Figure":
    """The last step. On version 1, whose days end in the dark, the sunny moment and all overloads."""
    from feedergym.experiments.reporting import plots

    course = episode.trajectory
    if world.equipment is None:
        return plots.snapshot(world, episode.judged_pu, f"{title}: the last step")
    title = f"{title}: voltages at {plots.moment(course)}, and overloads at any time"
    return plots.snapshot(world, course["snapshot_pu"].astype(float), title, course["peak_loading"])
