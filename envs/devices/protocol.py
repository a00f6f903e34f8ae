"""What the simulation asks of a kind of device."""

from typing import ClassVar, Protocol

from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.inverters import Fleet
from feedergym.envs.scenarios.world import World


class Device(Protocol):
    """All the devices of one kind, in a batch of episodes.

    A device turns its agents' actions into their entries of the `Fleet`, from which the power flow, the
    observations and the reward are computed. Any other state is its own, and it keeps its physical limits
    whatever the action. It changes only the episodes in the mask.

    Attributes:
        kind: The name under which features and reward terms find it.
    """

    kind: ClassVar[str]

    def __init__(self, world: World, fleet: Fleet) -> None: ...

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        """Start these episodes with no control applied, under this (batch, agents) sun."""

    def step(self, actions: Floats, sun_pu: Floats, episodes: Mask) -> None:
        """Apply the (batch, agents, 2) actions for one step, before its power flow."""
