"""``feedergym marl``"""

from pathlib import Path
from typing import Annotated

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import Split


def marl(
    scenario: Annotated[
        str, typer.Argument(help="A built-in name, a scenario file or a master file.")
    ] = "suburb",
    algo: Annotated[str, typer.Option(help="mappo, ippo, maddpg, iddpg, masac or isac.")] = "mappo",
    frames: Annotated[int, typer.Option(min=1, help="Environment steps to learn from.")] = 102_400,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="For the networks and the episodes.")] = 0,
    out: Annotated[Path, typer.Option(help="Each run makes a folder in this one.")] = Path("runs/marl"),
    rewards: Annotated[str, typer.Option(help="team, or agent for each agent's own.")] = "team",
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting of BenchMARL's, such as gamma=0.99."),
    ] = None,
    steps: options.StepsOption = None,
    environment_version: options.VersionOption = None,
) -> None:
    """Train one of BenchMARL's multi-agent algorithms on the batched environment, with local logs."""
    from feedergym.baselines.extra import require_extra

    require_extra("marl")
    import warnings

    chosen = options.chosen_scenario(scenario, Split.train, steps, None, environment_version)
    settings = options.parse_settings(changes or [], "gamma=0.99")
    from feedergym.baselines.benchmarl_task import FeederTask, make_experiment
    from feedergym.experiments.terminal import say, show_table

    warnings.filterwarnings("ignore", "No episode terminated this iteration")  # Episodes outlast a batch.
    experiment = make_experiment(FeederTask(chosen, rewards=rewards), algo, frames, seed, out, settings)
    options.introduce(experiment.test_env.envs.world, None)
    experiment.run()
    rows = [
        [f"{s['frames']:,}", f"{s['team_return']:,.1f}", f"{s['within_limits']:.1%}", f"{s['curtailed']:.1%}"]
        for s in experiment.callbacks[0].history
    ]
    show_table(["Frames", "Validation return", "Time within limits", "Curtailed"], rows, numeric=range(4))
    say(f"The logs and the checkpoint are in {experiment.folder_name}")
