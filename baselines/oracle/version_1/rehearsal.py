"""Plays the coming step on a copy of the environment's engine, with its controls live and their timers."""

from typing import Any

import numpy as np

from feedergym.baselines.oracle.version_1.inverters import Inverters
from feedergym.baselines.oracle.version_1.model import Model, Point
from feedergym.envs.arrays import Complexes, Floats
from feedergym.envs.devices.switching import Switching
from feedergym.envs.simulation import Simulation


class Rehearsal:
    """The copy is renewed only if the environment has not just made the step that was last played on it."""

    def __init__(self, simulation: Simulation, model: Model, inverters: Inverters) -> None:
        self._simulation, self._model, self._inverters = simulation, model, inverters
        kind: Any = type(simulation.engine)
        self._engine = kind(simulation.world.circuit, 1)
        self.forget()

    def forget(self) -> None:
        """Start afresh, as for a new episode."""
        self._last: tuple[int, Point, Floats] | None = None

    def __call__(self, load_scale: Floats, power_pu: Complexes, commands: Floats) -> Point | None:
        """Where the step would end, with `commands` as `Engine.command` takes them. None if it would fail."""
        if not self._is_level():
            self._engine.copy_from(self._simulation.engine)
        point = self._model.play(self._engine, load_scale, power_pu, commands)
        self._last = None if point is None else (int(self._simulation.steps[0]) + 1, point, commands)
        return point

    def close(self) -> None:
        """Free the copy."""
        self._engine.close()

    def _is_level(self) -> bool:
        simulation = self._simulation
        if self._last is None or self._last[0] != simulation.steps[0]:
            return False
        _, point, commands = self._last
        gear = simulation.devices[Switching.kind]
        same = (gear.position[0] == point.position) & (gear.manual[0] != np.isnan(commands))
        return bool(same.all() and (self._inverters.present() == point.power_pu).all())
