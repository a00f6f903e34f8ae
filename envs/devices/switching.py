"""Regulators and capacitor banks as agents."""

from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.features import Feature
from feedergym.envs.grid.engine import Solution
from feedergym.envs.observation.observer import FeatureWriter, Sources
from feedergym.envs.reward import Truth


class Switching(Device):
    """The regulators and banks with live controls. With ``[switching]`` they are the last agents.

    While an action's second number is above 0, the device's own control rests, and the first number moves it
    by one tap or one step: up the voltage above the dead zone, and down below it.

    Attributes:
        position: (batch, devices) Taps above neutral, or steps in service.
        manual: Whether each is under manual control.
        operations: The steps that each has moved in the last step.
        waiting_s: How long a regulator must wait for its next commanded tap, or a bank before it may close.
    """

    kind: ClassVar[str] = "switching"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        world, self._engine, self._steps = parts.world, parts.engine, parts.steps
        gear, self._settings, self._step_s = (
            self._engine.switchgear,
            world.scenario.switching,
            world.scenario.step_s,
        )
        self.is_regulator = np.arange(len(gear)) < gear.regulators
        self.lowest, self.highest = gear.positions(gear.lowest), gear.positions(gear.highest)
        self.agents = slice(len(world.inverters) - len(gear) * (self._settings is not None), None)
        self._gear = gear
        self.position, self.operations = np.zeros((2, len(parts.steps), len(gear)), np.int64)
        self.manual, self.waiting_s = np.zeros(self.position.shape, bool), np.zeros(self.position.shape)
        self._commanded = np.full(self.position.shape, np.nan)

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        self.manual[episodes], self.waiting_s[episodes], self._commanded[episodes] = False, 0, np.nan
        self.fleet.setpoints[episodes, self.agents] = 0

    def step(self, actions: Floats, sun_pu: Floats, episodes: Mask) -> None:
        if self._settings is None:
            return
        setpoints, rows = self.fleet.setpoints[:, self.agents], episodes[:, None]
        obeyed = rows & ~self.fleet.stuck[:, self.agents]
        wanted = actions[:, self.agents]
        np.copyto(setpoints[..., 0], wanted[..., 0].clip(-1, 1), where=obeyed)
        np.copyto(setpoints[..., 1], wanted[..., 1] > 0, where=obeyed)
        self.manual[:] = setpoints[..., 1] > 0
        np.copyto(self._commanded, self.commands(setpoints), where=rows)
        self._engine.command(self._commanded)

    def commands(self, setpoints: Floats) -> Floats:
        """(batch, devices) The positions that these set-points command for the next step, or else NaN."""
        assert self._settings is not None
        up = np.sign(setpoints[..., 0]) * (np.abs(setpoints[..., 0]) > self._settings.dead_zone)
        allowed = (self.waiting_s <= 0) | (~self.is_regulator & (up < 0))
        target = (self.position + up * allowed * self._gear.raising).clip(self.lowest, self.highest)
        return np.where(setpoints[..., 1] > 0, target, np.nan)

    def follow(self, solution: Solution, episodes: Mask) -> None:
        rows, position = episodes[:, None], self._engine.positions()
        np.copyto(self.operations, self._engine.operations(), where=rows)
        if self._settings is not None:
            # A command moves a device at the start of the step, and its own control at the latest by the end.
            since_s = self._step_s * self.manual
            tapped = self.is_regulator & (self.operations > 0)
            opened = ~self.is_regulator & (position < self.position) & (self._steps > 0)[:, None]
            pause_s = np.where(self.is_regulator, self._settings.tap_time_s, self._gear.dead_s)
            waiting_s = np.where(tapped | opened, pause_s - since_s, self.waiting_s - self._step_s)
            np.copyto(self.waiting_s, np.where(waiting_s > 1e-9, waiting_s, 0.0), where=rows)
        np.copyto(self.position, position, where=rows)

    def share(self) -> Floats:
        """(batch, devices) A regulator's position from -1 to 1, its most boost; a bank's from 0 to 1."""
        return self.position * self._gear.raising / np.maximum(np.maximum(self.highest, -self.lowest), 1)

    def state(self) -> Floats:
        return np.hstack([self.share(), self.manual, self.waiting_s > 0])

    def for_agents(self, values: Floats | Mask) -> Floats:
        """(batch, agents) The values of the devices that are agents, and 0 for all other agents."""
        if self._settings is None:
            return np.zeros(1)
        spread = np.zeros_like(self.fleet.p_kw)
        spread[:, self.agents] = values
        return spread


def position(sources: Sources) -> Floats:
    device = sources.devices[Switching.kind]
    return device.for_agents(device.share())


def waiting(sources: Sources) -> Floats:
    device = sources.devices[Switching.kind]
    return device.for_agents(device.waiting_s / 600)


def operations(truth: Truth) -> Floats:
    """The taps and capacitor steps moved in this step, by command or by their own controls."""
    return truth.solution.tap_operations.astype(float)


FEATURES: dict[Feature, FeatureWriter] = {
    Feature(
        "position", "share", -1, 1, "a regulator's tap, 1 being its most boost; a bank's steps in service"
    ): position,
    Feature("switching_wait", "10 minutes", 0, 1, "time until a regulator may tap, or a bank close"): waiting,
}
