"""The feeder at the base case's load, without PV and with PV at its peak."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.devices.pv_limits import FleetLimits
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.scenarios.world import World


class Point(NamedTuple):
    """A solved power flow, with live controls settled and batteries idle.

    Attributes:
        loading: (branches,) On version 1.
        positions: (devices,) Of the regulators and banks with live controls.
    """

    voltage_pu: Floats
    loading: Floats | None
    positions: Ints


def without_pv(world: World) -> Point:
    """The base case."""
    solved = None if world.equipment is None else _solved(world, np.zeros(len(world.inverters)))
    return solved or Point(world.base_voltage_pu, None, np.zeros(0, np.int64))


def full_sun(world: World) -> Point | None:
    """Every inverter at its peak, or None without a solution."""
    limits, peak_kw = FleetLimits(world.inverters), world.inverters.peak_kw
    return _solved(world, limits.available_kw(peak_kw, limits.running(peak_kw)))


def _solved(world: World, p_kw: Floats) -> Point | None:
    with closing(OpenDSSEngine(world.circuit)) as engine:
        load = np.full((1, len(world.network.loads)), world.circuit.load_scale)
        solution = engine.solve(load, p_kw[None], np.zeros((1, len(p_kw))), np.ones(1, dtype=bool))
        if not solution.converged[0]:
            return None
        loading = None if world.equipment is None else engine.loading()[0].copy()
        return Point(solution.voltage_pu[0].copy(), loading, engine.positions()[0])
