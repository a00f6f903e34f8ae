"""The compiled code that writes observation rows."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Floats32, Indices, Ints, Mask
from feedergym.envs.comms.buffers import CURTAILMENT, NEVER, REACTIVE_UTILISATION, VOLTAGE, Buffers, counted
from feedergym.envs.comms.packed_extremes import age_of, node_of, pack, voltage_of
from feedergym.envs.compiled.episode_blocks import Block, Lanes, block_at, lanes_of
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.compiled.simd import (
    Vector,
    any_of,
    element,
    if_above,
    if_equal,
    larger,
    like,
    smaller,
    width,
)
from feedergym.envs.compiled.simd_views import LaneView, lanes_in, rows_in
from feedergym.envs.features import COLUMN, FEATURES, STEPS_PER_UNIT
from feedergym.envs.inverters import Fleet
from feedergym.envs.observation.shared_impedance import Paths, shared_impedance

LOW = np.array([feature.low for feature in FEATURES], dtype=np.float32)
HIGH = np.array([feature.high for feature in FEATURES], dtype=np.float32)

_PER_STEP = 1.0 / STEPS_PER_UNIT

# Where each run of related columns begins.
_OWN, _NEIGHBOURS, _EXTREMES, _AGES, _PLACES, FIXED = (
    COLUMN[name]
    for name in ("voltage", "neighbour_voltage", "local_max", "max_age", "max_shared_r", "own_dv_dp")
)


class AgentConstants(NamedTuple):
    """What agents know in advance: the band, their links, and the feeder's constant parameters.

    Attributes:
        relays: (links,) Whether the link ever carries extremes.
    """

    middle_pu: float
    half_band_pu: float
    meter_steps: int
    link_start: Indices
    links: Indices
    link_lag: Ints
    inside: Mask
    relays: Mask
    terminals: Ints
    rating_kva: Floats
    node_rise: Floats
    rerouting: Ints


@kernel
def write_rows(
    lanes: Lanes,
    known: AgentConstants,
    paths: Paths,
    mail: Buffers,
    metered_step: Ints,
    false_offset_pu: Floats,
    fleet: Fleet,
    places: Floats32,
    held: Floats,
    rows: Floats32,
    steps: Ints,
    episodes: Mask,
) -> None:
    """Write all but the fixed columns of these episodes. `rows` has a spare last row."""
    for number in range(len(held)):
        block = block_at(lanes, number, steps, episodes)
        if not any_of(block.active):
            continue
        step, out, holding = block.step, rows_in(rows, block.target), like(block.step, 0.0)
        for change in range(len(known.rerouting)):
            first, last = float(known.rerouting[change, 0]), float(known.rerouting[change, 1])
            holding = if_above(first, step, holding, if_above(step, last, holding, 1.0))
        meter_age = (step - rows_in(metered_step, block.episode)[0]) / float(known.meter_steps)
        for a in range(rows.shape[1]):
            lie = rows_in(false_offset_pu, block.episode)[a]  # It misleads only the others.
            voltage = lanes_of(mail.report, block)[a, VOLTAGE] - lie
            _own(known, fleet, block, a, voltage, out)
            _neighbours(known, mail, block, a, voltage, out)
            highest, lowest = _extremes(known, mail, block, a, lie, holding, held, out)
            for side, extreme in enumerate((highest, lowest)):
                _put(out, a, _AGES + side, if_above(extreme, 0.0, age_of(extreme, step) * _PER_STEP, 0.0))
                node = if_above(extreme, 0.0, node_of(extreme), float(known.terminals[a, 0]))
                _place(known, paths, places, block, a, side, node, rows)
            _put(out, a, _AGES + 2, meter_age)


@inlined
def _put(out: LaneView, agent: int, column: int, value: Vector) -> None:
    out[agent, column] = smaller(larger(value, LOW[column]), HIGH[column])


@inlined
def _in_band(known: AgentConstants, voltage_pu: Vector) -> Vector:
    return (voltage_pu - known.middle_pu) * (1.0 / known.half_band_pu)


@inlined
def _own(known: AgentConstants, fleet: Fleet, block: Block, a: int, voltage: Vector, out: LaneView) -> None:
    per_rating, setpoints = 1.0 / known.rating_kva[a], rows_in(fleet.setpoints, block.episode)
    _put(out, a, _OWN, _in_band(known, voltage))
    _put(out, a, _OWN + 1, rows_in(fleet.available_kw, block.episode)[a] * per_rating)
    _put(out, a, _OWN + 2, rows_in(fleet.available_change_kw, block.episode)[a] * per_rating)
    _put(out, a, _OWN + 3, rows_in(fleet.p_kw, block.episode)[a] * per_rating)
    _put(out, a, _OWN + 4, rows_in(fleet.q_kvar, block.episode)[a] * per_rating)
    _put(out, a, _OWN + 5, rows_in(fleet.reactive_limit_kvar, block.episode)[a] * per_rating)
    _put(out, a, _OWN + 6, setpoints[a, 0])
    _put(out, a, _OWN + 7, setpoints[a, 1])


@inlined
def _tally(total: Vector, count: Vector, said: Vector) -> tuple[Vector, Vector]:
    value, one = counted(said)
    return total + value, count + one


@inlined
def _mean(total: Vector, count: Vector, own: Vector) -> Vector:
    """Where nothing is known, the agent's own value stands in, which pulls it nowhere."""
    return if_above(count, 0.0, total / count, own)


@inlined
def _neighbours(
    known: AgentConstants, mail: Buffers, block: Block, a: int, voltage: Vector, out: LaneView
) -> None:
    report, reports = lanes_of(mail.report, block), lanes_of(mail.reports, block)
    first, last = known.link_start[a], known.link_start[a + 1]
    heard = oldest = zero = like(voltage, 0.0)
    voltages = utilisations = curtailments = zero, zero
    for position in range(first, last):
        link = known.links[position]
        if known.inside[link]:
            voltages = _tally(voltages[0], voltages[1], reports[link, VOLTAGE])
        utilisations = _tally(utilisations[0], utilisations[1], reports[link, REACTIVE_UTILISATION])
        curtailments = _tally(curtailments[0], curtailments[1], reports[link, CURTAILMENT])
        when = lanes_of(mail.heard_step, block)[link]
        heard = heard + if_above(when, NEVER, 1.0, 0.0)
        oldest = larger(oldest, if_above(when, NEVER, block.step - when + float(known.link_lag[link]), 0.0))
    _put(out, a, _NEIGHBOURS, _in_band(known, _mean(voltages[0], voltages[1], voltage)))
    _put(out, a, _NEIGHBOURS + 1, _mean(utilisations[0], utilisations[1], report[a, REACTIVE_UTILISATION]))
    _put(out, a, _NEIGHBOURS + 2, _mean(curtailments[0], curtailments[1], report[a, CURTAILMENT]))
    _put(out, a, _NEIGHBOURS + 3, heard / max(float(last - first), 1.0))
    _put(out, a, _NEIGHBOURS + 4, oldest * _PER_STEP)


@inlined
def _extremes(
    known: AgentConstants,
    mail: Buffers,
    block: Block,
    a: int,
    lie: Vector,
    holding: Vector,
    held: Floats,
    out: LaneView,
) -> tuple[Vector, Vector]:
    """Write the local, cluster and network extremes, and return the network's."""
    own, told = lanes_of(mail.own_extremes, block), lanes_of(mail.extremes, block)
    highest = lowest = lie
    for side in range(2):
        low, local = side == 1, own[a, side]
        if any_of(lie):
            seen = pack(voltage_of(local, low) - lie, low, block.step, node_of(local))
            local = if_equal(lie, 0.0, local, if_above(local, 0.0, seen, local))
        network = cluster = local
        for position in range(known.link_start[a], known.link_start[a + 1]):
            link = known.links[position]
            if known.relays[link]:
                network, cluster = larger(network, told[link, side]), larger(cluster, told[link, 2 + side])
        if len(known.rerouting):  # Until a new route has delivered, an agent keeps the extremes that it knew.
            kept = lanes_in(held, block.number, block.active * (1.0 - holding))
            kept[a, side], kept[a, 2 + side] = network, cluster
            network, cluster = larger(network, kept[a, side]), larger(cluster, kept[a, 2 + side])
        for scope, extreme in enumerate((local, cluster, network)):
            voltage = if_above(extreme, 0.0, voltage_of(extreme, low), known.middle_pu)
            _put(out, a, _EXTREMES + 2 * scope + side, _in_band(known, voltage))
        highest, lowest = (highest, network) if low else (network, lowest)
    return highest, lowest


@inlined
def _place(
    known: AgentConstants,
    paths: Paths,
    places: Floats32,
    block: Block,
    a: int,
    side: int,
    nodes: Vector,
    rows: Floats32,
) -> None:
    """Write where an extreme is for the agent.

    Args:
        places: (a power of two, sides, agents, 5) The four columns for a recent node, and then that node.
    """
    for lane in range(width(nodes)):
        node, e = np.uint32(element(nodes, lane)), np.uint32(element(block.target, lane))
        place = places[node & np.uint32(len(places) - 1), side, a]
        if place[4] != node:
            place[0], place[1] = shared_impedance(paths, known.terminals[a], int(node))
            place[2], place[3], place[4] = known.node_rise[node, 0], known.node_rise[node, 1], node
        for part in range(4):
            rows[e, a, _PLACES + 4 * side + part] = place[part]
