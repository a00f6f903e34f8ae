"""One step of message passing: neighbours' reports and the max/min protocols."""

from typing import NamedTuple

import numpy as np
from numba import njit

from feedergym.envs.comms.draws import uniform
from feedergym.envs.comms.links import BETWEEN, INSIDE, SHARED
from feedergym.envs.comms.routes import Routes, Timing
from feedergym.envs.comms.stations import CHANNELS
from feedergym.envs.grid.arrays import Floats, Indices, Ints, Mask

VOLTAGE, REACTIVE_UTILISATION, CURTAILMENT = range(CHANNELS, CHANNELS + 3)
"""The fields of a report, after a reading for each channel. NaN: the sender has nothing to say."""
REPORT_FIELDS = CHANNELS + 3
NEVER = -(2**40)


class Wiring(NamedTuple):
    """`Links` as the kernels take them, with the place of each link's delay line in the queues."""

    agents: int
    packet_loss: float
    sender: Indices
    receiver: Indices
    kind: Ints
    slow: Mask
    report_slot: Indices
    extreme_slot: Indices


class Mail(NamedTuple):
    """What stations say, what is under way and what has arrived, each with a leading batch axis.

    Attributes:
        key: The episode's random key.
        report: (stations, `REPORT_FIELDS`) What each station would report now.
        own_extremes: (stations, 2) Highest and lowest of the nodes that it watches, packed.
        report_queue, extreme_queue: The delay lines.
        reports, extremes: (links, ...) The last delivery on each link.
        heard_step: (links,) When that was, or `NEVER` once the link has timed out.
        delivered: Reports delivered in the last step.
    """

    key: Ints
    report: Floats
    own_extremes: Ints
    report_queue: Floats
    extreme_queue: Ints
    reports: Floats
    extremes: Ints
    heard_step: Ints
    delivered: Ints


@njit(cache=True, nogil=True)
def exchange(
    wiring: Wiring, routes: Routes, time: Timing, mail: Mail, steps: Ints, episodes: Mask, lossless: bool
) -> None:
    """Carry messages from the previous step up to `steps`."""
    links, stations = len(wiring.sender), mail.report.shape[1]
    arrives = np.empty(links, dtype=np.bool_)
    heard = np.empty((stations, 2))
    for episode in range(len(episodes)):
        if not episodes[episode]:
            continue
        step = steps[episode]
        epoch = len(routes.first_step) - 1
        while epoch > 0 and routes.first_step[epoch] > step:
            epoch -= 1
        up, relays = routes.up[epoch], routes.relays[epoch]
        for link in range(links):
            arrives[link] = up[link]
        if wiring.packet_loss > 0 and not lossless:
            for link in range(links):
                if uniform(mail.key[episode], step, link) < wiring.packet_loss:
                    arrives[link] = False
        extremes, queue = mail.extremes[episode], mail.extreme_queue[episode]
        if epoch > 0 and routes.first_step[epoch] == step:
            for link in range(links):
                if not relays[link]:
                    for field in range(4):
                        extremes[link, field] = 0
                        for slot in range(wiring.extreme_slot[link], wiring.extreme_slot[link + 1]):
                            queue[slot, field] = 0
        mail.delivered[episode] = _report(
            wiring, time, relays, arrives, heard, step, mail.report[episode],
            mail.report_queue[episode], mail.reports[episode], mail.heard_step[episode], extremes,
        )  # fmt: skip
        _relay(
            wiring, time, routes.start[epoch], routes.incoming[epoch], arrives, step,
            mail.own_extremes[episode], queue, extremes,
        )  # fmt: skip


@njit(cache=True, nogil=True, error_model="numpy")
def _report(
    wiring: Wiring,
    time: Timing,
    relays: Mask,
    arrives: Mask,
    heard: Floats,
    step: int,
    report: Floats,
    queue: Floats,
    reports: Floats,
    heard_step: Ints,
    extremes: Ints,
) -> int:
    """Send each station's report to its neighbours, deliver what is due, and forget silent neighbours.

    A station without an inverter passes on the mean of the curtailments that its other neighbours reported.
    """
    agents, sender, receiver, kind = wiring.agents, wiring.sender, wiring.receiver, wiring.kind
    slow, slot = wiring.slow, wiring.report_slot
    for station in range(agents, len(heard)):
        heard[station, 0] = heard[station, 1] = 0.0
    for link in range(len(sender)):
        if receiver[link] >= agents and not np.isnan(reports[link, CURTAILMENT]):
            heard[receiver[link], 0] += reports[link, CURTAILMENT]
            heard[receiver[link], 1] += 1.0

    fast_at, slow_at = step % time.fast_steps, step % time.slow_steps
    for link in range(len(sender)):
        station, at = sender[link], np.uint64(slot[link] + (slow_at if slow[link] else fast_at))
        for field in range(REPORT_FIELDS):
            queue[at, field] = report[station, field]
        if kind[link] == SHARED or (kind[link] == BETWEEN and not relays[link]):
            queue[at, REACTIVE_UTILISATION] = queue[at, CURTAILMENT] = np.nan
        elif station >= agents:
            total, count = heard[station, 0], heard[station, 1]
            if not np.isnan(reports[link ^ 1, CURTAILMENT]):
                total, count = total - reports[link ^ 1, CURTAILMENT], count - 1.0
            queue[at, CURTAILMENT] = total / count if count > 0 else np.nan

    fast_at, slow_at = (step + 1) % time.fast_steps, (step + 1) % time.slow_steps
    delivered = 0
    for link in range(len(sender)):
        if arrives[link]:
            at = np.uint64(slot[link] + (slow_at if slow[link] else fast_at))
            for field in range(REPORT_FIELDS):
                reports[link, field] = queue[at, field]
            heard_step[link] = step
            delivered += 1
        elif step - heard_step[link] >= time.timeout_steps:
            heard_step[link] = NEVER
            for field in range(REPORT_FIELDS):
                reports[link, field] = np.nan
            for field in range(4):
                extremes[link, field] = 0
    return delivered


@njit(cache=True, nogil=True, error_model="numpy")
def _relay(
    wiring: Wiring,
    time: Timing,
    start: Indices,
    incoming: Indices,
    arrives: Mask,
    step: int,
    own: Ints,
    queue: Ints,
    extremes: Ints,
) -> None:
    """The max/min protocols, tick by tick.

    A station tells each neighbour on the relay tree the worst of what it watches and what its *other*
    neighbours last said. Nothing echoes, so an extreme that recedes is dropped as fast as it spread, with no
    forgetting factor to bias it.
    """
    kind, slow, slot = wiring.kind, wiring.slow, wiring.extreme_slot
    for tick in range(step * time.ticks_per_step, (step + 1) * time.ticks_per_step):
        fast_at, slow_at = tick % time.fast_ticks, tick % time.slow_ticks
        for station in range(len(own)):
            # The four extremes are spelt out, which keeps them in registers: worst, and second worst.
            high = near_high = own[station, 0]
            low = near_low = own[station, 1]
            high_2 = low_2 = near_high_2 = near_low_2 = 0
            for position in range(start[station], start[station + 1]):
                link = incoming[position]
                high, high_2 = _worst_two(high, high_2, extremes[link, 0])
                low, low_2 = _worst_two(low, low_2, extremes[link, 1])
                near_high, near_high_2 = _worst_two(near_high, near_high_2, extremes[link, 2])
                near_low, near_low_2 = _worst_two(near_low, near_low_2, extremes[link, 3])
            for position in range(start[station], start[station + 1]):
                link = incoming[position]
                at, inside = (
                    np.uint64(slot[link ^ 1] + (slow_at if slow[link] else fast_at)),
                    kind[link] == INSIDE,
                )
                queue[at, 0] = high_2 if extremes[link, 0] == high else high
                queue[at, 1] = low_2 if extremes[link, 1] == low else low
                queue[at, 2] = inside * (near_high_2 if extremes[link, 2] == near_high else near_high)
                queue[at, 3] = inside * (near_low_2 if extremes[link, 3] == near_low else near_low)
        fast_at, slow_at = (tick + 1) % time.fast_ticks, (tick + 1) % time.slow_ticks
        for position in range(start[len(own)]):
            link = incoming[position]
            if arrives[link]:
                at = np.uint64(slot[link] + (slow_at if slow[link] else fast_at))
                for field in range(4):
                    extremes[link, field] = queue[at, field]


@njit(cache=True, nogil=True)
def _worst_two(worst: int, second: int, other: int) -> tuple[int, int]:
    return max(worst, other), max(second, min(worst, other))
