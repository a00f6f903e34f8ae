"""The reference engine: each episode is a circuit in an OpenDSS context of its own."""

from typing import Any

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Mask
from feedergym.envs.errors import InputError
from feedergym.envs.grid.engine import Circuit, Solution
from feedergym.envs.grid.engines.reference.controls import LiveControls, Positions
from feedergym.envs.grid.engines.reference.power_flow import PowerFlow

_Inputs = tuple[Floats, Floats, Floats]

_REPLAY_STEPS = 2000
_REPLAY_BYTES = 2**24


class _FrozenEpisode:
    """An episode whose taps and capacitors stay put, so that its voltages are its whole state."""

    def __init__(self, circuit: Circuit, tolerance: float) -> None:
        self._circuit, self._tolerance = circuit, tolerance
        self._compile()
        self._start_v = self.flow.solved_v.copy()

    def _compile(self) -> None:
        self.flow = PowerFlow(self._circuit, self._tolerance)

    def reset(self) -> None:
        if self.flow.remembers:
            self.flow.close()
            self._compile()
        self.flow.solved_v[:] = self._start_v

    def step(self, load_scale: Floats, p_kw: Floats, q_kvar: Floats) -> tuple[float, int] | None:
        """The losses in kW and the number of operations, or None if the power flow fails."""
        flow = self.flow
        flow.set_inverters(p_kw, q_kvar)
        return (flow.losses_kw(), 0) if flow.set_loads(load_scale) and flow.solve() else None

    def control_commands(self) -> list[str]:
        return []

    def snapshot(self) -> Any:
        return self.flow.solved_v

    def resume(self, snapshot: Any) -> None:
        self.flow.solved_v[:] = snapshot


class _LiveEpisode(_FrozenEpisode):
    """An episode with acting controls.

    OpenDSS does not expose a control's timer. So a snapshot is the last moment at which no timer ran, with
    the inputs since, and resuming replays them.
    """

    _positions: Positions

    def __init__(self, circuit: Circuit, tolerance: float) -> None:
        super().__init__(circuit, tolerance)
        self._start_positions = self._controls.positions
        self.reset()

    def _compile(self) -> None:
        super()._compile()
        self._controls = LiveControls(self.flow)

    def reset(self) -> None:
        self.flow.remembers |= self._controls.reversed
        super().reset()
        self.resume((0, self._start_positions, self._start_v, []))

    def step(self, load_scale: Floats, p_kw: Floats, q_kvar: Floats) -> tuple[float, int] | None:
        flow, controls, step_s = self.flow, self._controls, self._circuit.step_s
        if not flow.set_loads(load_scale):
            return None
        flow.set_inverters(p_kw, q_kvar)
        before_v = flow.solved_v.copy()
        if self._steps:
            converged, operations = controls.advance((self._steps - 1) * step_s, self._steps * step_s)
        else:
            converged, operations = controls.settle(), 0
        if not converged:
            flow.solved_v[:] = before_v
            controls.restore(self._positions)
            self._mark()
            return None
        self._steps += 1
        self._positions = controls.positions
        replay_bytes = len(self._replay) * (load_scale.nbytes + 2 * p_kw.nbytes)
        if controls.waiting and len(self._replay) < _REPLAY_STEPS and replay_bytes < _REPLAY_BYTES:
            self._replay.append((load_scale.copy(), p_kw.copy(), q_kvar.copy()))
        else:
            self._mark()
        return flow.dss.Circuit.Losses()[0] / 1e3, operations

    def control_commands(self) -> list[str]:
        return list(self._positions.commands)

    def snapshot(self) -> Any:
        return (*self._marked, self._replay)

    def resume(self, snapshot: Any) -> None:
        self._steps, self._positions, self.flow.solved_v[:], replay = snapshot
        self.flow.set_loads(np.full(len(self._circuit.network.loads), self._circuit.load_scale))
        self._controls.restore(self._positions)
        self._mark()
        for inputs in replay:
            self.step(*inputs)

    def _mark(self) -> None:
        self._marked = self._steps, self._positions, self.flow.solved_v.copy()
        self._replay: list[_Inputs] = []


class OpenDSSEngine:
    """Solves each episode in OpenDSS, with frozen or live controls. See `Engine` for the methods.

    An inverter delivers exactly its commanded power at any voltage, or nothing if its bus is dead. Live
    controls are the regulators and capacitor controls; protection and all other controls stay frozen.

    A reset compiles nothing, unless OpenDSS holds state that it cannot clear: that of a generator holding its
    voltage (model 3), or of a reversible regulator that has changed direction.

    A pickled copy continues bit for bit with frozen controls. With live ones it continues within the
    tolerance, running delays included, but forgets a capacitor's dead time and a regulator's direction.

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
        episode = _LiveEpisode if circuit.live_controls else _FrozenEpisode
        self._episodes = [episode(circuit, tolerance) for _ in range(batch)]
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

    def reset(self, episodes: Mask) -> None:
        self._require_open()
        for row in np.flatnonzero(episodes).tolist():
            self._episodes[row].reset()
            self._clear(row)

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
            result = episode.step(load_scale[row], p_kw[row], q_kvar[row])
            converged[row] = result is not None
            if result is None:
                operations[row] = 0
            else:
                losses_kw[row], operations[row] = result
                episode.flow.judge(voltage_pu[row])
        return self._solution

    def phasors(self, episode: int) -> Complexes:
        self._require_open()
        flow = self._episodes[episode].flow
        return flow.solved_v[flow.node]

    def control_commands(self, episode: int) -> list[str]:
        self._require_open()
        return self._episodes[episode].control_commands()

    def close(self) -> None:
        for episode in self._episodes:
            episode.flow.close()
        self._episodes = []

    def __getstate__(self) -> tuple[Any, ...]:
        self._require_open()
        snapshots = [episode.snapshot() for episode in self._episodes]
        return self.circuit, self.tolerance, self._solution, snapshots

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        circuit, tolerance, solution, snapshots = state
        OpenDSSEngine.__init__(self, circuit, len(snapshots), tolerance)
        self._solution = solution
        for episode, snapshot in zip(self._episodes, snapshots, strict=True):
            episode.resume(snapshot)

    def _clear(self, row: int) -> None:
        """Show the settled base case in a row that has not been solved yet."""
        self._episodes[row].flow.judge(self._solution.voltage_pu[row])
        self._solution.losses_kw[row] = self._solution.tap_operations[row] = self._solution.converged[row] = 0

    def _require_open(self) -> None:
        if not self._episodes:
            raise RuntimeError("This engine is closed. Make a new one.")
