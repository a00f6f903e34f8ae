"""The least curtailment that keeps every monitored node within limits, found with full knowledge."""

from typing import Any, Literal, NamedTuple, cast

import numpy as np

from feedergym.baselines.oracle.flow import Flow
from feedergym.baselines.oracle.program import Capability
from feedergym.baselines.oracle.search import Point, Search
from feedergym.envs.arrays import Floats, Floats32, Mask
from feedergym.envs.devices.pv import PV
from feedergym.envs.devices.pv_limits import FleetLimits
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles import Conditions
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import Simulation

Share = Literal["free", "equal"]

_STEP_TOLERANCE = 2e-4
_POINT_TOLERANCE = 1e-5
_ONE = np.ones(1, bool)


class Optimum(NamedTuple):
    """A local optimum, with the voltages of its AC power flow.

    Attributes:
        feasible: Whether every monitored node is within limits. If not, this is the least violation found.
        utilisation: (inverters,) The first action.
        curtailment: (inverters,) The second.
        curtailed_share: `curtailed_kw` over the available power.
        violation_pu: The worst excess over the upper limit plus the worst shortfall under the lower.
    """

    feasible: bool
    utilisation: Floats
    curtailment: Floats
    curtailed_kw: float
    v_min_pu: float
    v_max_pu: float
    curtailed_share: float
    violation_pu: float

    @property
    def action(self) -> Floats32:
        """(inverters, 2) As an environment takes it."""
        return np.column_stack([self.utilisation, self.curtailment]).astype(np.float32)


def optimum(world: World, load_scale: Floats | float, available_kw: Floats, share: Share = "free") -> Optimum:
    """The least curtailment at one operating point, with taps and capacitors where they were settled.

    Args:
        load_scale: Multiplies the model's loads: one number, or one a load.
        available_kw: (inverters,) What the arrays give, before the inverters' ratings and limits.
        share: ``"free"``, or ``"equal"`` for one curtailment share throughout. Each Q is free in both.

    Raises:
        PowerFlowError: If the feeder has no solution at this load, with or without PV.
    """
    _require_share(share)
    count = len(world.inverters)
    load_scale = _checked("load_scale", load_scale, len(world.network.loads))
    array_kw = _checked("available_kw", available_kw, count)
    fleet = _fleet(world, array_kw, share, np.zeros(count, bool), FleetLimits.of(world.inverters))
    flow = Flow(world)
    try:
        flow.prepare(load_scale, world.network.nodes.phasor_v)
        point = Search(flow, world.scenario.limits).run(fleet, np.zeros((count, 2)), _POINT_TOLERANCE)
    finally:
        flow.close()
    return _report(world, fleet, point)


class Oracle:
    """Acts like a controller, ``action = oracle(observation)``, but ignores the observation.

    It reads the environment's true state, and the load and sun of the coming step. It changes nothing there.

    Args:
        env: A single environment, wrapped or not.
        share: ``"free"``, or ``"equal"`` for one curtailment share among the inverters that are not stuck.

    Attributes:
        last: The `Optimum` behind the last action.
        feasible: Whether it is within limits.
        infeasible_steps: For how many of this episode's steps it found no action within limits.
    """

    def __init__(self, env: Any, share: Share = "free") -> None:
        _require_share(share)
        simulation = getattr(getattr(env, "unwrapped", env), "simulation", None)
        if not isinstance(simulation, Simulation) or len(simulation.seeds) != 1:
            raise InputError(f"The oracle needs a single feedergym environment, not {env!r}.")
        self.share = share
        self.last: Optimum | None = None
        self.feasible, self.infeasible_steps = True, 0
        self._simulation, self._world = simulation, simulation.world
        self._conditions = Conditions(self._world.profiles, 1)
        self._flow = Flow(self._world)
        self._search = Search(self._flow, self._world.scenario.limits)
        self._seed, self._step = -1, -1

    @property
    def settings(self) -> dict[str, Any]:
        """What a record needs to build it again."""
        return {"share": self.share}

    def __call__(self, observation: Any = None) -> Floats32:
        simulation, world = self._simulation, self._world
        seed, step = simulation.seeds[0], int(simulation.steps[0])
        if seed != self._seed or step < self._step or step == 0:
            self._conditions.reset(0, seed)
            self._search.forget()
            self.infeasible_steps = 0
        elif step == self._step and self.last is not None:
            return self.last.action
        self._seed, self._step = seed, step

        time_s = (step + 1) * world.scenario.step_s
        load_scale, sun_pu = self._conditions.sample(np.array([time_s]), _ONE)
        pv, array_kw = cast(PV, simulation.devices[PV.kind]), sun_pu[0] * world.inverters.peak_kw
        fleet = _fleet(world, array_kw, self.share, _stuck(world, time_s), pv.limits, pv.running[0])
        if self._flow.move_controls(simulation.engine.control_commands(0)):
            self._search.derivatives = None
        # From the environment's own voltages, the power flow takes the very path that its next step will.
        self._flow.prepare(load_scale[0], simulation.engine.phasors(0))
        start = simulation.fleet.setpoints[0].copy()
        if self.share == "equal" and not fleet.stuck.all():
            start[~fleet.stuck, 1] = start[~fleet.stuck, 1].max()
        self.last = _report(world, fleet, self._search.run(fleet, start, _STEP_TOLERANCE))
        self.feasible = self.last.feasible
        self.infeasible_steps += not self.feasible
        return self.last.action

    def close(self) -> None:
        """Free its power flow. The environment stays open."""
        self._flow.close()


def _require_share(share: str) -> None:
    if share not in ("free", "equal"):
        raise InputError(f'The oracle has no share {share!r}. Use "free" or "equal".')


def _checked(name: str, values: Floats | float, count: int) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} has shape {array.shape}. Give one number, or {count}.")
    if not np.isfinite(array).all() or (array < 0).any():
        raise InputError(f"{name} must be finite, and 0 or more.")
    return np.full(count, array)


def _stuck(world: World, time_s: float) -> Mask:
    stuck = np.zeros(len(world.inverters), bool)
    for fault, agent in zip(world.scenario.faults, world.faulty, strict=True):
        stuck[agent] |= fault.kind == "stuck" and fault.start_s <= time_s < fault.end_s
    return stuck


def _fleet(
    world: World,
    array_kw: Floats,
    share: Share,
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
    group: Any = np.arange(len(rating)) if share == "free" else np.where(stuck, np.cumsum(stuck), 0)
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
