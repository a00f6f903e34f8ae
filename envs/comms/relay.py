"""The max/min protocols.

A station tells each neighbour on the relay tree the worst of what it watches and what its *other* neighbours
last said. Nothing echoes, so an extreme that recedes is dropped as fast as it spread, with no forgetting
factor to bias it.
"""

import numpy as np

from feedergym.envs.arrays import Floats, Indices
from feedergym.envs.comms.buffers import Buffers, LinkArrays, Scratch
from feedergym.envs.comms.routes import Routes, Timing
from feedergym.envs.compiled.episode_blocks import Block, lanes_of
from feedergym.envs.compiled.kernels import inlined
from feedergym.envs.compiled.simd import Vector, if_above, larger, modulo
from feedergym.envs.compiled.simd_views import LaneView, lanes_in, staggered


@inlined
def due_slot(queue: Floats, number: int, slot: Indices, link: int, now: Vector) -> LaneView:
    """A view of a block's queue, whose item 0 is the slot of a link's delay line that is due."""
    return staggered(queue, number, float(slot[link]) + modulo(now, slot[link + 1] - slot[link]))


@inlined
def delayed(due: LaneView, field: int, sent: Vector, active: Vector) -> Vector:
    """Take a value out of a `due_slot`, and put another in."""
    taken = due[0, field]
    due[0, field] = if_above(active, 0.0, sent, taken)
    return taken


@inlined
def relay(
    wiring: LinkArrays, routes: Routes, time: Timing, mail: Buffers, desk: Scratch, block: Block, epoch: int
) -> None:
    """Pass a block's extremes along the epoch's tree, tick by tick through one step."""
    start, incoming, slot = routes.start[epoch], routes.incoming[epoch], wiring.extreme_slot
    own, arrives = lanes_of(mail.own_extremes, block), lanes_in(desk.arrives, 0, block.active)
    extremes = lanes_of(mail.extremes, block)
    schedule = routes.schedule[epoch][: start[-1]]
    for tick in range(time.ticks_per_step):
        now = block.step * float(time.ticks_per_step) + float(tick)
        for turn in range(len(schedule)):
            if not schedule[turn, 1] <= tick <= schedule[turn, 2]:
                continue
            link = schedule[turn, 0]
            station, back = wiring.sender[link], link ^ np.uint32(1)
            high = near_high = own[station, 0]
            low = near_low = own[station, 1]
            for position in range(start[station], start[station + 1]):
                other = incoming[position]
                if other != back:
                    high, low = larger(high, extremes[other, 0]), larger(low, extremes[other, 1])
                    if wiring.inside[other]:  # A cluster's extremes stay within it.
                        near_high = larger(near_high, extremes[other, 2])
                        near_low = larger(near_low, extremes[other, 3])
            if slot[link + 1] > slot[link]:
                due = due_slot(mail.extreme_queue, block.number, slot, link, now)
                high, low = delayed(due, 0, high, block.active), delayed(due, 1, low, block.active)
                if wiring.inside[link]:
                    near_high = delayed(due, 2, near_high, block.active)
                    near_low = delayed(due, 3, near_low, block.active)
            into = lanes_in(mail.extremes, block.number, arrives[link])
            into[link, 0], into[link, 1] = high, low
            if wiring.inside[link]:
                into[link, 2], into[link, 3] = near_high, near_low
