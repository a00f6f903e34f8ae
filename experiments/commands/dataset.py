"""``feedergym dataset``"""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import EngineChoice, Split


def dataset(
    scenario: Annotated[str, typer.Argument(help="A built-in name, a scenario file or a master file.")],
    dataset_id: Annotated[
        str, typer.Argument(metavar="ID", help="Minari's name for it, such as feedergym/suburb/adaptive-v0.")
    ],
    controller: Annotated[
        str, typer.Option(help="Any controller that `feedergym run` takes.")
    ] = "coordinated",
    episodes: Annotated[int, typer.Option(min=1, help="How many, with the seeds from --seed on.")] = 10,
    seed: Annotated[int, typer.Option(min=0, help="The first episode's.")] = 0,
    split: options.SplitOption = Split.train,
    engine: options.EngineOption = EngineChoice.batched,
    steps: options.StepsOption = None,
    environment_version: options.VersionOption = None,
) -> None:
    """Record a controller's episodes as a local Minari dataset, for offline learning."""
    from feedergym.baselines.extra import require_extra

    require_extra("offline")
    import gymnasium as gym

    from feedergym.baselines.minari_dataset import record_dataset
    from feedergym.envs.scenarios.files import BUILT_IN
    from feedergym.experiments.episodes.find_controller import find_controller
    from feedergym.experiments.terminal import progress_bar, say

    chosen = options.chosen_scenario(scenario, split, steps, None, environment_version)
    entrant = find_controller(controller)
    # Minari stores these arguments as JSON, and makes the environment again from them.
    if scenario.partition("+")[0] not in BUILT_IN:
        scenario = str(Path(scenario).expanduser().absolute())
    arguments: dict[str, Any] = {
        "scenario": scenario,
        "split": chosen.split,
        "steps": chosen.steps,
        "engine": engine.value,
    }
    with (
        gym.make(f"feedergym/VoltageControl-v{chosen.environment_version}", **arguments) as env,
        progress_bar("Episodes", episodes) as show,
    ):
        options.introduce(env.get_wrapper_attr("world"), None)

        def seeds() -> Iterator[int]:
            for done in range(episodes):
                yield seed + done
                show(done + 1)

        stored = record_dataset(dataset_id, env, entrant, seeds(), algorithm_name=controller)
    say(f"Stored {episodes:,} episodes, {stored.total_steps:,} steps, in {stored.storage.data_path}")
    say(f"Open them with minari.load_dataset({dataset_id!r}).")
