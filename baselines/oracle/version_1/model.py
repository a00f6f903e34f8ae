"""The feeder with its controls held: AC power flows, and their slopes by finite differences."""

from typing import NamedTuple

import numpy as np

from feedergym.baselines.oracle.version_1.currents import Currents
from feedergym.envs.arrays import Complexes, Floats
from feedergym.envs.grid.engine import Engine
from feedergym.envs.grid.engines.batched.engine import BatchedEngine, Unsupported
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.scenarios.world import World
from feedergym.envs.size_limits import require_within

_BATCH = 8
_MOST_BYTES = 2**29
"""For all the slopes that are kept."""
_MOST_KEPT = 64
_NUDGE_OF_RATING, _NUDGE_OF_PEAK = 0.2, 0.01


class Readings(NamedTuple):
    """What a power flow is judged by. As slopes, each array has a first axis for the inputs of a `Point`.

    Attributes:
        voltage_pu: (monitored nodes,)
        current_pu: (phases,) See `Currents`.
        relay: (regulators,) See `Engine.relay_errors`.
    """

    voltage_pu: Floats
    current_pu: Complexes
    relay: Floats


class Point(NamedTuple):
    """A power flow.

    Attributes:
        power_pu: (inverters,) P + jQ over rating, of the PV systems and batteries.
        position: (devices,) Of the regulators and banks.
    """

    load_scale: Floats
    power_pu: Complexes
    position: Floats
    readings: Readings

    @property
    def inputs(self) -> Floats:
        """Each P, each Q, and each position."""
        return np.concatenate([self.power_pu.real, self.power_pu.imag, self.position])


class Model:
    """A private engine on a world's circuit: the batched one, unless that cannot represent it."""

    def __init__(self, world: World) -> None:
        self._rating_kva, self._monitored = world.inverters.rating_kva, np.flatnonzero(world.monitored)
        self._count = count = world.inverters.of_kind("battery").stop
        self._currents = Currents(world)
        self._engine: BatchedEngine | OpenDSSEngine
        try:
            self._engine = BatchedEngine(world.circuit, _BATCH)
        except Unsupported:
            self._engine = OpenDSSEngine(world.circuit)
        gear = self._engine.switchgear
        self._highest = gear.positions(gear.highest)
        self._weight = self._rating_kva[:count] / world.inverters.peak_kw.sum()
        self._nudge_pu = np.minimum(_NUDGE_OF_RATING, _NUDGE_OF_PEAK / self._weight)
        self._load_share = abs(world.network.loads.kw) / world.inverters.peak_kw.sum()
        phases = len(self._currents(world.network.nodes.phasor_v, np.zeros(len(gear))))
        size = 4 * (2 * count + len(gear)) * (len(self._monitored) + 2 * phases)
        require_within("bytes of the oracle's slopes", size, _MOST_BYTES, "Use fewer PV systems or nodes.")
        self._room = min(_MOST_BYTES // size, _MOST_KEPT)
        self.forget()

    def forget(self) -> None:
        """Start afresh, as for a new episode."""
        self._engine.reset(np.ones(self._engine.batch, bool))
        self._known: list[tuple[Point, Readings]] = []

    def solve(self, load_scale: Floats, power_pu: Complexes, position: Floats) -> Point | None:
        """None if the power flow fails."""
        readings = self._solve(load_scale, power_pu[None], position[None])[0]
        return None if readings is None else Point(load_scale, power_pu, position, readings)

    def play(self, engine: Engine, load_scale: Floats, power_pu: Complexes, commands: Floats) -> Point | None:
        """Advance an engine of one episode, whose controls act where `commands` are NaN. None if it fails."""
        power_kva = self._in_kva(power_pu[None])
        engine.command(commands[None])
        solution = engine.solve(
            load_scale[None], power_kva.real.copy(), power_kva.imag.copy(), np.ones(1, bool)
        )
        if not solution.converged[0]:
            return None
        position = engine.positions()[0].astype(float)
        return Point(load_scale, power_pu, position, self._read(engine, 0, solution.voltage_pu, position))

    def slopes(self, point: Point, within: float) -> Readings:
        """Those of a point whose power and load differ by at most this share of the PV's peak power."""
        distances = [self._distance(point, known) for known, _ in self._known]
        if distances and min(distances) <= within:
            self._known.append(self._known.pop(int(np.argmin(distances))))
        else:
            self._known = [*self._known, (point, self._differentiate(point))][-self._room :]
        return self._known[-1][1]

    def relay_per_tap(self, point: Point) -> Floats:
        """(regulators,) How far each one's own tap moves its relay error."""
        return np.diagonal(self.slopes(point, np.inf).relay[2 * self._count :]).astype(float)

    def close(self) -> None:
        """Free the engine."""
        self._engine.close()

    def _distance(self, one: Point, other: Point) -> float:
        load = abs(self._load_share @ (one.load_scale - other.load_scale))
        return float(self._weight @ abs(one.power_pu - other.power_pu) + load)

    def _differentiate(self, point: Point) -> Readings:
        count, toward_room = self._count, np.where(point.position < self._highest, 1.0, -1.0)
        nudges = np.concatenate([-self._nudge_pu, self._nudge_pu, toward_room])
        inputs = point.inputs + np.vstack([0 * nudges, np.diag(nudges)])
        power_pu = inputs[:, :count] + 1j * inputs[:, count : 2 * count]
        centre, *nudged = self._solve(point.load_scale, power_pu, inputs[:, 2 * count :])
        centre = centre or point.readings
        parts = zip(centre, *(each or centre for each in nudged), strict=True)
        # Single precision halves the time of each product with them.
        return Readings._make(
            np.array([(each - still) / nudge for each, nudge in zip(moved, nudges, strict=True)], kind)
            for (still, *moved), kind in zip(parts, ("float32", "complex64", "float32"), strict=True)
        )

    def _solve(self, load_scale: Floats, power_pu: Complexes, position: Floats) -> list[Readings | None]:
        """The readings for each row of powers and positions."""
        engine, batch = self._engine, self._engine.batch
        found: list[Readings | None] = []
        for first in range(0, len(position), batch):
            rows = np.arange(first, first + batch)
            used, rows = rows < len(position), np.minimum(rows, len(position) - 1)
            power_kva = self._in_kva(power_pu[rows])
            engine.command(position[rows])
            loads = np.tile(load_scale, (batch, 1))
            solution = engine.solve(loads, power_kva.real.copy(), power_kva.imag.copy(), used)
            found += [
                self._read(engine, row, solution.voltage_pu, position[first + row])
                if solution.converged[row]
                else None
                for row in np.flatnonzero(used).tolist()
            ]
        return found

    def _in_kva(self, power_pu: Complexes) -> Complexes:
        """(rows, agents)"""
        power_kva = np.zeros((len(power_pu), len(self._rating_kva)), complex)
        power_kva[:, : self._count] = power_pu
        power_kva *= self._rating_kva
        return power_kva

    def _read(self, engine: Engine, row: int, voltage_pu: Floats, position: Floats) -> Readings:
        current_pu = self._currents(engine.phasors(row), position)
        return Readings(voltage_pu[row, self._monitored], current_pu, engine.relay_errors()[row].copy())
