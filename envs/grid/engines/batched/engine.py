"""The engine, and its check against OpenDSS."""

import threading
import weakref
from contextlib import closing
from typing import Any

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Mask
from feedergym.envs.compiled import simd_arrays
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.simd_arrays import LANES
from feedergym.envs.errors import InputError
from feedergym.envs.grid.engine import Circuit, Solution
from feedergym.envs.grid.engines.batched.equations import Unsupported
from feedergym.envs.grid.engines.batched.float32_start import Float32Start
from feedergym.envs.grid.engines.batched.iteration import Workspace
from feedergym.envs.grid.engines.batched.model import Model, build_model, leg_voltages
from feedergym.envs.grid.engines.batched.solver import State, recover, solve_blocks
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine

__all__ = ["BatchedEngine", "Unsupported"]

_AGREEMENT_PU = 1e-6
_UNSOLVED = -1

# The check's operating points: load, as a multiple of the settled load; P, of peak; Q, of the rating.
_CHECKED = np.array([(1.0, 0.1, 0.0), (0.4, 0.8, 0.2), (1.3, 0.2, -0.3)])
_REACHES = 1.0, 0.3, 0.03  # Where OpenDSS fails, a point moves towards the settled case.

_models: dict[int, Model] = {}
_models_lock = threading.Lock()


class _Batch:
    """Episodes on a model."""

    def __init__(self, model: Model, batch: int, loads: int, inverters: int) -> None:
        self._model = model
        self._shapes = (batch, loads), (batch, inverters), (batch, inverters), (batch,)
        per_leg = -(-batch // LANES), len(model.start_v), 2
        self._state = State(
            leg_v=simd_arrays.zeros(*per_leg),
            leg_a=simd_arrays.zeros(*per_leg),
            attempt=np.zeros(batch, np.int64),
            voltage_pu=np.zeros((batch + 1, len(model.outputs.ends))),
            losses_kw=np.zeros(batch + 1),
        )
        self._converged = np.zeros(batch, bool)
        self._allocate()

    def _allocate(self) -> None:
        """Make what a pickle leaves out: scratch space, and views of the state."""
        model = self._model
        own = self._converged, self._state, Float32Start.of(model), Workspace.of(model, np.float64, 1.0)
        self._attempts = [
            Bound(solve_blocks, model.legs, model.sweeps, model.outputs, attempt, number, *own)
            for number, attempt in enumerate(model.attempts)
        ]
        voltage_pu, losses_kw = self._state.voltage_pu[:-1], self._state.losses_kw[:-1]
        self._solution = Solution(voltage_pu, losses_kw, self._converged, np.zeros(len(losses_kw), np.int64))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_attempts", "_solution")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._allocate()

    def start_from(self, episode: int, phasor_v: Complexes) -> None:
        """Start the episode's next solve from these voltages to ground, in volts."""
        leg_v = leg_voltages(self._model.legs, self._model.outputs, phasor_v)
        self._state.leg_v[episode // LANES, :, :, episode % LANES] = np.c_[leg_v.real, leg_v.imag]
        self._state.attempt[episode] = _UNSOLVED

    def solve(self, load_scale: Floats, p_kw: Floats, q_kvar: Floats, episodes: Mask) -> Solution:
        """Advance these episodes by one step. See `Engine.solve`."""
        inputs = [np.ascontiguousarray(each, np.float64) for each in (load_scale, p_kw, q_kvar)]
        inputs = [each if each.flags.writeable else each.copy() for each in inputs]  # Or numba compiles anew.
        pending = np.array(episodes, bool)
        shapes = inputs[0].shape, inputs[1].shape, inputs[2].shape, pending.shape
        if shapes != self._shapes:
            raise InputError(
                f"load_scale, p_kw, q_kvar and episodes need shapes {self._shapes}, not {shapes}."
            )
        for attempt in self._attempts:
            if not attempt(*inputs, pending):
                break
        return self._solution

    def phasors(self, episode: int) -> Complexes:
        """Each node's voltage to ground at the last converged solve, in volts."""
        if self._state.attempt[episode] == _UNSOLVED:
            return self._model.settled_v.copy()
        model, x = self._model, simd_arrays.zeros(self._model.slots, 2)
        factors = model.attempts[self._state.attempt[episode]].factors
        block, lane = divmod(episode % len(self._converged), LANES)
        leg_a = self._state.leg_a[block, :, :, lane]
        np.add.at(x[:, :, 0], model.legs.ends, np.stack([leg_a, -leg_a], axis=1))
        x[-2:, :, 0] = (1, 0), (0, 0)
        recover(model.sweeps, factors, x)
        return x[model.outputs.ends[:, 0], :, 0] @ np.array([1, 1j])


class BatchedEngine(_Batch):
    """An `Engine` for circuits whose taps and capacitors stay where they are.

    It solves OpenDSS's own equations, to 1e-6 pu or better. An episode's bits depend on its own inputs
    alone. Engines on one `Circuit` object share their model, and release the GIL while they solve.

    Where a load's power jumps at its ``vminpu`` or ``vmaxpu`` (models 3, 4, 6 and 7), the equations can
    have two solutions, with that load on either side. As in OpenDSS, the starting point decides.

    Raises:
        Unsupported: If it cannot represent the circuit, or disagrees with OpenDSS about it.
    """

    def __init__(self, circuit: Circuit, batch: int) -> None:
        if batch < 1:
            raise InputError(f"An engine needs a batch of at least 1 episode, not {batch}.")
        super().__init__(_checked_model(circuit), batch, len(circuit.network.loads), len(circuit.inverters))
        self.reset(np.ones(batch, bool))

    def reset(self, episodes: Mask) -> None:
        """Forget these episodes' past, so that the same solves give the same bits again."""
        rows, state = np.flatnonzero(episodes), self._state
        state.leg_v[rows // LANES, :, :, rows % LANES] = self._model.start_v
        state.attempt[rows], state.voltage_pu[rows] = _UNSOLVED, self._model.settled_pu
        state.losses_kw[rows] = self._converged[rows] = False

    def control_commands(self, episode: int) -> list[str]:
        """None: taps and capacitors stay where the circuit's script puts them."""
        return []

    def close(self) -> None:
        """Nothing to free: the engine holds only arrays."""


def _checked_model(circuit: Circuit) -> Model:
    """The circuit's model, built and checked once for as long as the circuit lives."""
    with _models_lock:
        if id(circuit) not in _models:
            try:
                if circuit.live_controls:
                    raise Unsupported("it has no live regulator or capacitor controls")
                model = build_model(circuit)
                _check(circuit, model)
            except Unsupported as reason:
                raise Unsupported(f"The batched engine cannot run {circuit.script.name}: {reason}.") from None
            _models[id(circuit)] = model
            weakref.finalize(circuit, _models.pop, id(circuit))
        return _models[id(circuit)]


def _check(circuit: Circuit, model: Model) -> None:
    """Raise `Unsupported` unless OpenDSS's solutions at a few operating points are the model's too.

    Each solve starts from OpenDSS's answer, so that a second valid solution does not pass for an error.
    """
    loads, inverters, random = circuit.network.loads, circuit.inverters, np.random.default_rng(0)
    batch, only = _Batch(model, 1, len(loads), len(inverters)), np.ones(1, bool)
    with closing(OpenDSSEngine(circuit, 1, 1e-8)) as reference:
        for point in _CHECKED:
            for reach in _REACHES:
                load, p, q = reach * point + (1 - reach, 0, 0)
                means = np.full(len(loads), load * (circuit.load_scale or 1.0)), p * inverters.peak_kw
                load_scale, p_kw, q_kvar = (
                    mean * (1 + reach * random.uniform(-0.2, 0.2, (1, len(mean))))
                    for mean in (*means, q * inverters.rating_kva)
                )
                expected = reference.solve(load_scale, p_kw, q_kvar, only)
                if expected.converged[0]:
                    break
            else:
                raise Unsupported("OpenDSS does not converge tightly enough to check it against")
            batch.start_from(0, reference.phasors(0))
            found = batch.solve(load_scale, p_kw, q_kvar, only)
            where = f"at {load:g} times the settled load"
            if not found.converged[0]:
                raise Unsupported(f"it does not converge {where}, and OpenDSS does")
            error_pu = np.abs(found.voltage_pu[0] - expected.voltage_pu[0])
            if not error_pu.max() <= _AGREEMENT_PU:
                node = circuit.network.nodes.names[error_pu.argmax()]
                raise Unsupported(f"it differs from OpenDSS by {error_pu.max():.1e} pu at {node} {where}")
            error_kw = abs(found.losses_kw[0] - expected.losses_kw[0])
            flow_kw = np.abs(loads.kw) @ load_scale[0] + p_kw.sum()
            if not error_kw <= 1e-3 + _AGREEMENT_PU * flow_kw + model.rounding_kw:
                raise Unsupported(f"its losses differ from OpenDSS's by {error_kw:.2g} kW {where}")
