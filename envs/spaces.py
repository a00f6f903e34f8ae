"""What the Gymnasium, vector and PettingZoo faces share: worlds, spaces, seeds and checks of actions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from feedergym.envs.arrays import Floats
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.errors import InputError
from feedergym.envs.features import FEATURES, Feature, bounds
from feedergym.envs.scenarios.files import ScenarioLike, load_scenario
from feedergym.envs.scenarios.scenario import Scenario
from feedergym.envs.scenarios.world import World, build_world

RENDER_MODES = ["rgb_array", "ansi"]


class UnknownArgument(InputError, TypeError):
    """Also a `TypeError` in Python's own words, by which libraries find out what an environment takes."""


def world_of(
    scenario: ScenarioLike | World,
    changes: dict[str, Any],
    environments: int = 1,
    id_version: int | None = None,
) -> World:
    """The world that an environment's arguments describe.

    Args:
        id_version: That of the Gymnasium id. Version 1 takes any scenario, and version 0 only its own.
    """
    if id_version and not (isinstance(scenario, World) and scenario.scenario.environment_version):
        changes = {"environment_version": id_version} | changes
    try:
        chosen = load_scenario(scenario.scenario if isinstance(scenario, World) else scenario, **changes)
    except InputError as error:
        if unknown := [key for key in changes if key not in Scenario.model_fields]:
            raise UnknownArgument(f"Got an unexpected keyword argument {unknown[0]!r}: {error}") from None
        raise
    if id_version not in (None, chosen.environment_version):
        raise InputError(
            f"Scenario {chosen.name!r} is for version {chosen.environment_version} of the environment. "
            f"Use the id feedergym/VoltageControl-v{chosen.environment_version}."
        )
    return scenario if isinstance(scenario, World) and not changes else build_world(chosen, environments)


def checked_render_mode(render_mode: str | None) -> str | None:
    """The mode, if it is one of ours."""
    if render_mode not in (None, *RENDER_MODES):
        raise InputError(f"There is no render_mode {render_mode!r}. Use one of {RENDER_MODES}.")
    return render_mode


def wants_graph(observation: str, world: World) -> bool:
    """Whether this kind of observation is the graph, rather than the rows."""
    if observation not in ("rows", "graph"):
        raise InputError(f'There is no observation {observation!r}. Use "rows" or "graph".')
    if observation == "graph" and not world.scenario.environment_version:
        raise InputError(
            'observation="graph" needs feedergym/VoltageControl-v1. Use that id, or environment_version=1.'
        )
    return observation == "graph"


def wants_team_reward(rewards: str) -> bool:
    """Whether this kind of reward is the team's, rather than each agent's own."""
    if rewards not in ("agent", "team"):
        raise InputError(f'rewards is {rewards!r}. Use "agent" or "team".')
    return rewards == "team"


def action_parts(width: int) -> list[str]:
    """The name of each number in an agent's action."""
    return ["reactive_utilisation", "curtailment", *(f"message_{k}" for k in range(width - 2))]


def observation_box(*rows: int, features: Sequence[Feature] = FEATURES) -> Box:
    """The space of one row, or of so many."""
    low, high = bounds(features)
    return Box(np.tile(low, (*rows, 1)), np.tile(high, (*rows, 1)), dtype=np.float32)


def action_box(*rows: int, message_size: int | None = None) -> "Box[np.float32]":
    """The space of one agent's action, or of so many. `Box` takes a subscript only in later Gymnasiums."""
    return Box(-1.0, 1.0, (*rows, 2 + (message_size or 0)), dtype=np.float32)


def state_box(world: World, size: int | None = None) -> Box:
    """The space of `Simulation.state`, which with the devices' states has this size."""
    nodes, agents = int(world.monitored.sum()), len(world.inverters)
    low = np.full(size or nodes + 3 * agents, -1, dtype=np.float32)
    low[: nodes + agents + world.inverters.of_kind("pv").stop] = 0
    return Box(low, np.where(np.arange(len(low)) < nodes, 2, 1).astype(np.float32), dtype=np.float32)


def episode_seed(seed: int | None, generator: np.random.Generator) -> int:
    """A given seed names its episode; without one, the environment's generator draws the next."""
    return int(generator.integers(2**62)) if seed is None else seed


def checked_actions(actions: Any, shape: tuple[int, ...], names: tuple[str, ...]) -> Floats:
    """Actions as a finite array of this shape, whose last axes are (agents, numbers)."""
    try:
        array = np.ascontiguousarray(actions, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"The action must be an array of numbers with shape {shape}, not {actions!r:.80}."
        ) from None
    if array.shape != shape:
        raise InputError(
            f"The action has shape {array.shape}, and must have shape {shape}: a row of "
            f"({', '.join(action_parts(shape[-1]))}) for each agent."
        )
    array = array if array.flags.writeable else array.copy()  # Or numba compiles anew.
    if not _finite(array.ravel()):
        *episode, agent, part = place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        value = "NaN" if np.isnan(array[place]) else array[place]
        raise InputError(
            f"The action of agent {names[agent]!r}{f' in environment {episode[0]}' if episode else ''} has "
            f"{action_parts(shape[-1])[part]} = {value}. Actions must be finite numbers."
        )
    return array


@kernel
def _finite(values: Floats) -> bool:
    """``np.isfinite(values).all()``, without numpy's overhead, which shows in a small feeder's step."""
    finite = True
    for value in values:
        finite &= abs(value) < np.inf
    return finite
