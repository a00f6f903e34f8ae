"""``feedergym run``"""

from pathlib import Path
from typing import Annotated

import typer


def run(
    scenario: Annotated[
        str, typer.Argument(help="A built-in name, a scenario file or a master file.")
    ] = "suburb",
    controller: Annotated[str, typer.Option(help="See `feedergym list`.")] = "coordinated",
    seed: Annotated[int, typer.Option(min=0, help="Names the episode.")] = 0,
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("runs"),
) -> None:
    """Run one episode, and record it."""
    import json

    from feedergym.envs.scenarios import load_scenario
    from feedergym.envs.scenarios.world import build_world
    from feedergym.experiments.runner import run_episode

    episode = run_episode(build_world(load_scenario(scenario, split="test")), controller, seed)
    out.mkdir(parents=True, exist_ok=True)
    with (out / "metrics.json").open("x") as file:
        json.dump(episode.metrics, file, indent=2, allow_nan=False)
