"""Each agent's observation row, from its own state and what has been delivered to it."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.comms.extremes import age_of, node_of, pack, voltages_of
from feedergym.envs.comms.layer import Layer
from feedergym.envs.comms.mail import NEVER, REPORT_FIELDS, SUMMARY, VOLTAGE, Mail
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.compiled.quads import bits, quad, read, write
from feedergym.envs.compiled.simd import Vector, element, if_above, if_equal, larger, like, smaller
from feedergym.envs.features import COLUMN, FEATURES, STEPS_PER_UNIT
from feedergym.envs.grid.arrays import Floats, Floats32, Indices, Ints, Mask, indices
from feedergym.envs.inverters import Fleet
from feedergym.envs.paths import Paths, meeting_node, source_paths
from feedergym.envs.scenarios.world import World

LOW = np.array([feature.low for feature in FEATURES], dtype=np.float32)
HIGH = np.array([feature.high for feature in FEATURES], dtype=np.float32)

_PER_STEP = 1.0 / STEPS_PER_UNIT

# Where each run of related columns begins.
_OWN, _NEIGHBOURS, _EXTREMES, _AGES, _PLACES, _FIXED = (
    COLUMN[name]
    for name in ("voltage", "neighbour_voltage", "local_max", "max_age", "max_shared_r", "own_dv_dp")
)


class _Knowledge(NamedTuple):
    """What agents know in advance: the band, their links, and the feeder's constant parameters."""

    middle_pu: float
    half_band_pu: float
    meter_steps: int
    link_start: Indices
    links: Indices
    link_lag: Ints
    inside: Mask
    terminals: Ints
    rating_kva: Floats
    node_rise: Floats
    rerouting: Ints


class Observer:
    """Builds the observations of a batch. It is never given a true voltage.

    Attributes:
        rows: (batch, agents, features)
    """

    def __init__(self, world: World, batch: int) -> None:
        plan, inverters, limits = world.plan, world.inverters, world.scenario.limits
        half_band = (limits.v_max_pu - limits.v_min_pu) / 2
        agents, rating, idle = len(inverters), inverters.rating_kva, np.zeros(len(inverters))
        change = world.sensitivity.voltage_change
        rise = np.column_stack([change(inverters.ports, rating, idle), change(inverters.ports, idle, rating)])
        rise /= half_band
        terminals = plan.stations.nodes[:agents]
        measured = (terminals >= 0)[:, :, None]

        watched = np.flatnonzero(world.monitored)
        group = plan.group[plan.stations.cluster]
        peak = np.zeros((plan.group.max() + 1, 2))
        np.maximum.at(peak, plan.group[plan.clusters.owner[world.network.nodes.bus[watched]]], rise[watched])
        delay = np.zeros(len(peak))
        np.maximum.at(delay, group[:agents], plan.routes.reach_steps[:agents])

        self.rows = np.zeros((batch, agents, len(FEATURES)), dtype=np.float32)
        fixed = [
            np.column_stack(world.sensitivity.own(inverters.ports)) * rating[:, None] / half_band,
            (rise[terminals] * measured).sum(axis=1) / measured.sum(axis=1),
            peak[group[:agents]],
            delay[group[:agents]] / STEPS_PER_UNIT,
        ]
        self.rows[:, :, _FIXED:] = np.clip(np.column_stack(fixed), LOW[_FIXED:], HIGH[_FIXED:])
        links = np.argsort(plan.links.receiver, kind="stable")
        self._knowledge = _Knowledge(
            middle_pu=limits.v_min_pu + half_band,
            half_band_pu=half_band,
            meter_steps=plan.watch.meter_steps,
            link_start=indices(np.searchsorted(plan.links.receiver[links], np.arange(agents + 1))),
            links=indices(links),
            link_lag=np.where(plan.links.slow, plan.timing.slow_steps, plan.timing.fast_steps),
            inside=plan.wiring.inside,
            terminals=np.ascontiguousarray(terminals),
            rating_kva=rating,
            node_rise=np.clip(rise, LOW[_FIXED], HIGH[_FIXED]),
            rerouting=plan.routes.rerouting,
        )
        self._paths = source_paths(world.network, terminals[terminals >= 0])
        self._places = np.full((batch, agents, 2), -1)
        self._held = np.zeros((batch, agents, 4), dtype=np.int64)

    def observe(self, layer: Layer, fleet: Fleet, steps: Ints, episodes: Mask) -> None:
        """Bring these episodes' rows up to date."""
        _observe(
            self._knowledge, self._paths, layer.mail, layer.readings.metered_step,
            layer.readings.false_offset_pu, fleet, steps, episodes, self._places, self._held, self.rows,
        )  # fmt: skip


@kernel
def _observe(
    known: _Knowledge,
    paths: Paths,
    mail: Mail,
    metered_step: Ints,
    false_offset_pu: Floats,
    fleet: Fleet,
    steps: Ints,
    episodes: Mask,
    places: Ints,
    held: Ints,
    rows: Floats32,
) -> None:
    middle, scale = known.middle_pu, 1.0 / known.half_band_pu
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        step, holding = steps[e], False
        for change in range(len(known.rerouting)):
            holding |= known.rerouting[change, 0] <= step <= known.rerouting[change, 1]
        meter_age = (step - metered_step[e]) / known.meter_steps
        for a in range(rows.shape[1]):
            lie = false_offset_pu[e, a]  # It misleads the others, but not the agent itself.
            row, voltage, per_rating = rows[e, a], mail.report[e, a, VOLTAGE] - lie, 1.0 / known.rating_kva[a]
            utilisation, curtailment = fleet.setpoints[e, a, 0], fleet.setpoints[e, a, 1]
            available, change = fleet.available_kw[e, a], fleet.available_change_kw[e, a]
            first = quad(voltage - middle, available, change, fleet.p_kw[e, a])
            _put(row, _OWN, first * quad(scale, per_rating, per_rating, per_rating))
            reactive, limit = fleet.q_kvar[e, a] * per_rating, fleet.reactive_limit_kvar[e, a] * per_rating
            _put(row, _OWN + 4, quad(reactive, limit, utilisation, curtailment))

            own = quad(0.0, voltage, utilisation, curtailment)
            mean, heard, oldest, told = _listen(known, mail, e, a, step, own)
            around = (element(mean, 1) - middle) * scale
            _put(row, _NEIGHBOURS, quad(around, element(mean, 2), element(mean, 3), heard))

            local = read(mail.own_extremes[e], 4 * a)
            if lie and bits(local, 0):
                local = _corrected(local, lie, step)
            worst = larger(local, told)
            if holding:  # Until a new route has delivered, an agent keeps the extremes that it knew.
                worst = larger(worst, read(held[e], 4 * a))
            elif len(known.rerouting):
                write(held[e], 4 * a, worst)
            near = (voltages_of(local, middle) - middle) * scale
            far = (voltages_of(worst, middle) - middle) * scale
            _put(row, _EXTREMES - 1, quad(oldest, element(near, 0), element(near, 1), 0.0))
            _put(row, _EXTREMES + 2, quad(element(far, 2), element(far, 3), element(far, 0), element(far, 1)))
            highest, lowest = bits(worst, 0), bits(worst, 1)
            _put(row, _AGES - 1, quad(element(far, 1), _age(highest, step), _age(lowest, step), meter_age))
            for side, extreme in enumerate((highest, lowest)):
                node = node_of(extreme) if extreme else known.terminals[a, 0]
                if node != places[e, a, side]:
                    places[e, a, side] = node
                    write(row, _PLACES + 4 * side, _place(known, paths, a, node))


@inlined
def _put(row: Floats32, column: int, values: Vector) -> None:
    """Clip and write four columns."""
    write(row, column, smaller(read(HIGH, column), larger(read(LOW, column), values)))


@inlined
def _age(extreme: int, step: int) -> float:
    return age_of(extreme, step) * _PER_STEP if extreme else 0.0


@inlined
def _listen(
    known: _Knowledge, mail: Mail, e: int, agent: int, step: int, own: Vector
) -> tuple[Vector, float, float, Vector]:
    """The mean of the neighbours' summaries, the share heard, the oldest one's age, and their worst extremes.

    Where nothing is known, the agent's `own` value stands in, which pulls it nowhere.
    """
    first, last = known.link_start[agent], known.link_start[agent + 1]
    total = count = worst = like(own, 0.0)
    heard = oldest = 0
    for position in range(first, last):
        link = known.links[position]
        if mail.heard_step[e, link] == NEVER:
            continue
        heard += 1
        oldest = max(oldest, step - mail.heard_step[e, link] + known.link_lag[link])
        worst = larger(worst, read(mail.extremes[e], 4 * link))
        summary = read(mail.reports[e], link * REPORT_FIELDS + SUMMARY)
        if not known.inside[link]:
            summary = summary + quad(0.0, np.nan, 0.0, 0.0)
        total = total + if_equal(summary, summary, summary, 0.0)
        count = count + if_equal(summary, summary, 1.0, 0.0)
    mean = if_above(count, 0.0, total / count, own)
    return mean, heard / max(np.int64(last - first), 1), oldest * _PER_STEP, worst


@kernel
def _corrected(local: Vector, lie_pu: float, step: int) -> Vector:
    """A faulty agent's extremes as it saw them itself."""
    seen = voltages_of(local, 0.0) - lie_pu
    high = np.int64(pack(element(seen, 0), False, step, node_of(bits(local, 0)))).view(np.float64)
    low = np.int64(pack(element(seen, 1), True, step, node_of(bits(local, 1)))).view(np.float64)
    return quad(high, low, high, low)


@inlined
def _place(known: _Knowledge, paths: Paths, agent: int, node: int) -> Vector:
    """The shares of resistance and reactance that an agent has with a node, and the node's two rises."""
    impedance, junction, r, x = paths.impedance_pu, paths.junction[node], 0.0, 0.0
    for channel in range(known.terminals.shape[1]):
        terminal = known.terminals[agent, channel]
        meeting = -1 if terminal < 0 else meeting_node(paths.parent, paths.top, paths.depth, terminal, node)
        if meeting >= 0:
            r, x = max(r, impedance[meeting, 0]), max(x, impedance[meeting, 1])
    if r:
        r, x = r / impedance[junction, 0], x / impedance[junction, 1]
    return quad(r, x, known.node_rise[node, 0], known.node_rise[node, 1])
