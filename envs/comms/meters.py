"""One step of sensing: sensors, periodic meters, and inference from what has been delivered."""

from typing import NamedTuple

import numpy as np
from numba import njit

from feedergym.envs.comms.draws import normal
from feedergym.envs.comms.extremes import pack
from feedergym.envs.comms.inference import ratio_weight
from feedergym.envs.comms.messages import VOLTAGE, Mail
from feedergym.envs.comms.stations import CHANNELS
from feedergym.envs.grid.arrays import Floats, Indices, Ints, Mask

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


@njit(cache=True, nogil=True, error_model="numpy")
def _excused(allowance_pu: float, room_pu: float) -> float:
    """The allowance now. That of a node which is within limits without PV fades to nothing at the limit."""
    if not 0 < allowance_pu < EXCUSED_MARGIN_PU:
        return allowance_pu
    return allowance_pu * min(max(room_pu / (EXCUSED_MARGIN_PU - allowance_pu), 0.0), 1.0)


@njit(cache=True, nogil=True, error_model="numpy")
def sense(
    watch: Watch, readings: Readings, mail: Mail, voltage_pu: Floats, steps: Ints, episodes: Mask
) -> None:
    """Read sensors and due meters, infer the watched nodes, and leave each station's report in `mail`."""
    channels, feed_start, feed_link = watch.channels, watch.feed_start, watch.feed_link
    feed_channel, feed_node, entry_start = watch.feed_channel, watch.feed_node, watch.entry_start
    entry_node, feeds, weights = watch.entry_node, watch.entry_feeds, watch.entry_weights
    allowance, noise = watch.entry_allowance, watch.noise_pu
    v_min, v_max = watch.limits_pu
    excuses = watch.excuses or len(readings.allowance_pu) > 0
    change = np.zeros(len(feed_link))
    for episode in range(len(episodes)):
        if not episodes[episode]:
            continue
        step, key, truth = steps[episode], mail.key[episode], voltage_pu[episode]
        metered, pending = readings.metered[episode], readings.pending[episode]
        report, reports, own = mail.report[episode], mail.reports[episode], mail.own_extremes[episode]
        if len(readings.allowance_pu):
            allowance = readings.allowance_pu[episode]
        sent = step - watch.meter_delay_steps
        if sent > 0 and sent % watch.meter_steps == 0:
            readings.metered_step[episode] = sent
            for node in range(len(truth)):
                metered[node] = pending[node]
        if step % watch.meter_steps == 0:
            into = pending if step else metered
            for node in range(len(truth)):
                into[node] = truth[node] + (noise * normal(key ^ 0x5555, step, node) if noise else 0.0)

        error = 0.0
        for station in range(len(channels)):
            total = moved = count = 0.0
            for channel in range(CHANNELS):
                node = channels[station, channel]
                if node >= 0:
                    value = truth[node]
                    if noise:
                        value += noise * normal(key ^ 0xAAAA, step, station * CHANNELS + channel)
                    report[station, channel] = value
                    total, moved, count = total + value, moved + value - metered[node], count + 1.0
            report[station, VOLTAGE] = total / count

            for feed in range(feed_start[station], feed_start[station + 1]):
                link, channel = feed_link[feed], feed_channel[feed]
                value = report[station, channel] if link < 0 else reports[link, channel]
                # A silent sensor is taken to have moved as this station has.
                change[feed] = moved / count if np.isnan(value) else value - metered[feed_node[feed]]

            high, low, high_node, low_node = -np.inf, np.inf, 0, 0
            for entry in range(entry_start[station], entry_start[station + 1]):
                node, a, b, c = entry_node[entry], feeds[entry, 0], feeds[entry, 1], feeds[entry, 2]
                first, second, third = weights[entry, 0], weights[entry, 1], weights[entry, 2]
                if watch.ratio_form and second > 0:
                    second = ratio_weight(metered[node], metered[feed_node[a]], metered[feed_node[b]], second)
                    first, third = 1.0 - second, 0.0
                value = metered[node] + first * change[a] + second * change[b] + third * change[c]
                error = max(error, abs(value - truth[node]))
                as_high = as_low = value
                if excuses:
                    as_high -= _excused(allowance[entry, 0], v_max - value)
                    as_low += _excused(allowance[entry, 1], value - v_min)
                if as_high > high:
                    high, high_node = as_high, node
                if as_low < low:
                    low, low_node = as_low, node

            offset = readings.false_offset_pu[episode, station]
            if offset:
                for field in range(VOLTAGE + 1):
                    report[station, field] += offset
            if entry_start[station + 1] > entry_start[station]:
                own[station, 0] = pack(high + offset, False, step, high_node)
                own[station, 1] = pack(low + offset, True, step, low_node)
        readings.error_pu[episode] = error
