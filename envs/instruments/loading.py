"""The true loading of lines and transformers, and the costs of passing a limit."""

from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Mask, indices
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.grid.engine import Solution
from feedergym.envs.reward import GREATEST_DEPTH, VIOLATION_UNIT_PU, Measure, RewardTerm, Truth

OVERLOAD_UNIT = 0.1


class Loading(Device):
    """Follows the loading of every rated branch.

    Attributes:
        branches: (batch, branches) Current over rating, at each episode's last converged power flow.
        worst: (batch,) The highest of those whose ratings are enforced, or 0 if none is.
    """

    kind: ClassVar[str] = "loading"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        assert parts.world.equipment is not None
        self._engine, self._enforced = parts.engine, indices(np.flatnonzero(parts.world.equipment.enforced))
        self.worst = np.zeros(len(parts.steps))
        self.branches = np.zeros((len(parts.steps), len(parts.world.equipment.enforced)))

    def follow(self, solution: Solution, episodes: Mask) -> None:
        self.branches = self._engine.loading()
        _find_worst(self.branches, self._enforced, self.worst, episodes)

    def state(self) -> Floats:
        return np.minimum(self.worst[:, None] / 10, 1.0)


@kernel
def _find_worst(loading: Floats, enforced: Indices, worst: Floats, episodes: Mask) -> None:
    for e in range(len(episodes)):
        if episodes[e]:
            highest = 0.0
            for branch in enforced:
                highest = max(highest, loading[e, branch])
            worst[e] = highest


def _depth(excess: Floats) -> Floats:
    """0 within a limit. Beyond it, 1 and the excess."""
    return np.minimum(1 + excess, GREATEST_DEPTH) * (excess > 0)


def _worst(truth: Truth) -> Floats:
    return truth.devices[Loading.kind].worst


def _loading_cost(truth: Truth) -> Floats:
    return _depth(np.maximum(_worst(truth) - 1, 0) / OVERLOAD_UNIT)


def _voltage_cost(truth: Truth) -> Floats:
    return _depth(truth.violation_pu / VIOLATION_UNIT_PU)


def _cost(truth: Truth) -> Floats:
    return _voltage_cost(truth) + _loading_cost(truth)


TERMS = (RewardTerm("loading", None, GREATEST_DEPTH, _loading_cost),)
INFO: dict[str, Measure] = {
    "cost": _cost,
    "cost_voltage": _voltage_cost,
    "cost_loading": _loading_cost,
    "max_loading": _worst,
}
