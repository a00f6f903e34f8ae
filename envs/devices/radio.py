"""The last numbers of an action, which an agent says to the others."""

from functools import partial
from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.comms.links import INSIDE
from feedergym.envs.comms.words import Words, rounded
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.features import Feature
from feedergym.envs.grid.engine import Solution
from feedergym.envs.observation.observer import FeatureWriter, Sources
from feedergym.envs.reward import Measure, RewardTerm, Truth
from feedergym.envs.scenarios.world import World

_FLOAT_BITS = 32


class Radio(Device):
    """Sends each agent's message. A stuck agent repeats its last, and false reports add their offset to it.

    Attributes:
        words: The channel, with what it has delivered.
        sent_bytes: (batch,) What the agents sent in the last step. A 0 need not be sent.
    """

    kind: ClassVar[str] = "radio"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        scenario, self._steps = parts.world.scenario, parts.steps
        size, bits, limits = scenario.message_size or 0, scenario.message_bits, scenario.limits
        self.words, self.sent_bytes = Words(parts.layer, size, bits), np.zeros(len(parts.steps))
        self._written, self._told = np.zeros((2, size, *parts.fleet.p_kw.shape))
        self._write = Bound(
            _write, bits or 0, _bytes_a_number(parts.world), 2 / (limits.v_max_pu - limits.v_min_pu),
            parts.layer.readings.false_offset_pu, parts.fleet.stuck, self._written, self._told,
            self.sent_bytes,
        )  # fmt: skip

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        self._written[:, episodes] = self._told[:, episodes] = self.sent_bytes[episodes] = 0
        self.words.reset(episodes)

    def step(self, actions: Floats, sun_pu: Floats, episodes: Mask) -> None:
        self._write(actions, episodes)

    def follow(self, solution: Solution, episodes: Mask) -> None:
        self.words.step(self._written, self._told, self._steps, episodes & (self._steps > 0))


def _bytes_a_number(world: World) -> Floats:
    """(agents,) An agent sends a copy to each of its neighbours in the cluster."""
    links, agents = world.plan.links, len(world.inverters)
    copies = np.bincount(links.sender[links.kind == INSIDE], minlength=agents)[:agents]
    return copies * (world.scenario.message_bits or _FLOAT_BITS) / 8


@kernel
def _write(
    bits: int, bytes_each: Floats, per_pu: float, offset_pu: Floats, stuck: Mask, written: Floats,
    told: Floats, sent_bytes: Floats, actions: Floats, episodes: Mask,
) -> None:  # fmt: skip
    first = actions.shape[2] - len(written)
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        sent_bytes[e] = 0.0
        for k in range(len(written)):
            for a in range(len(bytes_each)):
                if not stuck[e, a]:
                    written[k, e, a] = rounded(min(max(actions[e, a, first + k], -1.0), 1.0), bits)
                told[k, e, a] = rounded(
                    min(max(written[k, e, a] + offset_pu[e, a] * per_pu, -1.0), 1.0), bits
                )
                sent_bytes[e] += bytes_each[a] if told[k, e, a] else 0.0


def _heard(what: str, number: int, sources: Sources) -> Floats:
    return getattr(sources.devices[Radio.kind].words, what)[number]


def features(size: int) -> dict[Feature, FeatureWriter]:
    """The neighbours' mean of each number, and then each one's maximum over the scope."""
    kinds = ("mean", "mean", "neighbours' mean"), ("max", "highest", "scope's maximum")
    return {
        Feature(f"message_{name}_{k}", "share", -1, 1, f"the {words} of number {k}"): partial(_heard, what, k)
        for name, what, words in kinds
        for k in range(size)
    }


def _sent(truth: Truth) -> Floats:
    return truth.devices[Radio.kind].sent_bytes


def _sent_each(truth: Truth) -> Floats:
    return _sent(truth) / len(truth.world.inverters)


def _most_each(world: World) -> float:
    return float(_bytes_a_number(world).mean() * (world.scenario.message_size or 0))


TERMS = (RewardTerm("messages", None, _most_each, _sent_each, lasting=False),)
INFO: dict[str, Measure] = {"message_bytes": _sent}
