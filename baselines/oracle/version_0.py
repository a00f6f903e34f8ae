"""The oracle of version 0: ideal inverters, voltage limits alone, and taps as they stand."""

from typing import Any

import numpy as np

from feedergym.baselines.oracle.flow import Flow
from feedergym.baselines.oracle.program import Capability
from feedergym.baselines.oracle.result import Optimum
from feedergym.baselines.oracle.search import Point, Search
from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.devices.pv import PV
from feedergym.envs.devices.pv_limits import FleetLimits
from feedergym.envs.scenarios.profiles import Conditions
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import Simulation

_STEP_TOLERANCE = 2e-4
_POINT_TOLERANCE = 1e-5
_ONE = np.ones(1, bool)


def optimum(world: World, load_scale: Floats, array_kw: Floats, equal: bool) -> Optimum:
    """At one operating point."""
    count = len(world.inverters)
    fleet = _fleet(world, array_kw, equal, np.zeros(count, bool), FleetLimits.of(world.inverters))
    flow = Flow(world)
    try:
        flow.prepare(load_scale, world.network.nodes.phasor_v)
        point = Search(flow, world.scenario.limits).run(fleet, np.zeros((count, 2)), _POINT_TOLERANCE)
    finally:
        flow.close()
    return _report(world, fleet, point)


class Pilot:
    """Chooses the actions of a single simulation."""

    def __init__(self, simulation: Simulation, equal: bool) -> None:
        self._simulation, self._equal, world = simulation, equal, simulation.world
        self._conditions, self._flow = Conditions(world.profiles, 1), Flow(world)
        self._search = Search(self._flow, world.scenario.limits)

    def reset(self, seed: int) -> None:
        """Turn to the episode of this seed."""
        self._conditions.reset(0, seed)
        self._search.forget()

    def choose(self, number: int, stuck: Mask) -> Optimum:
        """For the coming step, which has this number and in which these agents are stuck."""
        simulation, world = self._simulation, self._simulation.world
        load_scale, sun_pu = self._conditions.sample(np.array([number * world.scenario.step_s]), _ONE)
        pv: PV = simulation.devices[PV.kind]
        fleet = _fleet(
            world, sun_pu[0] * world.inverters.peak_kw, self._equal, stuck, pv.limits, pv.running[0]
        )
        if self._flow.move_controls(simulation.engine.control_commands(0)):
            self._search.derivatives = None
        # From the environment's own voltages, the power flow takes the very path that its next step will.
        self._flow.prepare(load_scale[0], simulation.engine.phasors(0))
        start = simulation.fleet.setpoints[0].copy()
        if self._equal and not stuck.all():
            start[~stuck, 1] = start[~stuck, 1].max()
        return _report(world, fleet, self._search.run(fleet, start, _STEP_TOLERANCE))

    def close(self) -> None:
        """Free the power flow."""
        self._flow.close()


def _fleet(
    world: World,
    array_kw: Floats,
    equal: bool,
    stuck: Mask,
    limits: FleetLimits | None,
    ran: Mask | bool = True,
) -> Capability:
    rating, available_kw, reactive = world.inverters.rating_kva, array_kw, None
    if limits is not None:
        running = limits.running(array_kw, ran)
        available_kw, reactive = (
            limits.available_kw(array_kw, running),
            limits.reactive_kvar(running).over(rating),
        )
    group: Any = np.where(stuck, np.cumsum(stuck), 0) if equal else np.arange(len(rating))
    return Capability(np.minimum(available_kw / rating, 1.0), rating / rating.sum(), group, stuck, reactive)


def _report(world: World, fleet: Capability, point: Point) -> Optimum:
    limits, (utilisation, curtailment) = world.scenario.limits, point.action.T
    low, high = float(point.voltage_pu.min()), float(point.voltage_pu.max())
    violation_pu = max(high - limits.v_max_pu, 0.0) + max(limits.v_min_pu - low, 0.0)
    curtailed_kw = float(curtailment @ (fleet.available_pu * world.inverters.rating_kva))
    curtailed_share = float(fleet.sun_share @ curtailment)
    return Optimum(
        violation_pu == 0, utilisation, curtailment, curtailed_kw, low, high, curtailed_share, violation_pu
    )
