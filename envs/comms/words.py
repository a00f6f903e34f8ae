"""Numbers that agents write, carried by the protocols that carry curtailment and the highest voltage.

Each number has buffers of its own, and the episodes' keys. So it meets the same delays, losses and outages.
"""

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.buffers import CURTAILMENT, Buffers, LinkArrays, Scratch
from feedergym.envs.comms.layer import Layer, forget
from feedergym.envs.comms.messages import exchange
from feedergym.envs.comms.packed_extremes import HIGHEST
from feedergym.envs.comms.routes import Routes, Timing
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.episode_blocks import Lanes, block_at
from feedergym.envs.compiled.kernels import inlined, kernel, subroutine
from feedergym.envs.compiled.simd import any_of

_LIFT = 2.0
"""Added to a number on its way to a maximum, which puts it above an unknown extreme."""


class Words:
    """A channel for `size` numbers from each agent, each from -1 to 1.

    Args:
        bits: How many a link has for each number, if that is a limit.

    Attributes:
        mean, highest: (size, batch, agents) What each agent has heard from its neighbours, and its scope.
        delivered: (size, batch, links) What each link last delivered, or NaN if nothing.
    """

    def __init__(self, layer: Layer, size: int, bits: int | None) -> None:
        plan, batch, self._lanes = layer.plan, len(layer.buffers.key), layer.lanes
        links = plan.link_arrays._replace(first_field=np.full_like(plan.link_arrays.first_field, CURTAILMENT))
        stations, count = len(plan.stations), len(plan.links)
        self.mean, self.highest = np.zeros((2, size, batch, links.agents))
        self.delivered = np.zeros((size, batch, count))
        self._buffers = [
            Buffers.of(links, stations, batch)._replace(key=layer.buffers.key) for _ in range(size)
        ]
        shared = (
            self._lanes,
            links,
            plan.routes,
            plan.timing,
            Scratch.of(stations, count, 0, len(self._lanes)),
        )
        heard = np.zeros(links.agents)
        self._carriers = [Bound(_carry, *shared, bits or 0, heard, buffers) for buffers in self._buffers]

    def reset(self, episodes: Mask) -> None:
        """Start these episodes with nothing said."""
        for buffers in self._buffers:
            forget(buffers, episodes)
        self.mean[:, episodes], self.highest[:, episodes], self.delivered[:, episodes] = 0, 0, np.nan

    def step(self, written: Floats, told: Floats, steps: Ints, episodes: Mask) -> None:
        """Carry the numbers for one step.

        Args:
            written, told: (size, batch, agents) What each agent means to say, and what it sends.
        """
        for k, carry in enumerate(self._carriers):
            carry(self.mean[k], self.highest[k], self.delivered[k], written[k], told[k], steps, episodes)


@inlined
def rounded(number: float, bits: int) -> float:
    """The nearest of evenly spaced values from -1 to 1, with 0. One bit has 0 and 1; 0 bits is no limit."""
    if bits == 0:
        return number
    if bits == 1:
        return 1.0 if number > 0.5 else 0.0
    levels = 2.0 ** (bits - 1) - 1
    return np.rint(number * levels) / levels


@kernel
def _carry(
    lanes: Lanes, links: LinkArrays, routes: Routes, time: Timing, scratch: Scratch, bits: int, heard: Floats,
    buffers: Buffers, mean: Floats, highest: Floats, delivered: Floats, written: Floats, told: Floats,
    steps: Ints, episodes: Mask,
) -> None:  # fmt: skip
    for number in range(len(buffers.sent)):
        block, first = block_at(lanes, number, steps, episodes), number * len(lanes)
        if not any_of(block.active):
            continue
        for e in range(first, min(first + len(lanes), len(episodes))):
            for a in range(links.agents if episodes[e] else 0):
                buffers.sent[number, a, CURTAILMENT, e - first] = told[e, a]
                buffers.own_extremes[number, a, HIGHEST, e - first] = told[e, a] + _LIFT
        exchange(links, routes, time, buffers, scratch, block, links.packet_loss)
        for e in range(first, min(first + len(lanes), len(episodes))):
            if episodes[e]:
                received, extremes = buffers.received[number], buffers.extremes[number]
                for link in range(len(links.sender)):
                    value = received[link, CURTAILMENT, e - first]
                    delivered[e, link] = value if np.isnan(value) else rounded(value, bits)
                _listen(
                    links,
                    extremes[:, HIGHEST, e - first],
                    delivered[e],
                    written[e],
                    heard,
                    mean[e],
                    highest[e],
                )


@subroutine
def _listen(
    links: LinkArrays, extremes: Floats, delivered: Floats, own: Floats, heard: Floats, mean: Floats,
    highest: Floats,
) -> None:  # fmt: skip
    """One episode's means and maxima. An agent's own number is in its maximum, and stands in for silence."""
    for a in range(links.agents):
        heard[a], mean[a], highest[a] = 0.0, 0.0, own[a]
    for link, a in enumerate(links.receiver):
        if a < links.agents:
            highest[a] = max(highest[a], extremes[link] - _LIFT)
            if not np.isnan(delivered[link]):
                heard[a], mean[a] = heard[a] + 1, mean[a] + delivered[link]
    for a in range(links.agents):
        mean[a] = mean[a] / heard[a] if heard[a] else own[a]
