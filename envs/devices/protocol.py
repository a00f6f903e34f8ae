"""What the simulation asks of a kind of device, and of an instrument."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.layer import Layer
from feedergym.envs.grid.engine import Engine, Solution
from feedergym.envs.inverters import Fleet
from feedergym.envs.scenarios.profiles import Conditions
from feedergym.envs.scenarios.world import World


class Parts(NamedTuple):
    """The parts of a simulation that a device is built on.

    Attributes:
        steps: (batch,) Steps since each reset.
        devices: Those that come before it in the version, by kind.
    """

    world: World
    fleet: Fleet
    engine: Engine
    layer: Layer
    conditions: Conditions
    steps: Ints
    devices: Mapping[str, Any]


class Device:
    """All the devices of one kind, in a batch of episodes. An instrument is a device that only follows.

    A device turns its agents' actions into their entries of the `Fleet`, or into commands to the engine. Any
    other state is its own, and it keeps its physical limits whatever the action. It changes only the episodes
    in the mask.

    Attributes:
        kind: The name under which features and reward terms find it.
    """

    kind: ClassVar[str]

    def __init__(self, parts: Parts) -> None:
        self.fleet = parts.fleet

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        """Start these episodes with no control applied, under this (batch, agents) sun."""

    def step(self, actions: Floats, sun_pu: Floats, episodes: Mask) -> None:
        """Apply the (batch, agents, 2) actions for one step, before its power flow."""

    def follow(self, solution: Solution, episodes: Mask) -> None:
        """Take in a power flow that has converged, that of a reset too, after the messages of its step."""

    def state(self) -> Floats:
        """(batch, numbers) Its part of `Simulation.state`, each from -1 to 1 and as many in every step."""
        return np.zeros((len(self.fleet.p_kw), 0))
