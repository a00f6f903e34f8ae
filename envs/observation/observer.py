"""Each agent's observation row, from its own state and what has been delivered to it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Floats32, Indices, Ints, Mask, indices
from feedergym.envs.comms.layer import Layer
from feedergym.envs.comms.packed_extremes import EXTREMES
from feedergym.envs.compiled import episode_blocks
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.features import COLUMN, FEATURES, STEPS_PER_UNIT, Feature, bounds
from feedergym.envs.inverters import Fleet
from feedergym.envs.observation.kernel import HIGH, LOW, AgentConstants, write_rows
from feedergym.envs.observation.shared_impedance import source_paths
from feedergym.envs.scenarios.world import World

_REMEMBERED = 2**15  # Pairs of an agent and a node whose shared impedance is kept.


class Sources(NamedTuple):
    """What a feature may be written from: constants, the agents' own state, and what has been delivered.

    Attributes:
        devices: The version's devices, by kind.
        extreme_nodes: (2, batch, agents) Those of the highest and the lowest voltage that each has heard of.
        steps: (batch,) Steps since each reset.
    """

    world: World
    layer: Layer
    fleet: Fleet
    devices: Mapping[str, Any]
    extreme_nodes: Indices
    steps: Ints


FeatureWriter = Callable[[Sources], Floats]
"""Gives a feature's values in its unit, as an array that broadcasts to (batch, agents).

One that gives no axis for the batch is a constant, and is called only once.
"""


def fleet_rise(world: World) -> Floats:
    """(nodes, 2) Each node's rise in half-bands when all PV delivers its rating in kW, and in kvar."""
    inverters, limits, change = world.inverters, world.scenario.limits, world.sensitivity.voltage_change
    solar, idle = inverters.rating_kva * inverters.are("pv"), np.zeros(len(inverters))
    rise = np.column_stack([change(inverters.ports, solar, idle), change(inverters.ports, idle, solar)])
    return rise / ((limits.v_max_pu - limits.v_min_pu) / 2)


def blank_rows(world: World) -> tuple[Floats32, Floats]:
    """(agents, features) Rows with only the features that never change; and each node's (nodes, 2) rise."""
    plan, inverters, limits = world.plan, world.inverters, world.scenario.limits
    half_band = (limits.v_max_pu - limits.v_min_pu) / 2
    agents, rating, rise = len(inverters), inverters.rating_kva, fleet_rise(world)
    terminals = plan.stations.nodes[:agents]
    measured = (terminals >= 0)[:, :, None]

    watched = np.flatnonzero(world.monitored)
    group = plan.group[plan.stations.cluster]
    peak = np.zeros((plan.group.max() + 1, 2))
    np.maximum.at(peak, plan.group[plan.clusters.owner[world.network.nodes.bus[watched]]], rise[watched])
    delay = np.zeros(len(peak))
    np.maximum.at(delay, group[:agents], plan.routes.reach_steps[:agents])

    own_dv_dp, own_dv_dq = world.sensitivity.own(inverters.ports)
    fleet_dv_dp, fleet_dv_dq = ((rise[terminals] * measured).sum(axis=1) / measured.sum(axis=1)).T
    peak_dv_dp, peak_dv_dq = peak[group[:agents]].T
    constant = {
        "own_dv_dp": own_dv_dp * rating / half_band,
        "own_dv_dq": own_dv_dq * rating / half_band,
        "fleet_dv_dp": fleet_dv_dp,
        "fleet_dv_dq": fleet_dv_dq,
        "peak_dv_dp": peak_dv_dp,
        "peak_dv_dq": peak_dv_dq,
        "network_delay": delay[group[:agents]] / STEPS_PER_UNIT,
    }
    rows = np.zeros((agents, len(FEATURES)), dtype=np.float32)
    for name, values in constant.items():
        rows[:, COLUMN[name]] = values
    return rows.clip(LOW, HIGH), rise.clip(LOW[COLUMN["max_dv_dp"]], HIGH[COLUMN["max_dv_dp"]])


class Observer:
    """Builds the observations of a batch. It is never given a true voltage.

    Args:
        added: The features that follow `FEATURES`, each with its writer.
        devices: For those writers.
    """

    def __init__(
        self,
        world: World,
        layer: Layer,
        fleet: Fleet,
        added: Mapping[Feature, FeatureWriter] | None = None,
        devices: Mapping[str, Any] | None = None,
    ) -> None:
        added, self._sources = added or {}, (world, layer, fleet, devices or {})
        plan, limits, (batch, agents) = world.plan, world.scenario.limits, fleet.p_kw.shape
        half_band, terminals = (limits.v_max_pu - limits.v_min_pu) / 2, plan.stations.nodes[:agents]
        blank, rise = blank_rows(world)
        self._rows = np.tile(np.pad(blank, [(0, 0), (0, len(added))]), (batch + 1, 1, 1))
        self._nodes = np.zeros((2, batch + 1, agents), np.uint32)
        self._writers: dict[int, FeatureWriter] = {}
        for column, (feature, write) in enumerate(added.items(), len(FEATURES)):
            values = write(Sources(*self._sources, self._nodes[:, :-1], np.zeros(batch, np.int64)))
            if np.ndim(values) < 2:
                self._rows[..., column] = np.clip(values, feature.low, feature.high)
            else:
                self._writers[column] = write
        self._values = np.zeros((len(self._writers), batch, agents), np.float32)
        columns = indices(np.array(list(self._writers), np.int64))
        self._append = Bound(_append, self._values, columns, *bounds([*FEATURES, *added]), self._rows)
        links = np.argsort(plan.links.receiver, kind="stable")
        constants = AgentConstants(
            middle_pu=limits.v_min_pu + half_band,
            half_band_pu=half_band,
            meter_steps=plan.watched.meter_steps,
            link_start=indices(np.searchsorted(plan.links.receiver[links], np.arange(agents + 1))),
            links=indices(links),
            link_lag=plan.timing.steps_of(plan.links),
            inside=plan.link_arrays.inside,
            relays=np.logical_or.reduce(plan.routes.relays),
            terminals=np.ascontiguousarray(terminals),
            rating_kva=world.inverters.rating_kva,
            node_rise=rise,
            rerouting=plan.routes.rerouting,
        )
        paths = source_paths(world.network, terminals[terminals >= 0])
        ways = 2 ** int(np.log2(np.clip(_REMEMBERED // agents, 1, 2 * len(rise))))
        places = np.full((ways, 2, agents, 5), -1, dtype=np.float32)
        held = episode_blocks.zeros(batch, agents, EXTREMES)
        self._observe = Bound(
            write_rows, layer.lanes, constants, paths, layer.buffers, layer.readings.metered_step,
            layer.readings.false_offset_pu, fleet, places, held, self._rows, self._nodes,
        )  # fmt: skip

    @property
    def rows(self) -> Floats32:
        """(batch, agents, features)"""
        return self._rows[:-1]

    def observe(self, steps: Ints, episodes: Mask) -> None:
        """Bring these episodes' rows up to date."""
        self._observe(steps, episodes)
        if self._writers:
            self._write_added(Sources(*self._sources, self._nodes[:, :-1], steps), episodes)

    def _write_added(self, sources: Sources, episodes: Mask) -> None:
        for values, write in zip(self._values, self._writers.values(), strict=True):
            values[:] = write(sources)
        self._append(episodes)


@kernel
def _append(
    values: Floats32, columns: Indices, low: Floats32, high: Floats32, rows: Floats32, episodes: Mask
) -> None:
    """Write the (columns, batch, agents) values into these episodes' rows, clipped."""
    for e in range(len(episodes)):
        if episodes[e]:
            for feature, column in enumerate(columns):
                least, most = low[column], high[column]
                for a in range(rows.shape[1]):
                    rows[e, a, column] = min(max(values[feature, e, a], least), most)
