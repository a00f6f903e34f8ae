"""Where the highest and the lowest voltage that an agent has heard of lie, among regulators and stations."""

from functools import partial
from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.comms.packed_extremes import HIGHEST, LOWEST
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.features import Feature
from feedergym.envs.instruments.regulator_news import nearest_regulators, regulators_above
from feedergym.envs.observation.observer import FeatureWriter, Sources, fleet_rise
from feedergym.envs.scenarios.world import World


class Whereabouts(Device):
    """Constants of the feeder, by node.

    Attributes:
        regulator: (nodes,) The nearest regulator above each, or -1.
        closeness: (agents, regulators + 1) 1 for an agent's own, 1/2 for the next below, and so on.
        by_inverter: (nodes,) Whether a PV system's or a battery's station watches it.
        settled_rise: (2, nodes) Its `fleet_rise` once its regulator has answered.
    """

    kind: ClassVar[str] = "whereabouts"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        world, watched = parts.world, parts.world.plan.watched
        self.regulator = nearest_regulators(world)
        self.closeness = _closeness(world, self.regulator)
        self.settled_rise = _settled_rise(world, self.regulator)
        inverters = world.inverters.of_kind("battery").stop
        self.by_inverter = np.zeros(len(world.network.nodes), np.float32)
        self.by_inverter[watched.entry_node[: watched.entry_start[inverters]]] = 1


def _closeness(world: World, nearest: Ints) -> Floats:
    assert world.equipment is not None
    count = world.equipment.switchgear.regulators
    follows = np.zeros((count + 1, count + 1), bool)  # The last row and column stand for no regulator.
    follows[nearest[world.network.nodes.parent], nearest[:-1]] = True
    follows[np.diag_indices(count + 1)] = follows[-1] = follows[:, -1] = False
    reached = np.zeros((len(world.inverters), count + 1), bool)
    reached[regulators_above(world)] = True
    closeness = np.zeros(reached.shape)
    for rank in range(1, count + 1):
        closeness, reached = np.maximum(closeness, reached / rank), reached @ follows
    return closeness


def _settled_rise(world: World, nearest: Ints) -> Floats:
    """A regulator that brings its relay back moves all nodes beyond it alike, whatever those above it do."""
    assert world.equipment is not None
    inverters, limits, relays = world.inverters, world.scenario.limits, world.equipment.relays
    phasor_v, undone_pu = np.append(world.network.nodes.phasor_v, 0), np.zeros((len(relays) + 1, 2))
    for number, relay in enumerate(relays):
        error = world.sensitivity.response(inverters.ports, relay) @ (
            inverters.rating_kva * inverters.are("pv")
        )
        error_per_pu = (relay.per_volt @ phasor_v[relay.nodes]).real
        undone_pu[number] = error / error_per_pu if error_per_pu else 0
    half_band_pu = (limits.v_max_pu - limits.v_min_pu) / 2
    return np.ascontiguousarray((fleet_rise(world) - undone_pu[nearest[:-1]] / half_band_pu).T)


def _settled(power: int, sources: Sources) -> Floats:
    return sources.devices[Whereabouts.kind].settled_rise[power].take(sources.extreme_nodes[HIGHEST])


def _regulated(side: int, sources: Sources) -> Floats:
    known = sources.devices[Whereabouts.kind]
    if known.closeness.shape[1] == 1:
        return np.zeros(1)
    return known.closeness[np.arange(len(known.closeness)), known.regulator.take(sources.extreme_nodes[side])]


def _by_inverter(sources: Sources) -> Floats:
    return sources.devices[Whereabouts.kind].by_inverter.take(sources.extreme_nodes[HIGHEST])


_RANK = "1 if the agent's regulator is the nearest above the {} node, 1/2 if the second, and so on"
FEATURES: dict[Feature, FeatureWriter] = {
    Feature("max_regulated", "share", 0, 1, _RANK.format("highest")): partial(_regulated, HIGHEST),
    Feature("min_regulated", "share", 0, 1, _RANK.format("lowest")): partial(_regulated, LOWEST),
    Feature(
        "max_at_inverter", "flag", 0, 1, "1 if an inverter measures or infers the highest node"
    ): _by_inverter,
    **{
        Feature(
            f"max_settled_{name}", "half-bands", -50, 50, f"`max_dv_{name}` once regulators have answered"
        ): partial(_settled, power)
        for power, name in enumerate(("dp", "dq"))
    },
}
