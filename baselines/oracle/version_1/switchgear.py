"""What the regulators and banks can do in the coming step, and how to get them to do it."""

import numpy as np

from feedergym.baselines.oracle.version_1.goal import Bands
from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.devices.switching import Switching
from feedergym.envs.simulation import Simulation

_HELD, _PUSHED = 0.95, 1.05
"""Relay errors just inside a regulator's band, and just outside."""
_GENTLY = 0.02
"""A price of relay error that is worth reactive power, but no curtailment."""
_FIRMLY = 1.0
"""One that is worth curtailment too. Else absorbing would raise a tap, and call for more absorbing."""
_INSISTENTLY = 5.0
"""One that comes before all other regulators' wishes, and after the limits."""


class Switchgear:
    """A single simulation's, before a step in which these (agents,) are stuck. Each array is (devices,).

    Attributes:
        commanded: The agents that the oracle moves.
        automatic: Those that their own controls move.
        leeway: (2, devices) The lowest and highest position that the step can start from.
    """

    def __init__(self, simulation: Simulation, stuck: Mask) -> None:
        self._device: Switching = simulation.devices[Switching.kind]
        device, self._raising = self._device, simulation.engine.switchgear.raising
        self.position, self.is_regulator = device.position[0].astype(float), device.is_regulator
        self.commanded, ends = np.zeros(len(self.position), bool), np.full((2, len(self.position)), np.nan)
        if simulation.world.scenario.switching is not None:
            self.commanded, kept = ~stuck[device.agents], simulation.fleet.setpoints[:, device.agents]
            ends = np.vstack(
                [device.commands(np.where(self.commanded[:, None], [way, 1], kept)) for way in (-1, 1)]
            )
        self.automatic = np.isnan(ends[0])
        self.leeway = np.sort(np.where(self.automatic, self.position, ends), axis=0)

    def towards(self, target: Floats) -> Floats:
        """The positions at the start of the step that are nearest to these."""
        return target.clip(*self.leeway)

    def commands(self, position: Floats) -> Floats:
        """What the engine is told if the step starts from there."""
        return np.where(self.automatic, np.nan, position)

    def write(self, position: Floats, action: Floats) -> None:
        """Put the moves to these positions into an (agents, 2) action."""
        if self.commanded.any():
            moves = np.column_stack([(position - self.position) * self._raising, np.ones(len(position))])
            action[self._device.agents][self.commanded] = moves[self.commanded]

    def bands(self, target: Floats, steered: Mask) -> Bands:
        """The relay errors that make the `steered` regulators go to these positions, or stay there."""
        device, up = self._device, np.sign(target - self.position) * self._raising
        bottom, top = np.sort([device.lowest * self._raising, device.highest * self._raising], axis=0)
        boost = self.position * self._raising
        below = np.select([up < 0, up == 0], [_GENTLY, _FIRMLY * (boost < top)])
        above = np.select([up > 0, up == 0], [_GENTLY, _GENTLY * (boost > bottom)])
        low, high = np.where(up < 0, _PUSHED, -_HELD), np.where(up > 0, -_PUSHED, _HELD)
        return Bands._make(each[self.is_regulator] for each in (low, high, below * steered, above * steered))


def insisting(bands: Bands, regulators: Mask) -> Bands:
    """The same, but for these regulators at almost any price."""
    factor = np.where(regulators, _INSISTENTLY, 0.0)
    below, above = (np.maximum(price, factor * (price > 0)) for price in (bands.below, bands.above))
    return bands._replace(below=below, above=above)


def holding(bands: Bands, regulators: Mask) -> Bands:
    """The same, but these regulators must stay where they are."""
    held = -_HELD, _HELD, _INSISTENTLY, _INSISTENTLY
    return Bands._make(np.where(regulators, new, old) for new, old in zip(held, bands, strict=True))
