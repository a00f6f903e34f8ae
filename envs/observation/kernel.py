"""The compiled code that writes observation rows."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Floats32, Indices, Ints, Mask, positions
from feedergym.envs.comms.buffers import (
    CURTAILMENT,
    NEVER,
    REACTIVE_UTILISATION,
    VOLTAGE,
    Buffers,
    counted,
    mean_or,
)
from feedergym.envs.comms.packed_extremes import (
    CLUSTER_HIGHEST,
    CLUSTER_LOWEST,
    HIGHEST,
    LOWEST,
    age_of,
    if_known,
    node_of,
    pack,
    voltage_of,
)
from feedergym.envs.compiled.episode_blocks import Block, Lanes, block_at, lanes_of, rows_of
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.compiled.simd import (
    Vector,
    any_of,
    at_least,
    clipped,
    element,
    if_above,
    if_equal,
    larger,
    like,
    width,
)
from feedergym.envs.compiled.simd_views import LaneView, lanes_in, rows_in
from feedergym.envs.features import COLUMN, FEATURES, STEPS_PER_UNIT, bounds
from feedergym.envs.inverters import Fleet
from feedergym.envs.observation.shared_impedance import Paths, shared_impedance

LOW, HIGH = bounds(FEATURES)

_AT = positions(COLUMN)
_PER_STEP = 1.0 / STEPS_PER_UNIT

# The columns that say the same of the highest voltage and of the lowest.
_LOCAL = _AT.local_max, _AT.local_min
_CLUSTER = _AT.cluster_max, _AT.cluster_min
_NETWORK = _AT.network_max, _AT.network_min
_AGE = _AT.max_age, _AT.min_age
_SHARED_R = _AT.max_shared_r, _AT.min_shared_r
_SHARED_X = _AT.max_shared_x, _AT.min_shared_x
_DV_DP = _AT.max_dv_dp, _AT.min_dv_dp
_DV_DQ = _AT.max_dv_dq, _AT.min_dv_dq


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
    constants: AgentConstants,
    paths: Paths,
    buffers: Buffers,
    metered_step: Ints,
    false_offset_pu: Floats,
    fleet: Fleet,
    places: Floats32,
    held: Floats,
    rows: Floats32,
    extreme_nodes: Indices,
    steps: Ints,
    episodes: Mask,
) -> None:
    """Write those of `FEATURES` that change, for these episodes. The batch has a spare last row."""
    for number in range(len(held)):
        block = block_at(lanes, number, steps, episodes)
        if not any_of(block.active):
            continue
        step, out, rerouting = block.step, rows_in(rows, block.target), like(block.step, 0.0)
        for change in range(len(constants.rerouting)):
            first, last = float(constants.rerouting[change, 0]), float(constants.rerouting[change, 1])
            rerouting = larger(rerouting, at_least(step, first) * at_least(last, step))
        meter_age = (step - rows_of(metered_step, block)[0]) / float(constants.meter_steps)
        for a in range(rows.shape[1]):
            lie = rows_of(false_offset_pu, block)[a]  # It misleads only the others.
            voltage = lanes_of(buffers.sent, block)[a, VOLTAGE] - lie
            _own(constants, fleet, block, a, voltage, out)
            _neighbours(constants, buffers, block, a, voltage, out)
            for side in (HIGHEST, LOWEST):
                extreme = _extremes(constants, buffers, block, a, side, lie, rerouting, held, out)
                _put(out, a, _AGE[side], if_known(extreme, age_of(extreme, step) * _PER_STEP, 0.0))
                node = if_known(extreme, node_of(extreme), float(constants.terminals[a, 0]))
                _place(constants, paths, places, block, a, side, node, rows, extreme_nodes)
            _put(out, a, _AT.meter_age, meter_age)


@inlined
def _put(out: LaneView, agent: int, column: int, value: Vector) -> None:
    out[agent, column] = clipped(value, LOW[column], HIGH[column])


@inlined
def _in_band(constants: AgentConstants, voltage_pu: Vector) -> Vector:
    return (voltage_pu - constants.middle_pu) * (1.0 / constants.half_band_pu)


@inlined
def _own(
    constants: AgentConstants, fleet: Fleet, block: Block, a: int, voltage: Vector, out: LaneView
) -> None:
    per_rating, setpoints = 1.0 / constants.rating_kva[a], rows_of(fleet.setpoints, block)
    _put(out, a, _AT.voltage, _in_band(constants, voltage))
    _put(out, a, _AT.available_power, rows_of(fleet.available_kw, block)[a] * per_rating)
    _put(out, a, _AT.available_change, rows_of(fleet.available_change_kw, block)[a] * per_rating)
    _put(out, a, _AT.real_power, rows_of(fleet.p_kw, block)[a] * per_rating)
    _put(out, a, _AT.reactive_power, rows_of(fleet.q_kvar, block)[a] * per_rating)
    _put(out, a, _AT.reactive_limit, rows_of(fleet.reactive_limit_kvar, block)[a] * per_rating)
    _put(out, a, _AT.reactive_utilisation, setpoints[a, 0])
    _put(out, a, _AT.curtailment, setpoints[a, 1])


@inlined
def _tally(tally: tuple[Vector, Vector], said: Vector) -> tuple[Vector, Vector]:
    """A sum and a count, with one more report's field."""
    value, one = counted(said)
    return tally[0] + value, tally[1] + one


@inlined
def _neighbours(
    constants: AgentConstants, buffers: Buffers, block: Block, a: int, voltage: Vector, out: LaneView
) -> None:
    """Where nothing is known, the agent's own value stands in for the mean, which pulls it nowhere."""
    sent, received = lanes_of(buffers.sent, block), lanes_of(buffers.received, block)
    first, last = constants.link_start[a], constants.link_start[a + 1]
    heard = oldest = zero = like(voltage, 0.0)
    voltages = utilisations = curtailments = zero, zero
    for position in range(first, last):
        link = constants.links[position]
        if constants.inside[link]:
            voltages = _tally(voltages, received[link, VOLTAGE])
        utilisations = _tally(utilisations, received[link, REACTIVE_UTILISATION])
        curtailments = _tally(curtailments, received[link, CURTAILMENT])
        when = lanes_of(buffers.heard_step, block)[link]
        age = block.step - when + float(constants.link_lag[link])
        heard, oldest = heard + _if_heard(when, 1.0), larger(oldest, _if_heard(when, age))
    utilisation = mean_or(utilisations[0], utilisations[1], sent[a, REACTIVE_UTILISATION])
    _put(out, a, _AT.neighbour_voltage, _in_band(constants, mean_or(voltages[0], voltages[1], voltage)))
    _put(out, a, _AT.neighbour_reactive_utilisation, utilisation)
    _put(out, a, _AT.neighbour_curtailment, mean_or(curtailments[0], curtailments[1], sent[a, CURTAILMENT]))
    _put(out, a, _AT.neighbours_heard, heard / max(float(last - first), 1.0))
    _put(out, a, _AT.neighbour_age, oldest * _PER_STEP)


@inlined
def _if_heard(heard_step: Vector, value: Vector) -> Vector:
    """The value, or 0 where the link has timed out."""
    return if_above(heard_step, NEVER, value, 0.0)


@inlined
def _extremes(
    constants: AgentConstants,
    buffers: Buffers,
    block: Block,
    a: int,
    side: int,
    lie: Vector,
    rerouting: Vector,
    held: Floats,
    out: LaneView,
) -> Vector:
    """Write the local, cluster and network extreme of one side, and return the network's."""
    local, told = lanes_of(buffers.own_extremes, block)[a, side], lanes_of(buffers.extremes, block)
    low = side == LOWEST
    cluster_side = CLUSTER_LOWEST if low else CLUSTER_HIGHEST
    if any_of(lie):
        honest = pack(voltage_of(local, low) - lie, low, block.step, node_of(local))
        local = if_equal(lie, 0.0, local, if_known(local, honest, local))
    network = cluster = local
    for position in range(constants.link_start[a], constants.link_start[a + 1]):
        link = constants.links[position]
        if constants.relays[link]:
            network, cluster = larger(network, told[link, side]), larger(cluster, told[link, cluster_side])
    if len(constants.rerouting):  # Until a new route has delivered, an agent keeps the extremes that it knew.
        kept = lanes_in(held, block.number, block.active * (1.0 - rerouting))
        kept[a, side], kept[a, cluster_side] = network, cluster
        network, cluster = larger(network, kept[a, side]), larger(cluster, kept[a, cluster_side])
    for column, extreme in (_LOCAL[side], local), (_CLUSTER[side], cluster), (_NETWORK[side], network):
        voltage = if_known(extreme, voltage_of(extreme, low), constants.middle_pu)
        _put(out, a, column, _in_band(constants, voltage))
    return network


@inlined
def _place(
    constants: AgentConstants,
    paths: Paths,
    places: Floats32,
    block: Block,
    a: int,
    side: int,
    nodes: Vector,
    rows: Floats32,
    extreme_nodes: Indices,
) -> None:
    """Write where an extreme is for the agent.

    Args:
        places: (a power of two, sides, agents, 5) Shared r and x, dV/dP and dV/dQ of a recent node, and then
            that node.
    """
    for lane in range(width(nodes)):
        node, e = np.uint32(element(nodes, lane)), np.uint32(element(block.target, lane))
        extreme_nodes[side, e, a] = node
        place = places[node & np.uint32(len(places) - 1), side, a]
        if place[4] != node:
            place[0], place[1] = shared_impedance(paths, constants.terminals[a], int(node))
            place[2], place[3], place[4] = constants.node_rise[node, 0], constants.node_rise[node, 1], node
        r, x, dv_dp, dv_dq, row = place[0], place[1], place[2], place[3], rows[e, a]
        row[_SHARED_R[side]], row[_SHARED_X[side]], row[_DV_DP[side]], row[_DV_DQ[side]] = r, x, dv_dp, dv_dq
