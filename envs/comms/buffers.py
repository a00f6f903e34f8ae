"""The arrays in which messages are written, travel and arrive."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Ints, Mask
from feedergym.envs.comms.stations import CHANNELS
from feedergym.envs.compiled import episode_blocks
from feedergym.envs.compiled.kernels import inlined
from feedergym.envs.compiled.simd import Vector, if_equal

VOLTAGE, REACTIVE_UTILISATION, CURTAILMENT = range(CHANNELS, CHANNELS + 3)
"""The fields of a report, after a reading for each channel. NaN: the sender has nothing to say."""
REPORT_FIELDS = CHANNELS + 3
NEVER = -(2.0**40)


class LinkArrays(NamedTuple):
    """`Links` as the kernels take them.

    Attributes:
        to_others: The links to stations that are not agents.
        first_field: The first of the report's fields that the receiver has a use for.
        report_slot, extreme_slot: Where each link's delay line begins in the queues, and the last one ends.
            A line has a slot less than its delay, so a link that delivers in one step or tick has none.
    """

    agents: int
    packet_loss: float
    sender: Indices
    receiver: Indices
    inside: Mask
    to_others: Indices
    first_field: Indices
    report_slot: Indices
    extreme_slot: Indices


class Buffers(NamedTuple):
    """What stations say, what is under way and what has arrived.

    Attributes:
        key: (batch,) Each episode's random key.
        delivered: (batch + 1,) Reports delivered in the last step.
        report_queue, extreme_queue: (blocks, slots, fields, lanes) The delay lines.
        report: (blocks, stations, `REPORT_FIELDS`, lanes) What each station would report now.
        own_extremes: (blocks, stations, 2, lanes) Highest and lowest of the nodes that it watches, packed.
        reports, extremes: (blocks, links, fields, lanes) The last delivery on each link.
        heard_step: (blocks, links, lanes) When that was, or `NEVER` once the link has timed out.
    """

    key: Ints
    delivered: Floats
    report_queue: Floats
    extreme_queue: Floats
    report: Floats
    own_extremes: Floats
    reports: Floats
    extremes: Floats
    heard_step: Floats

    @classmethod
    def of(cls, wiring: LinkArrays, stations: int, batch: int) -> "Buffers":
        """Room for a batch."""
        links = len(wiring.sender)
        shapes = (stations, REPORT_FIELDS), (stations, 2), (links, REPORT_FIELDS), (links, 4), (links,)
        return cls(
            np.zeros(batch, dtype=np.int64),
            np.zeros(batch + 1),
            episode_blocks.zeros(batch, int(wiring.report_slot[-1]), REPORT_FIELDS),
            episode_blocks.zeros(batch, int(wiring.extreme_slot[-1]), 4),
            *(episode_blocks.zeros(batch, *shape) for shape in shapes),
        )


class Scratch(NamedTuple):
    """Scratch space that each block uses in turn, laid out as for a batch of one block.

    Attributes:
        arrives: (links,) The mask of the episodes in which the link delivers in this step.
        passed_on: (links,) The curtailment that a station without an inverter sends on it.
        heard: (stations, 2) Sum and number of the curtailments reported to the station.
        change_pu: (feeds,) How far each feed has moved since the meters were read.
    """

    arrives: Floats
    passed_on: Floats
    heard: Floats
    change_pu: Floats

    @classmethod
    def of(cls, stations: int, links: int, feeds: int, width: int) -> "Scratch":
        """Room for this graph, and a block of this many lanes."""
        return cls._make(
            episode_blocks.zeros(width, *shape) for shape in ([links], [links], [stations, 2], [feeds])
        )


@inlined
def counted(field: Vector) -> tuple[Vector, Vector]:
    """What a report's field adds to a sum and to a count: nothing, where the sender had nothing to say."""
    return if_equal(field, field, field, 0.0), if_equal(field, field, 1.0, 0.0)
