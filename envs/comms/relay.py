"""The max/min protocols.

A station tells each neighbour on the relay tree the worst of what it watches and what its *other* neighbours
last said. Nothing echoes, so an extreme that recedes is dropped as fast as it spread, with no forgetting
factor to bias it.
"""

import numpy as np

from feedergym.envs.comms.mail import Mail, Wiring
from feedergym.envs.comms.routes import Timing
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.compiled.quads import quad, read, swap, write
from feedergym.envs.compiled.simd import Vector, if_equal, larger, smaller
from feedergym.envs.grid.arrays import Floats, Indices, Mask


@kernel
def relay(
    wiring: Wiring, time: Timing, tree: Indices, arrives: Mask, mail: Mail, worst: Floats, e: int, step: int
) -> None:
    """Pass episode `e`'s extremes along the tree, tick by tick through one step."""
    sender, receiver, slot = wiring.sender, wiring.receiver, wiring.extreme_slot
    own, queue, extremes = mail.own_extremes[e], mail.extreme_queue[e], mail.extremes[e]
    for tick in range(step * time.ticks_per_step, (step + 1) * time.ticks_per_step):
        for station in range(len(own)):
            write(worst, 8 * station, read(own, 4 * station))
            write(worst, 8 * station + 4, quad(0.0, 0.0, 0.0, 0.0))
        for link in tree:
            _hear(worst, receiver[link], read(extremes, 4 * link))
            _hear(worst, sender[link], read(extremes, 4 * link + 4))
        fast_at, slow_at = tick % max(time.fast_ticks - 1, 1), tick % max(time.slow_ticks - 1, 1)
        for link in tree:
            back = np.uint64(link + 1)
            there = _other_than(worst, sender[link], read(extremes, 4 * link + 4))
            here = _other_than(worst, receiver[link], read(extremes, 4 * link))
            if not wiring.inside[link]:  # A cluster's extremes stay within it.
                there, here = there * quad(1.0, 1.0, 0.0, 0.0), here * quad(1.0, 1.0, 0.0, 0.0)
            if slot[back] > slot[link]:
                at = slow_at if wiring.slow[link] else fast_at
                there = swap(queue, 4 * (slot[link] + at), there)
                here = swap(queue, 4 * (slot[back] + at), here)
            if arrives[link]:
                write(extremes, 4 * link, there)
            if arrives[back]:
                write(extremes, 4 * link + 4, here)


@inlined
def _hear(worst: Floats, station: int, extremes: Vector) -> None:
    first, second = read(worst, 8 * station), read(worst, 8 * station + 4)
    write(worst, 8 * station, larger(first, extremes))
    write(worst, 8 * station + 4, larger(second, smaller(first, extremes)))


@inlined
def _other_than(worst: Floats, station: int, extremes: Vector) -> Vector:
    first = read(worst, 8 * station)
    return if_equal(extremes, first, read(worst, 8 * station + 4), first)
