"""``feedergym demo``"""

from pathlib import Path
from typing import Annotated

import typer

from feedergym.experiments.commands.benchmark import carry_out
from feedergym.experiments.commands.replay import replay

_SEEDS = 3
_COMMAND = "feedergym demo"


def demo(
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("runs/demo"),
) -> None:
    """Compare the built-in controllers on a generated suburb, and replay the best. It downloads nothing."""
    from feedergym.envs.scenarios import load_scenario
    from feedergym.experiments.benchmark import schedule
    from feedergym.experiments.episodes.find_controller import ORACLES, built_in_controllers, find_controller
    from feedergym.experiments.records import atomic_files
    from feedergym.experiments.terminal import progress_bar, say

    entrants = [find_controller(name) for name in built_in_controllers() if name not in ORACLES]
    plan = schedule.Schedule(entrants, range(_SEEDS), _COMMAND)
    with atomic_files.exclusive(out):
        with progress_bar("Loading suburb (the first run also compiles the simulation)"):
            world = plan.add(load_scenario("suburb", split="test"))
        limits = world.scenario.limits
        say(
            f"suburb: {len(world.inverters)} solar inverters must keep {world.monitored.sum():,} nodes "
            f"between {limits.v_min_pu:g} and {limits.v_max_pu:g} pu, curtailing little."
        )
        if schedule.read_manifest(out)["commands"] == [_COMMAND] and schedule.is_outdated(out, plan):
            say(f"Replacing the demo in {out}, which another version of feedergym made.")
            schedule.clear(out)
        carry_out(plan, out, processes=0)  # Child processes would each compile the simulation.
        replay(out)
    say("Next: `feedergym run suburb --controller coordinated` for one episode, or `feedergym list`.")
