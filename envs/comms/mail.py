"""The arrays in which messages are written, travel and arrive."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.comms.stations import CHANNELS
from feedergym.envs.grid.arrays import Floats, Indices, Ints, Mask

VOLTAGE, REACTIVE_UTILISATION, CURTAILMENT = range(CHANNELS, CHANNELS + 3)
"""The fields of a report, after a reading for each channel. NaN: the sender has nothing to say."""
REPORT_FIELDS = CHANNELS + 3
SUMMARY = REPORT_FIELDS - 4
"""Where the quad begins that ends with those three."""
NEVER = -(2**40)


class Wiring(NamedTuple):
    """`Links` as the kernels take them.

    Attributes:
        to_others: The links to stations that are not agents.
        report_slot, extreme_slot: Where each link's delay line begins in the queues, and the last one ends.
            A line has a slot less than its delay, so a link that delivers in one step or tick has none.
    """

    agents: int
    packet_loss: float
    sender: Indices
    receiver: Indices
    inside: Mask
    slow: Mask
    to_others: Indices
    report_slot: Indices
    extreme_slot: Indices


class Mail(NamedTuple):
    """What stations say, what is under way and what has arrived, each with a leading batch axis.

    Attributes:
        key: The episode's random key.
        report: (stations, `REPORT_FIELDS`) What each station would report now.
        own_extremes: (stations, 4) Highest and lowest of the nodes that it watches, packed, twice over.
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


class Desk(NamedTuple):
    """Scratch space, which each episode uses in turn.

    Attributes:
        arrives: (links,) Whether the link delivers in this step.
        passed_on: (links,) The curtailment that a station without an inverter sends on it.
        heard: (stations, 2) Sum and number of the curtailments reported to the station.
        worst: (stations, 2, 4) The worst extremes that it knows, and the second worst.
        change_pu: (feeds,) How far each feed has moved since the meters were read.
    """

    arrives: Mask
    passed_on: Floats
    heard: Floats
    worst: Floats
    change_pu: Floats

    @classmethod
    def of(cls, stations: int, links: int, feeds: int) -> "Desk":
        """Room for this graph."""
        by_station = np.zeros((stations, 2)), np.zeros((stations, 2, 4))
        return cls(np.zeros(links, bool), np.zeros(links), *by_station, np.zeros(feeds))
