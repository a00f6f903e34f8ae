"""The least curtailment that keeps the feeder within limits, found with full knowledge."""

from typing import Any, Literal

import numpy as np

from feedergym.baselines.oracle import version_0
from feedergym.baselines.oracle.result import Optimum
from feedergym.baselines.oracle.version_1 import pilot, steady
from feedergym.envs.arrays import Floats, Floats32, Mask
from feedergym.envs.devices.standard_pv import StandardPV
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import Simulation

Share = Literal["free", "equal"]


def optimum(world: World, load_scale: Floats | float, available_kw: Floats, share: Share = "free") -> Optimum:
    """The least curtailment at one operating point, with taps and capacitors where they were settled.

    On version 1 it keeps to the inverters' capability and the enforced ratings. Batteries give only Q.

    Args:
        load_scale: Multiplies the model's loads: one number, or one a load.
        available_kw: (agents,) What the arrays give, before the inverters' ratings and limits.
        share: ``"free"``, or ``"equal"`` for one curtailment share throughout. Each Q is free in both.

    Raises:
        PowerFlowError: If the feeder has no solution at this load, with or without PV.
    """
    _require_share(share)
    load_scale = _checked("load_scale", load_scale, len(world.network.loads))
    array_kw = _checked("available_kw", available_kw, len(world.inverters))
    find = steady.optimum if world.scenario.environment_version else version_0.optimum
    return find(world, load_scale, array_kw, share == "equal")


class Oracle:
    """Acts like a controller, ``action = oracle(observation)``, but ignores the observation.

    It reads the environment's true state, and the load and sun to come. It changes nothing there.

    Args:
        env: A single environment, wrapped or not.
        share: ``"free"``, or ``"equal"`` for one curtailment share among the inverters that are not stuck.
        plans: False leaves it only the coming step to know, which on version 0 is all that it uses.

    Attributes:
        last: The `Optimum` behind the last action.
        feasible: Whether it is within limits.
        infeasible_steps: For how many of this episode's steps it found no action within limits.
    """

    def __init__(self, env: Any, share: Share = "free", plans: bool = True) -> None:
        _require_share(share)
        simulation = getattr(getattr(env, "unwrapped", env), "simulation", None)
        if not isinstance(simulation, Simulation) or len(simulation.seeds) != 1:
            raise InputError(f"The oracle needs a single feedergym environment, not {env!r}.")
        self.share, self.plans = share, plans
        self.last: Optimum | None = None
        self.feasible, self.infeasible_steps = True, 0
        self._simulation, self._seed, self._step = simulation, -1, -1
        self._pilot = (
            pilot.Pilot(simulation, share == "equal", plans)
            if isinstance(simulation.devices[StandardPV.kind], StandardPV)
            else version_0.Pilot(simulation, share == "equal")
        )

    @property
    def settings(self) -> dict[str, Any]:
        """What a record needs to build it again."""
        return {"share": self.share} | ({} if self.plans else {"plans": False})

    def __call__(self, observation: Any = None) -> Floats32:
        simulation, world = self._simulation, self._simulation.world
        seed, step = simulation.seeds[0], int(simulation.steps[0])
        if seed != self._seed or step < self._step or step == 0:
            self._pilot.reset(seed)
            self.infeasible_steps = 0
        elif step == self._step and self.last is not None:
            return self._action(self.last)
        self._seed, self._step = seed, step
        self.last = self._pilot.choose(step + 1, _stuck(world, (step + 1) * world.scenario.step_s))
        self.feasible = self.last.feasible
        self.infeasible_steps += not self.feasible
        return self._action(self.last)

    def close(self) -> None:
        """Free its power flows. The environment stays open."""
        self._pilot.close()

    def _action(self, found: Optimum) -> Floats32:
        """With a message of zeros, where actions carry one."""
        size = self._simulation.world.scenario.message_size
        return np.pad(found.action, ((0, 0), (0, size))) if size else found.action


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
