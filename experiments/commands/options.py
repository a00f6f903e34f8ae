"""The options that several commands share."""

import json
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from feedergym.envs.scenarios import Scenario
    from feedergym.envs.scenarios.world import World

_DAWN_ENDS_H = 8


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
    int | None,
    typer.Option(help="The length of an episode, in place of the scenario's. A day starts at midnight."),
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
    if note := _night_note(world.scenario):
        say(f"Note on {world.scenario.name}: {note}")
    placement = placement_of(world.scenario.solar, world.network)
    if penetration is not None and placement in ("existing", "sites"):
        agents = "model's own PV systems" if placement == "existing" else "scenario's listed sites"
        say(
            f"Note on {world.scenario.name}: --penetration has no effect: the agents are the {agents}. "
            'To place PV, set solar.placement = "random" in a scenario file.'
        )


def _night_note(scenario: "Scenario") -> str | None:
    """Says so if every episode ends before the sun is up, as a day that ``--steps`` cuts short does."""
    end_s = 3600 * scenario.sun.hours[1] + scenario.steps * scenario.step_s
    if scenario.sun.source == "constant" or end_s > 3600 * _DAWN_ENDS_H:
        return None
    from feedergym.envs.rendering import clock_text

    return (
        f"every episode ends by {clock_text(end_s)}, so it sees only night or dawn, with next to no PV to "
        "control. Leave out --steps for the whole day. For a short episode in the sun, set "
        "sun.hours = [10, 14] in the scenario file that `feedergym inspect` writes."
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
