"""One episode in OpenDSS: its steps, its resets, and what a pickle keeps of it."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Ints
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.engines.reference.controls import ControlState, LiveControls
from feedergym.envs.grid.engines.reference.power_flow import PowerFlow
from feedergym.envs.grid.engines.reference.relays import Relays
from feedergym.envs.grid.engines.switchgear import NO_SWITCHGEAR

_REPLAY_BYTES = 2**28
_NO_OPERATIONS = np.zeros(0, np.int64)


class FrozenEpisode:
    """An episode whose taps and capacitors stay put, so that its voltages are its whole state."""

    switchgear = NO_SWITCHGEAR

    def __init__(self, circuit: Circuit, tolerance: float) -> None:
        self._circuit, self._tolerance = circuit, tolerance
        self._compile()
        self._start_v = self.flow.solved_v.copy()

    def _compile(self) -> None:
        self.flow = PowerFlow(self._circuit, self._tolerance)

    @property
    def settings(self) -> Floats:
        """Of the `switchgear`."""
        return self.switchgear.settled

    def reset(self, clock_s: float) -> None:
        if self.flow.remembers:
            self.flow.close()
            self._compile()
        self.flow.solved_v[:] = self._start_v

    def step(
        self, load_scale: Floats, p_kw: Floats, q_kvar: Floats, commanded: Floats
    ) -> tuple[float, Ints] | None:
        """The losses in kW and each device's operations, or None if the power flow fails."""
        flow = self.flow
        flow.set_inverters(p_kw, q_kvar)
        return (flow.losses_kw(), _NO_OPERATIONS) if flow.set_loads(load_scale) and flow.solve() else None

    def relay_errors(self) -> Floats:
        return np.zeros(0)

    def snapshot(self) -> Any:
        return self.flow.solved_v

    def resume(self, snapshot: Any) -> None:
        self.flow.solved_v[:] = snapshot


class _Mark(NamedTuple):
    """A moment of a live episode at which no timer ran."""

    clock_s: float
    steps: int
    state: ControlState
    solved_v: Complexes


class LiveEpisode(FrozenEpisode):
    """An episode with acting controls.

    OpenDSS does not expose a control's timer. So a snapshot is the last moment at which no timer ran, with
    the inputs since, and resuming replays them.
    """

    def __init__(self, circuit: Circuit, tolerance: float) -> None:
        super().__init__(circuit, tolerance)
        self.switchgear, self._start_state = self._controls.switchgear, self._controls.state
        self.reset(0.0)

    def _compile(self) -> None:
        super()._compile()
        self._controls = LiveControls(self.flow)
        self._relays = Relays(self.flow.dss, self._controls.switchgear)

    def relay_errors(self) -> Floats:
        self.flow.publish()
        return self._relays.errors(self._controls.state)

    @property
    def settings(self) -> Floats:
        return self._controls.state.settings

    def reset(self, clock_s: float) -> None:
        super().reset(clock_s)
        self.resume((_Mark(clock_s, 0, self._start_state, self._start_v), []))

    def step(
        self, load_scale: Floats, p_kw: Floats, q_kvar: Floats, commanded: Floats
    ) -> tuple[float, Ints] | None:
        flow, controls, step_s = self.flow, self._controls, self._circuit.step_s
        before, before_v = controls.state, flow.solved_v.copy()
        start_s = self._clock_s + max(self._steps - 1, 0) * step_s
        converged, controls.operations[:] = flow.set_loads(load_scale), 0
        if converged:
            flow.set_inverters(p_kw, q_kvar)
            controls.command(commanded, start_s)
            if self._steps:
                converged = controls.advance(start_s, self._clock_s + self._steps * step_s)
            else:
                converged, controls.operations[:] = controls.settle(start_s), 0
        if not converged:
            self.resume((_Mark(self._clock_s, self._steps, before, before_v), []))
            return None
        self._steps += 1
        inputs = load_scale, p_kw, q_kvar, commanded
        if not controls.waiting:
            self._mark(complete=True)
        elif len(self._replay) * sum(each.nbytes for each in inputs) < _REPLAY_BYTES:
            self._replay.append(tuple(each.copy() for each in inputs))
        else:
            self._mark(complete=False)
        return flow.dss.Circuit.Losses()[0] / 1e3, controls.operations

    def snapshot(self) -> Any:
        if not self._complete:
            warnings.warn(
                "Some control has been timing a delay for longer than OpenDSS's inputs are kept, so a copy "
                'of this episode may time it anew. Copy it at a quieter moment, or use engine="batched".',
                stacklevel=2,
            )
        return self._marked, self._replay

    def resume(self, snapshot: Any) -> None:
        (self._clock_s, self._steps, state, self.flow.solved_v[:]), replay = snapshot
        self.flow.set_loads(np.full(len(self._circuit.network.loads), self._circuit.load_scale))
        self._controls.restore(state)
        self._mark(complete=True)
        for inputs in replay:
            self.step(*inputs)

    def _mark(self, complete: bool) -> None:
        self._marked = _Mark(self._clock_s, self._steps, self._controls.state, self.flow.solved_v.copy())
        self._complete = complete
        self._replay: list[tuple[Floats, ...]] = []
