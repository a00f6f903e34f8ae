"""The batched engine."""

import threading
import weakref
from functools import cached_property
from typing import Self

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.errors import InputError
from feedergym.envs.grid.engine import Circuit, Solution
from feedergym.envs.grid.engines.batched.batches import UNSOLVED, new_batch
from feedergym.envs.grid.engines.batched.branches import Branches
from feedergym.envs.grid.engines.batched.check import check_model
from feedergym.envs.grid.engines.batched.equations import Unsupported, built
from feedergym.envs.grid.engines.batched.model import Model, build_model
from feedergym.envs.grid.engines.batched.terms import Admittances, Sums
from feedergym.envs.grid.engines.ratings import Ratings, read_ratings

__all__ = ["BatchedEngine", "Unsupported"]

_models: dict[int, Model] = {}
_models_lock = threading.Lock()


class BatchedEngine:
    """An `Engine` that solves OpenDSS's own equations, to 1e-6 pu or better. See there for the methods.

    An episode's bits depend on its own inputs alone, and a pickled copy continues bit for bit. Engines on one
    `Circuit` object share their model, and release the GIL while they solve.

    Where a load's power jumps at its ``vminpu`` or ``vmaxpu`` (models 3, 4, 6 and 7), the equations can
    have two solutions, with that load on either side. As in OpenDSS, the starting point decides.

    Raises:
        Unsupported: If it cannot represent the circuit, or disagrees with OpenDSS about it.
    """

    def __init__(self, circuit: Circuit, batch: int) -> None:
        if batch < 1:
            raise InputError(f"An engine needs a batch of at least 1 episode, not {batch}.")
        self._model = model = _checked_model(circuit)
        self.batch, self.switchgear = batch, model.switchgear
        self._episodes = new_batch(model, batch, circuit.step_s)
        self._script, self._node_names = circuit.script, circuit.network.nodes.names
        inverters = batch, len(circuit.inverters)
        self._shapes = (batch, len(circuit.network.loads)), inverters, inverters, (batch,)

    def reset(self, episodes: Mask, clock_s: Floats | float = 0.0) -> None:
        self._episodes.reset(np.asarray(episodes, bool), np.broadcast_to(clock_s, self.batch).round(3))

    def command(self, positions: Floats) -> None:
        self._episodes.command(self.switchgear.settings(positions, self.batch))

    def solve(self, load_scale: Floats, p_kw: Floats, q_kvar: Floats, episodes: Mask) -> Solution:
        inputs = [np.ascontiguousarray(each, np.float64) for each in (load_scale, p_kw, q_kvar)]
        inputs = [each if each.flags.writeable else each.copy() for each in inputs]  # Or numba compiles anew.
        pending = np.array(episodes, bool)
        shapes = inputs[0].shape, inputs[1].shape, inputs[2].shape, pending.shape
        if shapes != self._shapes:
            raise InputError(
                f"load_scale, p_kw, q_kvar and episodes need shapes {self._shapes}, not {shapes}."
            )
        return self._episodes.solve(inputs, pending)

    def phasors(self, episode: int) -> Complexes:
        if self._episodes.state.attempt[episode] == UNSOLVED:
            return self._model.settled_v.copy()
        return self._episodes.phasors(self._to_ground, episode % self.batch)

    def positions(self) -> Ints:
        return self.switchgear.positions(self._episodes.settings)

    def operations(self) -> Ints:
        return self._episodes.operations

    def relay_errors(self) -> Floats:
        return self._episodes.relay_errors

    @property
    def ratings(self) -> Ratings:
        return self._branches[0]

    def loading(self) -> Floats:
        return self._episodes.loading(self._branches[1])

    def control_commands(self, episode: int) -> list[str]:
        return self.switchgear.commands(self._episodes.settings[episode].tolist())

    def copy_from(self, other: Self) -> None:
        self._episodes.copy_from(other._episodes)

    def close(self) -> None:
        """Nothing to free: the engine holds only arrays."""

    @cached_property
    def _to_ground(self) -> Sums:
        return Sums.of([[(node, 0, 1)] for node in range(len(self._node_names))], self._slots)

    @cached_property
    def _branches(self) -> tuple[Ratings, Branches]:
        with built(self._script, self._node_names) as (dss, node_of):
            ratings = read_ratings(dss)
            return ratings, Branches.of(ratings, Admittances(dss, node_of, self.switchgear), self._slots)

    @property
    def _slots(self) -> Ints:
        return self._model.outputs.ends[:, 0].astype(np.int64)


def _checked_model(circuit: Circuit) -> Model:
    """The circuit's model, built and checked once for as long as the circuit lives."""
    with _models_lock:
        if id(circuit) not in _models:
            try:
                model = build_model(circuit)
                check_model(circuit, model)
            except Unsupported as reason:
                raise Unsupported(f"The batched engine cannot run {circuit.script.name}: {reason}.") from None
            _models[id(circuit)] = model
            weakref.finalize(circuit, _models.pop, id(circuit))
        return _models[id(circuit)]
