"""``feedergym inspect``"""

import shutil
import textwrap
import warnings
from pathlib import Path
from typing import Annotated

import typer

from feedergym.experiments.commands import options

SCENARIO, MAP, SERIES, VOLTAGES = "scenario.toml", "map.png", "series.png", "base_voltages.csv"


def inspect(
    scenario: Annotated[
        str, typer.Argument(help="An OpenDSS master file, a scenario file or a built-in name.")
    ],
    out: Annotated[Path | None, typer.Option(help="The folder to write; by default one under runs/.")] = None,
    penetration: options.PenetrationOption = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the scenario file in --out even if it was edited.")
    ] = False,
    environment_version: options.VersionOption = None,
) -> None:
    """Say what was found in a feeder and its series, draw them, and write a scenario file to edit."""
    from feedergym.envs.errors import BaseCaseError, InputError
    from feedergym.envs.scenarios.placement import placement_of
    from feedergym.envs.scenarios.profiles.conditions import ProfileWarning
    from feedergym.envs.scenarios.world import build_world
    from feedergym.experiments.inspection import operating_points, own_series, summary
    from feedergym.experiments.inspection.advice import hosting_advice
    from feedergym.experiments.inspection.scenario_template import commented_toml
    from feedergym.experiments.records import atomic_files, episode_record
    from feedergym.experiments.reporting import plots
    from feedergym.experiments.terminal import progress_bar, say

    chosen = options.chosen_scenario(scenario, None, None, penetration, environment_version)
    out = out or Path("runs", f"{atomic_files.file_name(chosen.name)}-inspect")
    if (out / episode_record.RECORD).exists():
        raise InputError(f"{out} holds a run, with its own scenario file and map. Choose another --out.")
    try:
        with progress_bar(f"Loading {chosen.name}"), warnings.catch_warnings():
            warnings.simplefilter("ignore", ProfileWarning)  # They are listed below.
            world = build_world(chosen)
            points = operating_points.without_pv(world), operating_points.full_sun(world)
    except BaseCaseError:
        with atomic_files.exclusive(out):
            say(_write_scenario(out / SCENARIO, commented_toml(chosen), overwrite))
        raise
    except InputError:
        _say_findings(own_series.findings(chosen))  # How a series was read may be the cause.
        raise

    _say_findings(summary.findings(world, *points))
    if penetration is not None and placement_of(chosen.solar, world.network) in ("existing", "sites"):
        say('--penetration has no effect on these agents. To place PV, set solar.placement = "random".')

    buses, nodes = world.network.buses, world.network.nodes
    bus = buses.names[world.inverters.ports.bus[world.inverters.of_kind("pv")][-1]]
    branches = world.equipment.ratings.elements if world.equipment else ()
    text = commented_toml(chosen, bus, next((b for b in branches if b.startswith("Line.")), "Line.name"))
    rows = zip(nodes.names, world.base_voltage_pu.tolist(), world.monitored.astype(int).tolist(), strict=True)
    with progress_bar("Drawing"), plots.house_style():
        picture = plots.image(summary.overview(world, *points, plots.label(chosen.name, 80)))
        series = (figure := own_series.picture(chosen)) and plots.image(figure)
    with atomic_files.exclusive(out):
        atomic_files.write_atomically(out / MAP, picture)
        atomic_files.write_atomically(
            out / VOLTAGES, atomic_files.csv_text(("node", "judged_pu", "monitored"), rows)
        )
        say(f"The map is {out / MAP}, and every node's voltage without PV is in {out / VOLTAGES}")
        if series:
            atomic_files.write_atomically(out / SERIES, series)
            say(f"The series as they were read are drawn in {out / SERIES}")
        else:
            (out / SERIES).unlink(missing_ok=True)  # That of an earlier scenario.
        say(_write_scenario(out / SCENARIO, text, overwrite))
    if advice := hosting_advice(world, points[1], scenario):
        say(advice)


def _say_findings(findings: dict[str, list[str]]) -> None:
    from feedergym.experiments.terminal import say

    width = min(shutil.get_terminal_size((110, 0)).columns, 110)
    for heading, sentences in findings.items():
        say(heading)
        for sentence in sentences:
            say("\n".join(textwrap.wrap(sentence, width, initial_indent="  ", subsequent_indent="    ",
                                        break_long_words=False, break_on_hyphens=False)))  # fmt: skip
        say("")


def _write_scenario(path: Path, text: str, overwrite: bool) -> str:
    """Write the file unless that would lose someone's edits, and say which happened."""
    from feedergym.envs.shell import command_line
    from feedergym.experiments.inspection.scenario_template import is_unedited
    from feedergym.experiments.records.atomic_files import write_atomically

    if path.exists() and not overwrite and not is_unedited(path.read_bytes()):
        return f"{path} has been edited, and is kept as it is. To replace it, pass --overwrite."
    write_atomically(path, text)
    return f"The scenario file is {path}. Edit it, then: feedergym run {command_line(path)}"
