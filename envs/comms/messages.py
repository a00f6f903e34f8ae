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
)
from feedergym.envs.comms.random_numbers import uniform
from feedergym.envs.comms.relay import delayed, due_slot, relay
from feedergym.envs.comms.routes import Routes, Timing
from feedergym.envs.compiled.episode_blocks import Block, lanes_of, only
from feedergym.envs.compiled.kernels import inlined, subroutine
from feedergym.envs.compiled.simd import any_of, element, if_above, if_equal, like, width
from feedergym.envs.compiled.simd_views import lanes_in, rows_in


@subroutine
def exchange(
    wiring: LinkArrays, routes: Routes, time: Timing, mail: Buffers, desk: Scratch, block: Block, loss: float
) -> None:
    """Carry a block's messages from the previous step up to its present one, losing this share of them."""
    for epoch in range(len(routes.first_step) - 1, -1, -1):
        first_step = float(routes.first_step[epoch]) if epoch else -np.inf
        cohort = only(block, if_above(first_step, block.step, 0.0, 1.0), len(mail.key))
        if not any_of(cohort.active):
            continue
        block = only(block, 1.0 - cohort.active, len(mail.key))
        _draw_arrivals(routes.up[epoch], loss, mail, desk, cohort)
        rerouted = only(cohort, if_equal(cohort.step, first_step, 1.0, 0.0), len(mail.key))
        if any_of(rerouted.active):
            _leave_routes(wiring, routes.relays[epoch], mail, rerouted)
        _pass_on(wiring, mail, desk, cohort)
        _report(wiring, time, routes.relays[epoch], mail, desk, cohort)
        relay(wiring, routes, time, mail, desk, cohort, epoch)


@inlined
def _draw_arrivals(up: Mask, loss: float, mail: Buffers, desk: Scratch, block: Block) -> None:
    arrives = lanes_in(desk.arrives, 0, like(block.active, 1.0))
    for link in range(len(up)):
        arrives[link] = block.active if up[link] else like(block.active, 0.0)
    for lane in range(width(block.active) if loss > 0 else 0):
        key, step = mail.key[int(element(block.episode, lane))], int(element(block.step, lane))
        for link in range(len(up)):
            desk.arrives[0, link, lane] *= uniform(key, step, link) >= loss


@inlined
def _leave_routes(wiring: LinkArrays, relays: Mask, mail: Buffers, block: Block) -> None:
    """Drop the extremes on every link that is not in the tree."""
    extremes, queue = lanes_of(mail.extremes, block), lanes_of(mail.extreme_queue, block)
    for link in range(len(relays)):
        for field in range(0 if relays[link] else 4):
            extremes[link, field] = 0.0
            for slot in range(wiring.extreme_slot[link], wiring.extreme_slot[link + 1]):
                queue[slot, field] = 0.0


@inlined
def _pass_on(wiring: LinkArrays, mail: Buffers, desk: Scratch, block: Block) -> None:
    """A station without an inverter passes on the mean of the curtailments that its other neighbours sent."""
    every = like(block.active, 1.0)
    reports, heard = lanes_in(mail.reports, block.number, every), lanes_in(desk.heard, 0, every)
    for station in range(wiring.agents, desk.heard.shape[1]):
        heard[station, 0] = heard[station, 1] = 0.0
    for link in wiring.to_others:
        station, (said, one) = wiring.receiver[link], counted(reports[link, CURTAILMENT])
        heard[station, 0] = heard[station, 0] + said
        heard[station, 1] = heard[station, 1] + one
    for link in wiring.to_others:
        station, (said, one) = wiring.receiver[link], counted(reports[link, CURTAILMENT])
        total = heard[station, 0] - said
        count = heard[station, 1] - one
        lanes_in(desk.passed_on, 0, every)[link ^ np.uint32(1)] = if_above(count, 0.0, total / count, np.nan)


@inlined
def _report(
    wiring: LinkArrays, time: Timing, relays: Mask, mail: Buffers, desk: Scratch, block: Block
) -> None:
    """Send each station's report to its neighbours, deliver what is due, and forget silent neighbours."""
    number, active, step, slot = block.number, block.active, block.step, wiring.report_slot
    report, passed_on = lanes_of(mail.report, block), lanes_in(desk.passed_on, 0, active)
    delivered = like(step, 0.0)
    for link in range(len(relays)):
        station, arrives = wiring.sender[link], lanes_in(desk.arrives, 0, active)[link]
        into, shares_setpoints = lanes_in(mail.reports, number, arrives), wiring.inside[link] or relays[link]
        is_delayed = slot[link + 1] > slot[link]
        if is_delayed:
            due = due_slot(mail.report_queue, number, slot, link, step)
        for field in range(wiring.first_field[link], REPORT_FIELDS):
            if field >= REACTIVE_UTILISATION and not shares_setpoints:
                sent = like(step, np.nan)
            elif field == CURTAILMENT and station >= wiring.agents:
                sent = passed_on[link]
            else:
                sent = report[station, field]
            if is_delayed:
                sent = delayed(due, field, sent, active)
            into[link, field] = sent
        heard_step = lanes_in(mail.heard_step, number, arrives)
        heard_step[link] = step
        delivered = delivered + arrives
        silent = if_above(float(time.timeout_steps), step - heard_step[link], 0.0, active)
        if any_of(silent):
            lanes_in(mail.heard_step, number, silent)[link] = NEVER
            for field in range(wiring.first_field[link], REPORT_FIELDS):
                lanes_in(mail.reports, number, silent)[link, field] = np.nan
            for field in range(4):
                lanes_in(mail.extremes, number, silent)[link, field] = 0.0
    rows_in(mail.delivered, block.target)[0] = delivered
