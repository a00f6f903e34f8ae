"""The options that several commands share."""

import json
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from feedergym.envs.scenarios import Scenario
    from feedergym.envs.scenarios.world import World


class Split(StrEnum):
    train = "train"
    validation = "validation"
    test = "test"


class EngineChoice(StrEnum):
    opendss = "opendss"
    batched = "batched"


SplitOption = Annotated[Split, typer.Option(help="The set of episodes that seeds pick from.")]
EngineOption = Annotated[EngineChoice, typer.Option(help="The power-flow engine.")]
StepsOption = Annotated[
    int | None, typer.Option(help="The length of an episode, in place of the scenario's.")
]
PenetrationOption = Annotated[
    float | None, typer.Option(help="Peak PV power over the model's load, where PV is placed: 1 is 100%.")
]
VersionOption = Annotated[
    int | None,
    typer.Option(
        min=0,
        max=1,
        help="0 is the paper's task, and 1 has ratings and real inverters. By default the scenario's.",
    ),
]


def chosen_scenario(
    name: str,
    split: Split | None,
    steps: int | None,
    penetration: float | None,
    environment_version: int | None = None,
) -> "Scenario":
    """A scenario with the options that were given applied."""
    from feedergym.envs.errors import InputError
    from feedergym.envs.scenarios import load_scenario

    if environment_version == 0 and load_scenario(name).environment_version:
        raise InputError(
            f"Scenario {name!r} has settings that only version 1 runs. Leave out --environment-version 0."
        )
    changes: dict[str, Any] = {
        "split": split and split.value,
        "steps": steps,
        "solar": None if penetration is None else {"penetration": penetration},
        "environment_version": environment_version,
    }
    return load_scenario(name, **{key: value for key, value in changes.items() if value is not None})


def introduce(world: "World", penetration: float | None) -> None:
    """Print what the user should know about a world, and whether ``--penetration`` was moot."""
    from feedergym.envs.scenarios.placement import placement_of
    from feedergym.experiments.terminal import say, show_notes

    show_notes(world)
    placement = placement_of(world.scenario.solar, world.network)
    if penetration is not None and placement in ("existing", "sites"):
        agents = "model's own PV systems" if placement == "existing" else "scenario's listed sites"
        say(
            f"Note on {world.scenario.name}: --penetration has no effect: the agents are the {agents}. "
            'To place PV, set solar.placement = "random" in a scenario file.'
        )


def parse_settings(pairs: list[str], example: str = "q_gain=0.5") -> dict[str, Any]:
    """``--set KEY=VALUE`` pairs, with values as JSON reads them, or else as text."""
    from feedergym.envs.errors import InputError

    settings: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise InputError(f"--set {pair}: write KEY=VALUE, as in --set {example}.")
        settings[key] = text
        for parse in (float, lambda text: json.loads(text.lower() if text in ("True", "False") else text)):
            try:
                value = parse(text)
                json.dumps(value, allow_nan=False)
            except ValueError:
                continue
            settings[key] = value
    return settings
