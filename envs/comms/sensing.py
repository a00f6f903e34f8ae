"""One step of sensing: sensors, periodic meters, and inference from what has been delivered."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Ints
from feedergym.envs.comms.buffers import VOLTAGE, Buffers
from feedergym.envs.comms.inference import LEAST_DIFFERENCE_PU
from feedergym.envs.comms.packed_extremes import HIGHEST, LOWEST, pack
from feedergym.envs.comms.random_numbers import normal
from feedergym.envs.comms.stations import CHANNELS
from feedergym.envs.compiled.episode_blocks import Block, lanes_of, rows_of, scratch_of
from feedergym.envs.compiled.kernels import inlined, subroutine
from feedergym.envs.compiled.simd import (
    Vector,
    absolute,
    any_of,
    clipped,
    element,
    if_above,
    if_equal,
    if_nan,
    larger,
    like,
    smaller,
    width,
    with_element,
)
from feedergym.envs.compiled.simd_views import LaneView, rows_in

EXCUSED_MARGIN_PU = 0.007
"""How far inside the limit an excused node is reported while it stands at its voltage without PV."""


class WatchedNodes(NamedTuple):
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
    """What has been measured.

    Attributes:
        metered: (blocks, nodes, lanes) The meter readings in use.
        pending: (batch, nodes) Those on their way.
        metered_step: (batch,) When the readings in use were taken.
        false_offset_pu: (batch, stations) What a faulty station adds to every voltage that it sends.
        error_pu: (batch + 1,) The largest error of any station's estimate: a metric, which no station knows.
        allowance_pu: (batch, entries, 2) Replaces `WatchedNodes.entry_allowance`, unless it is empty.
    """

    metered: Floats
    pending: Floats
    metered_step: Ints
    false_offset_pu: Floats
    error_pu: Floats
    allowance_pu: Floats


@subroutine
def sense(
    watched: WatchedNodes,
    readings: Readings,
    buffers: Buffers,
    change_pu: Floats,
    voltage_pu: Floats,
    block: Block,
) -> None:
    """Read a block's sensors and due meters, infer the watched nodes, and leave the reports in `buffers`."""
    _read_meters(watched, readings, buffers.key, voltage_pu, block)
    truth, change = rows_of(voltage_pu, block), scratch_of(change_pu, block)
    _read_sensors(watched, readings, buffers, change, truth, block)
    _infer(watched, readings, buffers, change, truth, block)


@inlined
def _read_meters(
    watched: WatchedNodes, readings: Readings, keys: Ints, voltage_pu: Floats, block: Block
) -> None:
    noise = watched.noise_pu
    for lane in range(width(block.active)):
        if not element(block.active, lane):
            continue
        e, step = int(element(block.episode, lane)), int(element(block.step, lane))
        taken = step - watched.meter_delay_steps
        if taken > 0 and taken % watched.meter_steps == 0:
            readings.metered_step[e] = taken
            for node in range(voltage_pu.shape[1]):
                readings.metered[block.number, node, lane] = readings.pending[e, node]
        if step % watched.meter_steps == 0:
            for node in range(voltage_pu.shape[1]):
                value = voltage_pu[e, node] + (noise * normal(keys[e] ^ 0x5555, step, node) if noise else 0.0)
                if step:
                    readings.pending[e, node] = value
                else:
                    readings.metered[block.number, node, lane] = value


@subroutine
def _sensor_noise(keys: Ints, block: Block, sensor: int) -> Vector:
    draws = block.step
    for lane in range(width(draws)):
        key, step = keys[int(element(block.episode, lane))], int(element(block.step, lane))
        draws = with_element(draws, lane, normal(key ^ 0xAAAA, step, sensor))
    return draws


@inlined
def _read_sensors(
    watched: WatchedNodes,
    readings: Readings,
    buffers: Buffers,
    change: LaneView,
    truth: LaneView,
    block: Block,
) -> None:
    """Fill in each station's report, and the change of each of its feeds."""
    sent, received = lanes_of(buffers.sent, block), lanes_of(buffers.received, block)
    metered = lanes_of(readings.metered, block)
    for station in range(len(watched.channels)):
        total = moved = like(block.step, 0.0)
        count = 0.0
        for channel in range(CHANNELS):
            node = watched.channels[station, channel]
            if node >= 0:
                value = truth[node]
                if watched.noise_pu:
                    value = value + watched.noise_pu * _sensor_noise(
                        buffers.key, block, station * CHANNELS + channel
                    )
                sent[station, channel] = value
                total, moved, count = total + value, moved + value - metered[node], count + 1.0
        sent[station, VOLTAGE], moved = total / count, moved / count
        for feed in range(watched.feed_start[station], watched.feed_start[station + 1]):
            link, channel = watched.feed_link[feed], watched.feed_channel[feed]
            value = sent[station, channel] if link < 0 else received[link, channel]
            # A silent sensor is taken to have moved as this station has.
            change[feed] = if_nan(value, moved, value - metered[watched.feed_node[feed]])


@inlined
def _estimate(watched: WatchedNodes, metered: LaneView, change: LaneView, entry: int) -> Vector:
    """An entry's voltage, as `inference.infer` has it."""
    feeds, weights, start = watched.entry_feeds, watched.entry_weights, metered[watched.entry_node[entry]]
    a, b, c = feeds[entry, 0], feeds[entry, 1], feeds[entry, 2]
    if watched.ratio_form and weights[entry, 1] > 0:
        first = metered[watched.feed_node[a]]
        apart = metered[watched.feed_node[b]] - first
        between = clipped((start - first) / if_equal(apart, 0.0, 1.0, apart), 0.0, 1.0)
        weight = if_above(LEAST_DIFFERENCE_PU, absolute(apart), weights[entry, 1], between)
        return start + (1.0 - weight) * change[a] + weight * change[b]
    return (
        start + weights[entry, 0] * change[a] + weights[entry, 1] * change[b] + weights[entry, 2] * change[c]
    )


@inlined
def _excused(allowance_pu: Vector, room_pu: Vector) -> Vector:
    """The allowance now. That of a node which is within limits without PV fades to nothing at the limit."""
    gap_pu = EXCUSED_MARGIN_PU - allowance_pu
    faded_pu = allowance_pu * clipped(room_pu / if_above(gap_pu, 0.0, gap_pu, 1.0), 0.0, 1.0)
    return if_above(gap_pu, 0.0, faded_pu, allowance_pu)


@inlined
def _infer(
    watched: WatchedNodes,
    readings: Readings,
    buffers: Buffers,
    change: LaneView,
    truth: LaneView,
    block: Block,
) -> None:
    """Find each station's extremes, and falsify what a faulty one sends."""
    metered, allowance = lanes_of(readings.metered, block), rows_of(readings.allowance_pu, block)
    sent, own = lanes_of(buffers.sent, block), lanes_of(buffers.own_extremes, block)
    offsets, (v_min, v_max) = rows_of(readings.false_offset_pu, block), watched.limits_pu
    error = zero = like(block.step, 0.0)
    for station in range(len(watched.channels)):
        high, low, high_node, low_node = like(zero, -np.inf), like(zero, np.inf), zero, zero
        for entry in range(watched.entry_start[station], watched.entry_start[station + 1]):
            node = watched.entry_node[entry]
            as_high = as_low = value = _estimate(watched, metered, change, entry)
            error = larger(error, absolute(value - truth[node]))
            if watched.excuses or len(readings.allowance_pu):
                if len(readings.allowance_pu):
                    above, below = allowance[entry, 0], allowance[entry, 1]
                else:
                    above = like(zero, watched.entry_allowance[entry, 0])
                    below = like(zero, watched.entry_allowance[entry, 1])
                as_high = value - _excused(above, v_max - value)
                as_low = value + _excused(below, value - v_min)
            high, high_node = larger(as_high, high), if_above(as_high, high, float(node), high_node)
            low, low_node = smaller(as_low, low), if_above(low, as_low, float(node), low_node)

        offset = offsets[station]
        if any_of(offset):
            for field in range(VOLTAGE + 1):
                sent[station, field] = sent[station, field] + offset
        if watched.entry_start[station + 1] > watched.entry_start[station]:
            own[station, HIGHEST] = pack(high + offset, False, block.step, high_node)
            own[station, LOWEST] = pack(low + offset, True, block.step, low_node)
    rows_in(readings.error_pu, block.target)[0] = error
