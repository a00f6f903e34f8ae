"""One step of sensing: sensors, periodic meters, and inference from what has been delivered."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.comms.draws import normal
from feedergym.envs.comms.extremes import pack
from feedergym.envs.comms.inference import ratio_weight
from feedergym.envs.comms.mail import VOLTAGE, Mail
from feedergym.envs.comms.stations import CHANNELS
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.compiled.quads import quad
from feedergym.envs.compiled.simd import element, fnma, if_above, larger, like
from feedergym.envs.grid.arrays import Floats, Indices, Ints

EXCUSED_MARGIN_PU = 0.007
"""How far inside the limit an excused node is reported while it stands at its voltage without PV."""


class Watch(NamedTuple):
    """Which station watches which nodes, from which readings.

    A *feed* is one sensor channel as one station knows it. Station *s* has the feeds
    ``feed_start[s]:feed_start[s + 1]`` and watches the entries ``entry_start[s]:entry_start[s + 1]``.

    Attributes:
        channels: (stations, `CHANNELS`) The nodes that each station measures.
        feed_link: The link that carries the feed, or -1 for the station's own channel.
        entry_feeds, entry_weights: (entries, 3) What each watched node follows.
        entry_allowance: (entries, 2) What is taken off a high voltage, and added to a low one, when reported.
    """

    meter_steps: int
    meter_delay_steps: int
    noise_pu: float
    ratio_form: bool
    excuses: bool
    channels: Ints
    feed_start: Indices
    feed_link: Ints
    feed_channel: Indices
    feed_node: Indices
    entry_start: Indices
    entry_node: Indices
    entry_feeds: Indices
    entry_weights: Floats
    entry_allowance: Floats
    limits_pu: tuple[float, float]


class Readings(NamedTuple):
    """What has been measured, each with a leading batch axis.

    Attributes:
        metered, pending: (nodes,) The meter readings in use, and those on their way.
        metered_step: When the readings in use were taken.
        false_offset_pu: (stations,) What a faulty station adds to every voltage that it sends.
        error_pu: The largest error of any station's estimate. It is a metric, and no station knows it.
        allowance_pu: (entries, 2) Takes the place of `Watch.entry_allowance`, unless its batch is empty.
    """

    metered: Floats
    pending: Floats
    metered_step: Ints
    false_offset_pu: Floats
    error_pu: Floats
    allowance_pu: Floats


@inlined
def _excused(allowance_pu: float, room_pu: float) -> float:
    """The allowance now. That of a node which is within limits without PV fades to nothing at the limit."""
    if not 0 < allowance_pu < EXCUSED_MARGIN_PU:
        return allowance_pu
    return allowance_pu * min(max(room_pu / (EXCUSED_MARGIN_PU - allowance_pu), 0.0), 1.0)


@kernel
def sense(
    watch: Watch, readings: Readings, mail: Mail, change: Floats, truth: Floats, e: int, step: int
) -> None:
    """Read episode `e`'s sensors and due meters, infer the watched nodes, and leave the reports in `mail`."""
    _read_meters(watch, readings, truth, mail.key[e], e, step)
    _read_sensors(watch, readings.metered[e], mail, change, truth, e, step)
    if watch.ratio_form or watch.excuses or len(readings.allowance_pu):
        _infer(watch, readings, mail, change, truth, e, step, True)
    else:
        _infer(watch, readings, mail, change, truth, e, step, False)


@inlined
def _read_meters(watch: Watch, readings: Readings, truth: Floats, key: int, e: int, step: int) -> None:
    metered, pending, noise = readings.metered[e], readings.pending[e], watch.noise_pu
    sent = step - watch.meter_delay_steps
    if sent > 0 and sent % watch.meter_steps == 0:
        readings.metered_step[e] = sent
        for node in range(len(truth)):
            metered[node] = pending[node]
    if step % watch.meter_steps == 0:
        into = pending if step else metered
        for node in range(len(truth)):
            into[node] = truth[node] + (noise * normal(key ^ 0x5555, step, node) if noise else 0.0)


@kernel
def _read_sensors(
    watch: Watch, metered: Floats, mail: Mail, change: Floats, truth: Floats, e: int, step: int
) -> None:
    """Fill in each station's report, and the change of each of its feeds."""
    channels, noise, report, reports = watch.channels, watch.noise_pu, mail.report[e], mail.reports[e]
    for station in range(len(channels)):
        total = moved = count = 0.0
        for channel in range(CHANNELS):
            if channels[station, channel] >= 0:
                node = np.uint64(channels[station, channel])
                value = truth[node]
                if noise:
                    value += noise * normal(mail.key[e] ^ 0xAAAA, step, station * CHANNELS + channel)
                report[station, channel] = value
                total, moved, count = total + value, moved + value - metered[node], count + 1.0
        report[station, VOLTAGE] = total / count
        for feed in range(watch.feed_start[station], watch.feed_start[station + 1]):
            link, channel = watch.feed_link[feed], watch.feed_channel[feed]
            value = report[station, channel] if link < 0 else reports[np.uint64(link), channel]
            # A silent sensor is taken to have moved as this station has.
            change[feed] = moved / count if np.isnan(value) else value - metered[watch.feed_node[feed]]


@inlined
def _infer(
    watch: Watch,
    readings: Readings,
    mail: Mail,
    change: Floats,
    truth: Floats,
    e: int,
    step: int,
    adjusted: bool,
) -> None:
    """Find each station's extremes. Unless `adjusted`, the ratio form and allowances are compiled away."""
    feeds, weights, metered = watch.entry_feeds, watch.entry_weights, readings.metered[e]
    allowance = readings.allowance_pu[e] if len(readings.allowance_pu) else watch.entry_allowance
    (v_min, v_max), own = watch.limits_pu, mail.own_extremes[e]
    signs = quad(1.0, -1.0, 1.0, -1.0)  # With its negative beside a value, one comparison serves both ends.
    error = like(signs, 0.0)
    for station in range(len(own)):
        worst, places = like(signs, -np.inf), like(signs, 0.0)
        for entry in range(watch.entry_start[station], watch.entry_start[station + 1]):
            node, a, b, c = watch.entry_node[entry], feeds[entry, 0], feeds[entry, 1], feeds[entry, 2]
            first, second, third = weights[entry, 0], weights[entry, 1], weights[entry, 2]
            if adjusted and watch.ratio_form and second > 0:
                at_a, at_b = metered[watch.feed_node[a]], metered[watch.feed_node[b]]
                second = ratio_weight(metered[node], at_a, at_b, second)
                first, third = 1.0 - second, 0.0
            value = metered[node] + first * change[a] + second * change[b] + third * change[c]
            both = value * signs
            error = larger(fnma(truth[node], signs, both), error)
            if adjusted:
                high = _excused(allowance[entry, 0], v_max - value)
                low = _excused(allowance[entry, 1], value - v_min)
                both = both - quad(high, low, high, low)
            worst, places = larger(both, worst), if_above(both, worst, float(node), places)

        offset = readings.false_offset_pu[e, station]
        if offset:
            for field in range(VOLTAGE + 1):
                mail.report[e, station, field] += offset
        if watch.entry_start[station + 1] > watch.entry_start[station]:
            for side in range(2):
                voltage = element(worst * signs, side) + offset
                extreme = pack(voltage, side == 1, step, int(element(places, side)))
                own[station, side] = own[station, side + 2] = extreme
    readings.error_pu[e] = max(element(error, 0), element(error, 1))
