"""The reference engine: each episode is a circuit in an OpenDSS context of its own."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.errors import InputError
from feedergym.envs.grid.engine import Circuit, Solution
from feedergym.envs.grid.engines.ratings import Ratings, read_ratings
from feedergym.envs.grid.engines.reference.episodes import FrozenEpisode, LiveEpisode


class OpenDSSEngine:
    """Solves each episode in OpenDSS, with frozen or live controls. See `Engine` for the methods.

    An inverter delivers exactly its commanded power at any voltage, or nothing if its bus is dead. Live
    controls are the regulators and capacitor controls; protection and all other controls stay frozen.

    A reset compiles nothing, unless a generator holds its voltage (model 3), whose state OpenDSS hides.

    A pickled copy continues bit for bit with frozen controls, and within the tolerance with live ones.

    Args:
        circuit: What to solve.
        batch: Number of episodes.
        tolerance: A solve ends when no phasor moves by more than this in an iteration, in per unit.
    """

    def __init__(self, circuit: Circuit, batch: int = 1, tolerance: float = 1e-6) -> None:
        if batch < 1:
            raise InputError(f"An engine needs a batch of at least 1 episode, not {batch}.")
        if not tolerance > 0:
            raise InputError(f"The power-flow tolerance must be positive, such as 1e-6, not {tolerance}.")
        self.circuit, self.batch, self.tolerance = circuit, batch, tolerance
        episode = LiveEpisode if circuit.live_controls else FrozenEpisode
        self._episodes = [episode(circuit, tolerance) for _ in range(batch)]
        self.switchgear = self._episodes[0].switchgear
        self._commanded = np.full((batch, len(self.switchgear)), np.nan)
        self._operations = np.zeros(self._commanded.shape, np.int64)
        inverters = (batch, len(circuit.inverters))
        self._shapes = (batch, len(circuit.network.loads)), inverters, inverters, (batch,)
        self._solution = Solution(
            voltage_pu=np.zeros((batch, len(circuit.network.nodes))),
            losses_kw=np.zeros(batch),
            converged=np.zeros(batch, dtype=np.bool_),
            tap_operations=np.zeros(batch, dtype=np.int64),
        )
        for row in range(batch):
            self._clear(row)

    def reset(self, episodes: Mask, clock_s: Floats | float = 0.0) -> None:
        self._require_open()
        clocks_s = np.broadcast_to(clock_s, self.batch).round(3).tolist()
        for row in np.flatnonzero(episodes).tolist():
            self._episodes[row].reset(clocks_s[row])
            self._commanded[row], self._operations[row] = np.nan, 0
            self._clear(row)

    def command(self, positions: Floats) -> None:
        self._commanded = self.switchgear.settings(positions, self.batch)

    def solve(self, load_scale: Floats, p_kw: Floats, q_kvar: Floats, episodes: Mask) -> Solution:
        self._require_open()
        if (shapes := (load_scale.shape, p_kw.shape, q_kvar.shape, episodes.shape)) != self._shapes:
            raise InputError(
                f"load_scale, p_kw, q_kvar and episodes need shapes {self._shapes}, not {shapes}."
            )
        voltage_pu, losses_kw, converged, operations = self._solution
        for row, episode in enumerate(self._episodes):
            if not episodes[row]:
                continue
            result = episode.step(load_scale[row], p_kw[row], q_kvar[row], self._commanded[row])
            converged[row] = result is not None
            if result is None:
                operations[row] = self._operations[row] = 0
            else:
                losses_kw[row], self._operations[row] = result
                operations[row] = sum(result[1].tolist())
                episode.flow.judge(voltage_pu[row])
        return self._solution

    def phasors(self, episode: int) -> Complexes:
        self._require_open()
        flow = self._episodes[episode].flow
        return flow.solved_v[flow.node]

    def control_commands(self, episode: int) -> list[str]:
        self._require_open()
        return self.switchgear.commands(self._episodes[episode].settings.tolist())

    def positions(self) -> Ints:
        self._require_open()
        return self.switchgear.positions(np.array([episode.settings for episode in self._episodes]))

    def operations(self) -> Ints:
        return self._operations

    def relay_errors(self) -> Floats:
        self._require_open()
        return np.array([episode.relay_errors() for episode in self._episodes])

    @cached_property
    def ratings(self) -> Ratings:
        self._require_open()
        return read_ratings(self._episodes[0].flow.dss)

    def loading(self) -> Floats:
        self._require_open()
        elements, rating_a = self.ratings
        return np.array([episode.flow.currents_a(elements) for episode in self._episodes]) / rating_a

    def copy_from(self, other: Self) -> None:
        self._require_open()
        *_, solution, commanded, operations, snapshots = other.__getstate__()
        self._solution = Solution._make(values.copy() for values in solution)
        self._commanded, self._operations = commanded.copy(), operations.copy()
        for episode, snapshot in zip(self._episodes, snapshots, strict=True):
            episode.resume(snapshot)

    def close(self) -> None:
        for episode in self._episodes:
            episode.flow.close()
        self._episodes = []

    def __getstate__(self) -> tuple[Any, ...]:
        self._require_open()
        snapshots = [episode.snapshot() for episode in self._episodes]
        return self.circuit, self.tolerance, self._solution, self._commanded, self._operations, snapshots

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        circuit, tolerance, solution, commanded, operations, snapshots = state
        OpenDSSEngine.__init__(self, circuit, len(snapshots), tolerance)
        self._solution, self._commanded, self._operations = solution, commanded, operations
        for episode, snapshot in zip(self._episodes, snapshots, strict=True):
            episode.resume(snapshot)

    def _clear(self, row: int) -> None:
        """Show the settled base case in a row that has not been solved yet."""
        self._episodes[row].flow.judge(self._solution.voltage_pu[row])
        self._solution.losses_kw[row] = self._solution.tap_operations[row] = self._solution.converged[row] = 0

    def _require_open(self) -> None:
        if not self._episodes:
            raise RuntimeError("This engine is closed. Make a new one.")
