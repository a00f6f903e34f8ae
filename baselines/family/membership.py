"""The family: those of the scenarios drawn at random on which control is needed and possible."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from feedergym.baselines.family.drawing import draw
from feedergym.envs.errors import InputError, PowerFlowError
from feedergym.envs.scenarios.profiles.windows import SPLITS, Split
from feedergym.envs.scenarios.world import World, build_world
from feedergym.envs.simulation import EngineWarning, Simulation

__all__ = ["members"]

PREFIX = "family-"
"""Of the members' names."""

_VALIDATION_FEEDERS = 12
_TRIAL_EPISODES, _TRIAL_STEPS = 8, 30
_NEEDED, _POSSIBLE = 0.15, 0.98


def members(environment_version: int, split: Split = "train") -> Iterator[World]:
    """The family's worlds, without end and always in the same order. The splits share no feeder."""
    for number in itertools.count():
        rng = np.random.default_rng([SPLITS.index(split), number])
        try:
            world = draw(rng, f"{PREFIX}{split}-{number}", environment_version, split)
            with warnings.catch_warnings(action="error", category=EngineWarning):
                admit(world, environment_version)
        except (InputError, PowerFlowError, EngineWarning):
            continue
        yield world


def validation_worlds(environment_version: int, size: int) -> list[World]:
    """For a family of this size. Those of version 1 run from the morning, since taps have a history."""
    worlds = itertools.islice(members(environment_version, "validation"), min(size, _VALIDATION_FEEDERS))
    if not environment_version:
        return list(worlds)
    return [build_world(world.scenario.updated(steps=720, sun={"hours": (7.0, 9.0)})) for world in worlds]


def admit(world: World, environment_version: int) -> None:
    """Raise an `InputError` unless a generalist of this version has something to learn from the world."""
    scenario = world.scenario
    refusal = f"{scenario.name} cannot join the family:"
    if scenario.environment_version != environment_version:
        raise InputError(f"{refusal} it is for version 0, and others for 1. Add --environment-version 1.")
    if scenario.message_size:
        raise InputError(f"{refusal} a generalist writes no messages. Leave out message_size.")
    uncontrolled, without_pv = _shares_within_limits(world)
    if without_pv < _POSSIBLE:
        raise InputError(
            f"{refusal} it is outside its limits {1 - without_pv:.0%} of the time even with all PV "
            "curtailed. Mend its base case first: `feedergym inspect` says where."
        )
    if uncontrolled > 1 - _NEEDED:
        raise InputError(
            f"{refusal} it is within its limits {uncontrolled:.0%} of the time without control. Give it more "
            "PV, as with --penetration."
        )


def _shares_within_limits(world: World) -> tuple[float, float]:
    """Of the first steps of a few episodes: with no control, and with all PV curtailed."""
    everyone = np.ones(2 * _TRIAL_EPISODES, dtype=bool)
    actions = np.zeros((len(everyone), len(world.inverters), 2))
    actions[_TRIAL_EPISODES:, world.inverters.of_kind("pv"), 1] = 1
    within = []
    with contextlib.closing(Simulation(world, len(everyone), "batched")) as simulation:
        cost = simulation.info_names.index("cost" if world.equipment else "violation_pu")
        simulation.reset([*range(_TRIAL_EPISODES)] * 2, everyone)
        for _ in range(min(_TRIAL_STEPS, world.scenario.steps)):
            simulation.step(actions, ~simulation.failed)
            within.append((simulation.summary[:, cost] == 0) & ~simulation.failed)
    settled = np.array(within[len(within) // 3 :])  # Inverters and regulators need time to respond.
    return float(settled[:, :_TRIAL_EPISODES].mean()), float(settled[:, _TRIAL_EPISODES:].mean())
