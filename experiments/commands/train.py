"""``feedergym train``"""

import contextlib
import itertools
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from feedergym.experiments.commands import options
from feedergym.experiments.commands.options import Split
from feedergym.experiments.commands.train_runs import carry_out, load_worlds

if TYPE_CHECKING:
    from feedergym.envs.scenarios.world import World

_OWN_OPTIONS = ("algo", "seed", "centralised", "reference", "warm_start", "environment_version")
_OWN_EPISODE_STEPS = 240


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
            "--set",
            metavar="KEY=VALUE",
            help="A setting from docs/training.md or docs/generalist.md, such as rounds=20.",
        ),
    ] = None,
    seeds: Annotated[
        int, typer.Option(min=1, max=1000, help="Train so many seeds from --seed on, into OUT/seed-N.")
    ] = 1,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Local processes for --seeds; by default one a core, up to 8.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Train on this Dask scheduler's workers.")
    ] = None,
    steps: options.StepsOption = None,
    penetration: options.PenetrationOption = None,
    environment_version: options.VersionOption = None,
    family: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=10_000,
            help="Train a generalist on so many generated feeders, such as 128, and on any scenarios named.",
        ),
    ] = None,
) -> None:
    """Train one policy for all agents. Repeat the command to resume; run it with --controller OUT."""
    from feedergym.baselines.extra import require_training_extra

    if scheduler is None:
        require_training_extra()
    from feedergym.baselines.family.recipe import FamilyRecipe
    from feedergym.baselines.recipe import Recipe
    from feedergym.controllers import make_controller
    from feedergym.envs.errors import InputError
    from feedergym.envs.shell import command_line
    from feedergym.experiments.episodes.find_controller import REFERENCE
    from feedergym.experiments.records import atomic_files
    from feedergym.experiments.training.training_run import Run

    if reference is not None and not residual:
        raise InputError("--reference names the controller that --residual corrects. Add --residual.")
    flags = ["--residual"] * residual + ["--warm-start"] * warm_start + ["--centralised"] * centralised
    given = _settings(changes or []) | ({} if timesteps is None else {"timesteps": timesteps})
    scenarios = list(dict.fromkeys(scenarios or ([] if family else ["suburb"])))
    suffixes = ["", *(f"+{variant.strip()}" for variant in variants.split(",") if variant.strip())]
    chosen = {
        name: options.chosen_scenario(name, Split.train, steps, penetration, environment_version)
        for name in (name + suffix for name in scenarios for suffix in suffixes)
    }
    recipes: list[Recipe] | list[FamilyRecipe]
    if family is None:
        given |= {"algo": algo.value, "centralised": centralised, "warm_start": warm_start}
        given["reference"] = (reference or REFERENCE) if residual else None
        recipes = plain = [Recipe.of(**given, seed=one) for one in range(seed, seed + seeds)]
        make_controller(plain[0].reference or REFERENCE, chosen[scenarios[0]])
        worlds, validation = load_worlds(chosen, scenarios, steps, plain[0].episode_steps, penetration)
        method = ["--algo", algo.value]
    else:
        if foreign := flags + ["--algo"] * (algo != Algo.ppo):
            raise InputError(f"--family has its own method, and takes no {foreign[0]}. Leave that out.")
        if not chosen and (variants or steps or penetration):
            raise InputError(
                "--variants, --steps and --penetration change the scenarios that you name, and not the "
                "generated feeders. Name a scenario, or leave them out."
            )
        version = max((one.environment_version for one in chosen.values()), default=environment_version or 0)
        given["environment_version"] = version
        recipes = [FamilyRecipe.of(**given, seed=one) for one in range(seed, seed + seeds)]
        own = load_worlds(chosen, scenarios, steps, _OWN_EPISODE_STEPS, penetration)
        (worlds, validation), method = _with_family(*own, family, version), ["--family", str(family)]

    words = ["feedergym", "train", *scenarios, *method, "--timesteps", str(recipes[0].timesteps)]
    valued = {
        "variants": variants or None,
        "reference": reference,
        "steps": steps,
        "penetration": penetration,
        "environment-version": environment_version,
    }
    words += [word for key, value in valued.items() if value is not None for word in (f"--{key}", str(value))]
    words += flags + [word for change in changes or [] for word in ("--set", change)]
    runs = {
        out / f"seed-{recipe.seed}" if seeds > 1 else out: Run(
            worlds, validation, recipe, command_line(*words, "--seed", recipe.seed)
        )
        for recipe in recipes
    }
    with contextlib.ExitStack() as locks:
        for folder in dict.fromkeys([out, *runs]):
            locks.enter_context(atomic_files.exclusive(folder))
        carry_out(runs, out, jobs, scheduler)


def _with_family(
    worlds: list["World"], validation: list["World"], size: int, version: int
) -> tuple[list["World"], list["World"]]:
    """The user's worlds, and after them the family's."""
    from feedergym.baselines.family import membership
    from feedergym.experiments.terminal import progress_bar

    for world in worlds:
        membership.admit(world, version)
    drawn: list[World] = []
    with progress_bar("Drawing feeders", size) as show:
        for world in itertools.islice(membership.members(version), size):
            drawn.append(world)
            show(len(drawn))
        return worlds + drawn, validation + membership.validation_worlds(version, size)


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
