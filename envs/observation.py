"""Each agent's observation row, from its own state and what has been delivered to it."""

from typing import NamedTuple

import numpy as np
from numba import njit

from feedergym.envs.comms.extremes import age_of, node_of, pack, voltage_of
from feedergym.envs.comms.layer import Layer
from feedergym.envs.comms.links import INSIDE
from feedergym.envs.comms.messages import CURTAILMENT, NEVER, REACTIVE_UTILISATION, VOLTAGE, Mail
from feedergym.envs.features import COLUMN, FEATURES, STEPS_PER_UNIT
from feedergym.envs.grid.arrays import Floats, Floats32, Indices, Ints, Mask, indices
from feedergym.envs.inverters import Fleet
from feedergym.envs.paths import Paths, meeting_node, source_paths
from feedergym.envs.scenarios.world import World

LOW = np.array([feature.low for feature in FEATURES], dtype=np.float32)
HIGH = np.array([feature.high for feature in FEATURES], dtype=np.float32)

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
            inside=plan.links.kind == INSIDE,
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


@njit(cache=True, nogil=True, error_model="numpy")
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
    link_start, links, lag, inside = known.link_start, known.links, known.link_lag, known.inside
    terminals, rise, impedance = known.terminals, known.node_rise, paths.impedance_pu
    report, reports, own, extremes = mail.report, mail.reports, mail.own_extremes, mail.extremes
    heard_step, worst = mail.heard_step, np.empty(6, dtype=np.int64)
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        step, holding = steps[e], False
        for change in range(len(known.rerouting)):
            holding |= known.rerouting[change, 0] <= step <= known.rerouting[change, 1]
        for a in range(rows.shape[1]):
            lie = false_offset_pu[e, a]  # It misleads the others, but not the agent itself.
            voltage, per_rating = report[e, a, VOLTAGE] - lie, 1.0 / known.rating_kva[a]
            utilisation, curtailment = fleet.setpoints[e, a, 0], fleet.setpoints[e, a, 1]
            rows[e, a, _OWN] = (voltage - middle) * scale
            rows[e, a, _OWN + 1] = fleet.available_kw[e, a] * per_rating
            rows[e, a, _OWN + 2] = fleet.available_change_kw[e, a] * per_rating
            rows[e, a, _OWN + 3] = fleet.p_kw[e, a] * per_rating
            rows[e, a, _OWN + 4] = fleet.q_kvar[e, a] * per_rating
            rows[e, a, _OWN + 5] = fleet.reactive_limit_kvar[e, a] * per_rating
            rows[e, a, _OWN + 6] = utilisation
            rows[e, a, _OWN + 7] = curtailment

            voltages = utilisations = curtailments = 0.0
            with_voltage = with_utilisation = with_curtailment = heard = oldest = 0
            for field in range(6):
                worst[field] = own[e, a, field & 1]
            if lie and worst[0]:
                for field in range(6):
                    low, sent = field & 1 == 1, worst[field]
                    worst[field] = pack(voltage_of(sent, low) - lie, low, step, node_of(sent))
            for position in range(link_start[a], link_start[a + 1]):
                link = links[position]
                if heard_step[e, link] == NEVER:
                    continue
                heard += 1
                oldest = max(oldest, step - heard_step[e, link] + lag[link])
                for field in range(4):
                    worst[field] = max(worst[field], extremes[e, link, field])
                if inside[link] and not np.isnan(reports[e, link, VOLTAGE]):
                    voltages += reports[e, link, VOLTAGE]
                    with_voltage += 1
                if not np.isnan(reports[e, link, REACTIVE_UTILISATION]):
                    utilisations += reports[e, link, REACTIVE_UTILISATION]
                    with_utilisation += 1
                if not np.isnan(reports[e, link, CURTAILMENT]):
                    curtailments += reports[e, link, CURTAILMENT]
                    with_curtailment += 1
            # Until a new route has delivered, an agent keeps the extremes that it knew.
            for field in range(4 if len(known.rerouting) else 0):
                if holding:
                    worst[field] = max(worst[field], held[e, a, field])
                else:
                    held[e, a, field] = worst[field]
            # Where nothing is known, the agent's own value stands in, which pulls it nowhere.
            rows[e, a, _NEIGHBOURS] = (
                (voltages / with_voltage if with_voltage else voltage) - middle
            ) * scale
            rows[e, a, _NEIGHBOURS + 1] = utilisations / with_utilisation if with_utilisation else utilisation
            rows[e, a, _NEIGHBOURS + 2] = curtailments / with_curtailment if with_curtailment else curtailment
            rows[e, a, _NEIGHBOURS + 3] = heard / max(link_start[a + 1] - link_start[a], 1)
            rows[e, a, _NEIGHBOURS + 4] = oldest * (1.0 / STEPS_PER_UNIT)

            # `worst` holds the network's, the cluster's and the local pair; the row has them the other way.
            for field in range(6):
                value = voltage_of(worst[field], field & 1 == 1) if worst[field] else middle
                rows[e, a, _EXTREMES + 4 - (field & 6) + (field & 1)] = (value - middle) * scale
            for side in range(2):
                age = age_of(worst[side], step) if worst[side] else 0
                rows[e, a, _AGES + side] = age * (1.0 / STEPS_PER_UNIT)
                node = node_of(worst[side]) if worst[side] else terminals[a, 0]
                if node != places[e, a, side]:
                    places[e, a, side] = node
                    for part in range(2):
                        rows[e, a, _PLACES + 4 * side + part] = 0.0
                        rows[e, a, _PLACES + 4 * side + 2 + part] = rise[node, part]
                    for channel in range(terminals.shape[1]):
                        terminal = terminals[a, channel]
                        meeting = (
                            -1
                            if terminal < 0
                            else meeting_node(paths.parent, paths.top, paths.depth, terminal, node)
                        )
                        if meeting >= 0:
                            for part in range(2):
                                column = _PLACES + 4 * side + part
                                share = impedance[meeting, part] / impedance[paths.junction[node], part]
                                rows[e, a, column] = max(rows[e, a, column], share)
            rows[e, a, _AGES + 2] = (step - metered_step[e]) / known.meter_steps
            for column in range(_PLACES):
                rows[e, a, column] = min(max(rows[e, a, column], LOW[column]), HIGH[column])
