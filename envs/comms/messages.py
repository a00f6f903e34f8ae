"""One step of message passing: which links deliver, and the neighbours' reports."""

import numpy as np

from feedergym.envs.arrays import Mask
from feedergym.envs.comms.buffers import (
    CURTAILMENT,
    NEVER,
    REACTIVE_UTILISATION,
    REPORT_FIELDS,
    Buffers,
    LinkArrays,
    Scratch,
    counted,
    mean_or,
    reverse,
)
from feedergym.envs.comms.packed_extremes import EXTREMES, UNKNOWN
from feedergym.envs.comms.random_numbers import uniform
from feedergym.envs.comms.relay import delayed, due_slot, relay
from feedergym.envs.comms.routes import Routes, Timing
from feedergym.envs.compiled.episode_blocks import Block, lanes_of, only, scratch_of
from feedergym.envs.compiled.kernels import inlined, subroutine
from feedergym.envs.compiled.simd import any_of, at_least, element, equal, like, where, width
from feedergym.envs.compiled.simd_views import lanes_in, rows_in


@subroutine
def exchange(
    links: LinkArrays,
    routes: Routes,
    time: Timing,
    buffers: Buffers,
    scratch: Scratch,
    block: Block,
    loss: float,
) -> None:
    """Carry a block's messages from the previous step up to its present one, losing this share of them."""
    for epoch in range(len(routes.first_step) - 1, -1, -1):
        first_step = float(routes.first_step[epoch]) if epoch else -np.inf
        cohort = only(block, at_least(block.step, first_step), len(buffers.key))
        if not any_of(cohort.active):
            continue
        block = only(block, 1.0 - cohort.active, len(buffers.key))
        _draw_arrivals(routes.up[epoch], loss, buffers, scratch, cohort)
        rerouted = only(cohort, equal(cohort.step, first_step), len(buffers.key))
        if any_of(rerouted.active):
            _leave_routes(links, routes.relays[epoch], buffers, rerouted)
        _pass_on(links, buffers, scratch, cohort)
        _report(links, time, routes.relays[epoch], buffers, scratch, cohort)
        relay(links, routes, time, buffers, scratch, cohort, epoch)


@inlined
def _draw_arrivals(up: Mask, loss: float, buffers: Buffers, scratch: Scratch, block: Block) -> None:
    arrives = scratch_of(scratch.arrives, block)
    for link in range(len(up)):
        arrives[link] = block.active if up[link] else like(block.active, 0.0)
    for lane in range(width(block.active) if loss > 0 else 0):
        key, step = buffers.key[int(element(block.episode, lane))], int(element(block.step, lane))
        for link in range(len(up)):
            scratch.arrives[0, link, lane] *= uniform(key, step, link) >= loss


@inlined
def _leave_routes(links: LinkArrays, relays: Mask, buffers: Buffers, block: Block) -> None:
    """Drop the extremes on every link that is not in the tree."""
    extremes, queue = lanes_of(buffers.extremes, block), lanes_of(buffers.extreme_queue, block)
    for link in range(len(relays)):
        for field in range(0 if relays[link] else EXTREMES):
            extremes[link, field] = UNKNOWN
            for slot in range(links.extreme_slot[link], links.extreme_slot[link + 1]):
                queue[slot, field] = UNKNOWN


@inlined
def _pass_on(links: LinkArrays, buffers: Buffers, scratch: Scratch, block: Block) -> None:
    """A station without an inverter passes on the mean of the curtailments that its other neighbours sent."""
    received, passed_on = lanes_of(buffers.received, block), scratch_of(scratch.passed_on, block)
    total, count = scratch_of(scratch.heard_total, block), scratch_of(scratch.heard_count, block)
    for station in range(links.agents, scratch.heard_total.shape[1]):
        total[station] = count[station] = 0.0
    for link in links.to_others:
        station, (said, one) = links.receiver[link], counted(received[link, CURTAILMENT])
        total[station], count[station] = total[station] + said, count[station] + one
    for link in links.to_others:
        station, (said, one) = links.receiver[link], counted(received[link, CURTAILMENT])
        passed_on[reverse(link)] = mean_or(total[station] - said, count[station] - one, np.nan)


@inlined
def _report(
    links: LinkArrays, time: Timing, relays: Mask, buffers: Buffers, scratch: Scratch, block: Block
) -> None:
    """Send each station's report to its neighbours, deliver what is due, and forget silent neighbours."""
    number, active, step, slot = block.number, block.active, block.step, links.report_slot
    sent, passed_on = lanes_of(buffers.sent, block), scratch_of(scratch.passed_on, block)
    delivered = like(step, 0.0)
    for link in range(len(relays)):
        station, arrives = links.sender[link], scratch_of(scratch.arrives, block)[link]
        into, shares_setpoints = (
            lanes_in(buffers.received, number, arrives),
            links.inside[link] or relays[link],
        )
        is_delayed = slot[link + 1] > slot[link]
        if is_delayed:
            due = due_slot(buffers.report_queue, number, slot, link, step)
        for field in range(links.first_field[link], REPORT_FIELDS):
            if field >= REACTIVE_UTILISATION and not shares_setpoints:
                value = like(step, np.nan)
            elif field == CURTAILMENT and station >= links.agents:
                value = passed_on[link]
            else:
                value = sent[station, field]
            if is_delayed:
                value = delayed(due, field, value, active)
            into[link, field] = value
        heard_step = lanes_in(buffers.heard_step, number, arrives)
        heard_step[link] = step
        delivered = delivered + arrives
        silent = where(at_least(step - heard_step[link], float(time.timeout_steps)), active, 0.0)
        if any_of(silent):
            lanes_in(buffers.heard_step, number, silent)[link] = NEVER
            for field in range(links.first_field[link], REPORT_FIELDS):
                lanes_in(buffers.received, number, silent)[link, field] = np.nan
            for field in range(EXTREMES):
                lanes_in(buffers.extremes, number, silent)[link, field] = UNKNOWN
    rows_in(buffers.delivered, block.target)[0] = delivered
