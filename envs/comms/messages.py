"""One step of message passing: which links deliver, and the neighbours' reports."""

import numpy as np

from feedergym.envs.comms.draws import uniform
from feedergym.envs.comms.mail import CURTAILMENT, NEVER, REPORT_FIELDS, SUMMARY, Desk, Mail, Wiring
from feedergym.envs.comms.relay import relay
from feedergym.envs.comms.routes import Routes, Timing
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.compiled.quads import quad, read, swap, write
from feedergym.envs.compiled.simd import element
from feedergym.envs.grid.arrays import Floats, Mask


@kernel
def exchange(
    wiring: Wiring, routes: Routes, time: Timing, mail: Mail, desk: Desk, e: int, step: int, lossless: bool
) -> None:
    """Carry episode `e`'s messages from the previous step up to `step`."""
    links, epoch = len(wiring.sender), len(routes.first_step) - 1
    while epoch > 0 and routes.first_step[epoch] > step:
        epoch -= 1
    arrives, relays = routes.up[epoch], routes.relays[epoch]
    if wiring.packet_loss > 0 and not lossless:
        for link in range(links):
            desk.arrives[link] = arrives[link] & (uniform(mail.key[e], step, link) >= wiring.packet_loss)
        arrives = desk.arrives
    if epoch > 0 and routes.first_step[epoch] == step:
        for link in range(links):
            if not relays[link]:
                write(mail.extremes[e], 4 * link, quad(0.0, 0.0, 0.0, 0.0))
                for slot in range(wiring.extreme_slot[link], wiring.extreme_slot[link + 1]):
                    write(mail.extreme_queue[e], 4 * slot, quad(0.0, 0.0, 0.0, 0.0))
    _pass_on(wiring, mail.reports[e], desk)
    _report(wiring, time, relays, arrives, mail, desk.passed_on, e, step)
    tree = routes.tree[routes.tree_start[epoch] : routes.tree_start[epoch + 1]]
    relay(wiring, time, tree, arrives, mail, desk.worst, e, step)


@inlined
def _pass_on(wiring: Wiring, reports: Floats, desk: Desk) -> None:
    """A station without an inverter passes on the mean of the curtailments that its other neighbours sent."""
    heard = desk.heard
    for station in range(wiring.agents, len(heard)):
        heard[station, 0] = heard[station, 1] = 0.0
    for link in wiring.to_others:
        if not np.isnan(reports[link, CURTAILMENT]):
            heard[wiring.receiver[link], 0] += reports[link, CURTAILMENT]
            heard[wiring.receiver[link], 1] += 1.0
    for link in wiring.to_others:
        total, count = heard[wiring.receiver[link], 0], heard[wiring.receiver[link], 1]
        if not np.isnan(reports[link, CURTAILMENT]):
            total, count = total - reports[link, CURTAILMENT], count - 1.0
        desk.passed_on[link ^ np.uint32(1)] = total / count if count > 0 else np.nan


@kernel
def _report(
    wiring: Wiring,
    time: Timing,
    relays: Mask,
    arrives: Mask,
    mail: Mail,
    passed_on: Floats,
    e: int,
    step: int,
) -> None:
    """Send each station's report to its neighbours, deliver what is due, and forget silent neighbours."""
    slot, heard_step, delivered = wiring.report_slot, mail.heard_step[e], 0
    report, queue, reports = mail.report[e], mail.report_queue[e], mail.reports[e]
    fast_at, slow_at = step % max(time.fast_steps - 1, 1), step % max(time.slow_steps - 1, 1)
    for link in range(len(arrives)):
        station = wiring.sender[link]
        readings = read(report, station * REPORT_FIELDS)  # The two quads of a report overlap.
        summary = read(report, station * REPORT_FIELDS + SUMMARY)
        if not (wiring.inside[link] or relays[link]):
            summary = quad(element(summary, 0), element(summary, 1), np.nan, np.nan)
        elif station >= wiring.agents:
            summary = quad(element(summary, 0), element(summary, 1), element(summary, 2), passed_on[link])
        if slot[link + 1] > slot[link]:
            at = (slot[link] + (slow_at if wiring.slow[link] else fast_at)) * REPORT_FIELDS
            due = read(queue, at)
            summary = swap(queue, at + SUMMARY, summary)
            write(queue, at, readings)
            readings = due
        if arrives[link]:
            write(reports, link * REPORT_FIELDS, readings)
            write(reports, link * REPORT_FIELDS + SUMMARY, summary)
            heard_step[link] = step
            delivered += 1
        elif step - heard_step[link] >= time.timeout_steps:
            heard_step[link] = NEVER
            for field in range(REPORT_FIELDS):
                reports[link, field] = np.nan
            write(mail.extremes[e], 4 * link, quad(0.0, 0.0, 0.0, 0.0))
    mail.delivered[e] = delivered
