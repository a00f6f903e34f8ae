"""The max/min protocols.

A station tells each neighbour on the relay tree the worst of what it watches and what its *other* neighbours
last said. Nothing echoes, so an extreme that recedes is dropped as fast as it spread, with no forgetting
factor to bias it.
"""

from feedergym.envs.arrays import Floats, Indices
from feedergym.envs.comms.buffers import Buffers, LinkArrays, Scratch, reverse
from feedergym.envs.comms.packed_extremes import CLUSTER_HIGHEST, CLUSTER_LOWEST, HIGHEST, LOWEST
from feedergym.envs.comms.routes import Routes, Timing
from feedergym.envs.compiled.episode_blocks import Block, lanes_of, scratch_of
from feedergym.envs.compiled.kernels import inlined
from feedergym.envs.compiled.simd import Vector, larger, modulo, where
from feedergym.envs.compiled.simd_views import LaneView, lanes_in, staggered


@inlined
def due_slot(queue: Floats, number: int, slot: Indices, link: int, now: Vector) -> LaneView:
    """A view of a block's queue, whose item 0 is the slot of a link's delay line that is due."""
    return staggered(queue, number, float(slot[link]) + modulo(now, slot[link + 1] - slot[link]))


@inlined
def delayed(due: LaneView, field: int, sent: Vector, active: Vector) -> Vector:
    """Take a value out of a `due_slot`, and put another in."""
    taken = due[0, field]
    due[0, field] = where(active, sent, taken)
    return taken


@inlined
def relay(
    links: LinkArrays,
    routes: Routes,
    time: Timing,
    buffers: Buffers,
    scratch: Scratch,
    block: Block,
    epoch: int,
) -> None:
    """Pass a block's extremes along the epoch's tree, tick by tick through one step."""
    start, incoming, slot = routes.start[epoch], routes.incoming[epoch], links.extreme_slot
    own, arrives = lanes_of(buffers.own_extremes, block), scratch_of(scratch.arrives, block)
    extremes = lanes_of(buffers.extremes, block)
    schedule = routes.schedule[epoch][: start[-1]]
    for tick in range(time.ticks_per_step):
        now = block.step * float(time.ticks_per_step) + float(tick)
        for turn in range(len(schedule)):
            link, first_tick, last_tick = schedule[turn, 0], schedule[turn, 1], schedule[turn, 2]
            if not first_tick <= tick <= last_tick:
                continue
            station, back = links.sender[link], reverse(link)
            high = cluster_high = own[station, HIGHEST]
            low = cluster_low = own[station, LOWEST]
            for position in range(start[station], start[station + 1]):
                other = incoming[position]
                if other != back:
                    high = larger(high, extremes[other, HIGHEST])
                    low = larger(low, extremes[other, LOWEST])
                    if links.inside[other]:  # A cluster's extremes stay within it.
                        cluster_high = larger(cluster_high, extremes[other, CLUSTER_HIGHEST])
                        cluster_low = larger(cluster_low, extremes[other, CLUSTER_LOWEST])
            if slot[link + 1] > slot[link]:
                due = due_slot(buffers.extreme_queue, block.number, slot, link, now)
                high = delayed(due, HIGHEST, high, block.active)
                low = delayed(due, LOWEST, low, block.active)
                if links.inside[link]:
                    cluster_high = delayed(due, CLUSTER_HIGHEST, cluster_high, block.active)
                    cluster_low = delayed(due, CLUSTER_LOWEST, cluster_low, block.active)
            into = lanes_in(buffers.extremes, block.number, arrives[link])
            into[link, HIGHEST], into[link, LOWEST] = high, low
            if links.inside[link]:
                into[link, CLUSTER_HIGHEST], into[link, CLUSTER_LOWEST] = cluster_high, cluster_low
