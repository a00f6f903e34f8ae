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
"""One that comes before everything but the limits."""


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
        up, (can_rise, can_fall) = np.sign(target - self.position) * self._raising, self._free(self.position)
        below = _GENTLY * (up < 0) + _FIRMLY * ((up == 0) & can_rise)
        above = _GENTLY * ((up > 0) | ((up == 0) & can_fall))
        low, high = np.where(up < 0, _PUSHED, -_HELD), np.where(up > 0, -_PUSHED, _HELD)
        return Bands._make(each[self.is_regulator] for each in (low, high, below * steered, above * steered))

    def landing(self, bands: Bands, position: Floats, per_tap: Floats) -> Bands:
        """Bands that leave the regulators which `bands` steers at these positions.

        One that moves stops at the first tap inside its band, so it must be outside at the tap before.

        Args:
            per_tap: (regulators,) How far a tap moves each one's relay error.
        """
        up = (np.sign(position - self.position) * self._raising)[self.is_regulator]
        can_rise, can_fall = (each[self.is_regulator] for each in self._free(position))
        low = np.where(up < 0, _PUSHED - abs(per_tap), -_HELD)
        high = np.where(up > 0, abs(per_tap) - _PUSHED, _HELD)
        price = _INSISTENTLY * (bands.below + bands.above > 0)
        return Bands(low, high, price * (can_rise | (up < 0)), price * (can_fall | (up > 0)))

    def heading(self, position: Floats, relay: Floats) -> Floats:
        """These positions, and half a tap on for each regulator whose relay error has started its timer."""
        up = np.zeros(len(position))
        up[self.is_regulator] = -0.5 * np.sign(relay) * (abs(relay) > 1)
        return (position + up * self._raising * self.automatic).clip(
            self._device.lowest, self._device.highest
        )

    def _free(self, position: Floats) -> tuple[Mask, Mask]:
        """Which devices could still raise the voltage from there, and which could lower it."""
        higher, lower = position < self._device.highest, position > self._device.lowest
        return np.where(self._raising > 0, higher, lower), np.where(self._raising > 0, lower, higher)
