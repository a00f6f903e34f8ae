"""How a generalist acts: a law proposes, and a network that all agents share corrects it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from feedergym.baselines.generalist import inputs
from feedergym.controllers.adaptive_v1.law import is_cut_off
from feedergym.controllers.doubt import ZONE_PU, Doubt, Doubting
from feedergym.controllers.guard import guarded
from feedergym.controllers.memory import Arrays
from feedergym.controllers.registry import LAWS, Controller, setting_of
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Floats32, Mask

if TYPE_CHECKING:
    from feedergym.baselines.learned import Policy

REFERENCES = "adaptive", "adaptive-v1"
"""The law that is corrected, for each version of the environment."""

CURVATURE = 3.0
"""An output y in [-1, 1] asks for sinh(3 y) / sinh(3) of the reach: fine near 0, and coarse at the ends."""

_REACH = np.array([1.0, 0.6])
_TWILIGHT = 0.1  # Below this sun, the correction fades.
_PATIENCE_STEPS = 6, 20
"""How long a limit may stay broken on each version, besides the time that news takes. Taps are slow."""

_REST = 10.0  # The network then rests for so many times as long.
_IMMOVABLE = 0.05  # Of the most sensitive node's rise.
_OTHER_STEPS = 5.001  # How many times longer or shorter than in training a step may be.


class Proposal(NamedTuple):
    """A step's action before the network has spoken.

    Attributes:
        inputs: (..., inputs) For the network.
        start: (..., 2) The law's action, or without a law the last set-points.
        reach: (..., 2) The correction that an output of 1 asks for.
    """

    inputs: Floats32
    start: Floats
    reach: Floats


@dataclass(frozen=True)
class Proposer:
    """All of a generalist that training does not change.

    Attributes:
        remembers: Whether the network is told of the past.
    """

    environment_version: int
    law: Any
    remembers: bool

    @classmethod
    def of(cls, metadata: dict[str, Any]) -> "Proposer":
        """That of a policy with this metadata."""
        reference = metadata["reference"]
        law = LAWS[reference][0](**metadata["reference_settings"]) if reference else None
        return cls(metadata["observation_version"], law, metadata["remembers"])

    def initial_memory(self, view: View) -> dict[str, Any]:
        return inputs.first_memory(view) | (self.law.initial_memory(view) if self.law else {})

    def __call__(self, view: View, memory: Arrays) -> Proposal:
        last = view.reactive_utilisation, view.curtailment
        first, second = self.law(view, memory) if self.law else last
        first, second = first.clip(-1, 1), second.clip(-1 if self.environment_version else 0, 1)
        values = inputs.present(view, (first - last[0], second - last[1]))
        values += inputs.equipment(view) if self.environment_version else []
        values += inputs.remembered(view, memory) if self.remembers else []
        return Proposal(inputs.compressed(values), np.stack([first, second], axis=-1), self._reach(view))

    def _reach(self, view: View) -> Floats:
        """The network moves PV systems, and batteries' reactive power, by day and while they have news.

        Below a regulator under automatic control, reactive power is the law's. It decides where the taps
        stand for hours, and the network has learnt only what an action does in its own step.
        """
        sun = np.stack([view.available_power] * 2, axis=-1)
        if self.environment_version:
            sun[..., 0] += view.is_battery * view.sun_next_15min
            sun[..., 0] *= (view.regulator_heard == 0) | (view.regulator_manual == 1)
            sun[is_cut_off(view)] = 0
        return _REACH * np.minimum(sun / _TWILIGHT, 1)


@dataclass(frozen=True)
class Generalist:
    """A trained policy as a law. Where the network is out of its depth, the law that it corrects decides.

    That is for a while after a limit has stayed broken, and at steps much longer or shorter than in training.
    """

    policy: "Policy"
    proposer: Proposer

    def initial_memory(self, view: View) -> dict[str, Any]:
        return self.proposer.initial_memory(view) | {"broken_steps": 0.0, "resting_steps": 0.0}

    def __call__(self, view: View, memory: Arrays) -> tuple[Floats, Floats]:
        given, start, reach = self.proposer(view, memory)
        # A matrix product rounds a row by its place among the others, so each episode gets its own.
        episodes = given.reshape(-1, *given.shape[-2:])
        outputs = np.array([self.policy.outputs(np.ascontiguousarray(rows)) for rows in episodes])
        correction = reach * np.sinh(CURVATURE * outputs.reshape(start.shape)) / np.sinh(CURVATURE)
        if self.proposer.law:
            correction *= self._is_trusted(view, memory)[..., None]
        first, second = np.moveaxis(start + correction, -1, 0)
        return first, np.where(reach[..., 1] > 0, second.clip(0), second)

    def _is_trusted(self, view: View, memory: Arrays) -> Mask:
        broken = (view.network_max > view.v_max_pu) | (view.network_min < view.v_min_pu)
        if self.proposer.environment_version:
            broken |= view.loading > 1
        steps = memory["broken_steps"] = (memory["broken_steps"] + 1) * broken
        patience = _PATIENCE_STEPS[self.proposer.environment_version] + 1.5 * view.network_delay
        resting = np.where(steps > patience, _REST * patience, np.maximum(memory["resting_steps"] - 1, 0))
        memory["resting_steps"] = resting
        shortest_s, longest_s = self.policy.metadata["step_s"]
        return (resting == 0) & (shortest_s / _OTHER_STEPS < view.step_s < longest_s * _OTHER_STEPS)


@dataclass(frozen=True)
class GeneralistV1(Generalist):
    """One whose law drives batteries, regulators and banks too.

    That law has no bounds of its own. So PV systems keep to those of `guard` while the network rests, and
    while the highest voltage is one that they cannot move, such as that of a source at the limit.
    """

    all_kinds: ClassVar[bool] = True

    def initial_memory(self, view: View) -> dict[str, Any]:
        return super().initial_memory(view) | Doubting().initial_memory(view)

    def __call__(self, view: View, memory: Arrays) -> tuple[Floats, Floats]:
        first, second = super().__call__(view, memory)
        doubt = Doubt(view, memory)
        immovable = (view.max_dv_dp < _IMMOVABLE * view.peak_dv_dp) & (doubt.high > -ZONE_PU)
        doubt.wary = ((memory["resting_steps"] > 0) | immovable) & (view.is_pv > 0)
        return guarded(view, doubt, first, second)


def controller(policy: "Policy", env: Any) -> Controller:
    """A generalist for an environment. One of version 0 runs on version 1 too, where it moves only PV."""
    proposer, setting = Proposer.of(policy.metadata), setting_of(env)
    if proposer.environment_version:
        setting.require_kinds("This policy")
    law = (GeneralistV1 if proposer.environment_version else Generalist)(policy, proposer)
    return Controller(law, setting).following(env)
