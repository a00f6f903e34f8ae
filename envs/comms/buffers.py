"""The arrays in which messages are written, travel and arrive."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Ints, Mask
from feedergym.envs.comms.packed_extremes import EXTREMES
from feedergym.envs.comms.stations import CHANNELS
from feedergym.envs.compiled import episode_blocks
from feedergym.envs.compiled.kernels import inlined
from feedergym.envs.compiled.simd import Vector, if_above, if_nan
from feedergym.envs.moved import renamed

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
        sent: (blocks, stations, `REPORT_FIELDS`, lanes) The report that each station sends next.
        own_extremes: (blocks, stations, 2, lanes) Highest and lowest of the nodes that it watches, packed.
        received, extremes: (blocks, links, fields, lanes) The last report and extremes that each link gave.
        heard_step: (blocks, links, lanes) When that was, or `NEVER` once the link has timed out.
    """

    key: Ints
    delivered: Floats
    report_queue: Floats
    extreme_queue: Floats
    sent: Floats
    own_extremes: Floats
    received: Floats
    extremes: Floats
    heard_step: Floats

    report, reports = renamed("sent"), renamed("received")  # type: ignore[misc]

    @classmethod
    def of(cls, links: LinkArrays, stations: int, batch: int) -> "Buffers":
        """Room for a batch."""
        count = len(links.sender)
        shapes = (stations, REPORT_FIELDS), (stations, 2), (count, REPORT_FIELDS), (count, EXTREMES), (count,)
        return cls(
            np.zeros(batch, dtype=np.int64),
            np.zeros(batch + 1),
            episode_blocks.zeros(batch, int(links.report_slot[-1]), REPORT_FIELDS),
            episode_blocks.zeros(batch, int(links.extreme_slot[-1]), EXTREMES),
            *(episode_blocks.zeros(batch, *shape) for shape in shapes),
        )


class Scratch(NamedTuple):
    """Scratch space that each block uses in turn, laid out as for a batch of one block.

    Attributes:
        arrives: (links,) The mask of the episodes in which the link delivers in this step.
        passed_on: (links,) The curtailment that a station without an inverter sends on it.
        heard_total, heard_count: (stations,) Sum and number of the curtailments reported to the station.
        change_pu: (feeds,) How far each feed has moved since the meters were read.
    """

    arrives: Floats
    passed_on: Floats
    heard_total: Floats
    heard_count: Floats
    change_pu: Floats

    @classmethod
    def of(cls, stations: int, links: int, feeds: int, width: int) -> "Scratch":
        """Room for this graph, and a block of this many lanes."""
        return cls._make(
            episode_blocks.zeros(width, items) for items in (links, links, stations, stations, feeds)
        )


@inlined
def counted(field: Vector) -> tuple[Vector, Vector]:
    """What a report's field adds to a sum and to a count: nothing, where the sender had nothing to say."""
    return if_nan(field, 0.0, field), if_nan(field, 0.0, 1.0)


@inlined
def mean_or(total: Vector, count: Vector, otherwise: Vector) -> Vector:
    """The mean of the `counted` fields, or `otherwise` where there were none."""
    return if_above(count, 0.0, total / count, otherwise)


@inlined
def reverse(link: int) -> int:
    """The link between the same two stations, in the other direction."""
    return link ^ np.uint32(1)  # type: ignore[return-value]
