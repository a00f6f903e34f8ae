"""The episodes of a model, with frozen or with live controls."""

from typing import Any, Self

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.compiled import simd_arrays
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.simd_arrays import LANES
from feedergym.envs.grid.engine import Solution
from feedergym.envs.grid.engines.batched.branches import NO_BRANCHES, NO_SUMS, Branches
from feedergym.envs.grid.engines.batched.controls.timeline import Timeline, run_controls
from feedergym.envs.grid.engines.batched.float32_start import Float32Start
from feedergym.envs.grid.engines.batched.iteration import Workspace
from feedergym.envs.grid.engines.batched.live_solver import (
    LaneFactors,
    finish_pending,
    measure_pending,
    solve_pending,
)
from feedergym.envs.grid.engines.batched.model import Model, leg_voltages
from feedergym.envs.grid.engines.batched.solver import State, solve_blocks
from feedergym.envs.grid.engines.batched.terms import Sums, parts

UNSOLVED = -1


class FrozenBatch:
    """Episodes whose taps and capacitors stay put.

    Attributes:
        settings: (batch, devices) Where the devices stood at each episode's last converged solve.
        operations, relay_errors: See `Engine`.
    """

    def __init__(self, model: Model, batch: int) -> None:
        self.model = model
        self.settings = np.tile(model.switchgear.settled, (batch, 1))
        self.operations = np.zeros(self.settings.shape, np.int64)
        self.relay_errors = np.zeros((batch, model.switchgear.regulators))
        self.state = State(
            leg_v=self._per_leg(batch),
            leg_a=self._per_leg(batch),
            attempt=np.zeros(batch, np.int64),
            voltage_pu=np.zeros((batch + 1, len(model.outputs.ends))),
            losses_kw=np.zeros(batch + 1),
        )
        self._converged, self._operations = np.zeros(batch, bool), np.zeros(batch, np.int64)
        self._scratch: _Scratch | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scratch": None}

    def reset(self, episodes: Mask, clock_s: Floats) -> None:
        """See `Engine.reset`."""
        rows, state = np.flatnonzero(episodes), self.state
        state.leg_v[self._at(rows)] = self.model.start_v
        state.attempt[rows], state.voltage_pu[rows] = UNSOLVED, self.model.settled_pu
        state.losses_kw[rows] = self._converged[rows] = self._operations[rows] = False

    def command(self, settings: Floats) -> None:
        """There is nothing to command."""

    def copy_from(self, other: Self) -> None:
        """See `Engine.copy_from`."""
        for mine, theirs in zip(self._memory(), other._memory(), strict=True):
            mine[...] = theirs

    def start_from(self, episode: int, phasor_v: Complexes) -> None:
        """Start the episode's next solve from these voltages to ground, in volts."""
        self.state.leg_v[self._at(episode)] = parts(
            leg_voltages(self.model.legs, self.model.outputs, phasor_v)
        )
        self.state.attempt[episode] = UNSOLVED

    def solve(self, inputs: list[Floats], episodes: Mask) -> Solution:
        """See `Engine.solve`. It overwrites `episodes`."""
        scratch = self._scratch or self._allocate()
        for attempt in scratch.attempts:
            if not attempt(*inputs, episodes):
                break
        return scratch.solution

    def phasors(self, sums: Sums, episode: int) -> Complexes:
        """At the episode's last converged solve."""
        return self._measure(np.array([episode]), sums, NO_BRANCHES)[0][0]

    def loading(self, branches: Branches) -> Floats:
        """(batch, branches) At the last converged solves; 0 where there has been none."""
        return self._measure(np.arange(len(self.settings)), NO_SUMS, branches)[1][:-1]

    def _memory(self) -> list[Any]:
        """The arrays that carry over from one solve to the next."""
        counts = self.operations, self._operations
        return [*self.state, *counts, self.settings, self.relay_errors, self._converged]

    def _measure(self, rows: Ints, sums: Sums, branches: Branches) -> tuple[Complexes, Floats]:
        model, scratch = self.model, self._scratch or self._allocate()
        leg_a, attempt_of = np.ascontiguousarray(self.state.leg_a[self._at(rows)]), self.state.attempt[rows]
        phasors = np.zeros((len(rows) + 1, len(sums.start) - 1), complex)
        loading = np.zeros((len(rows) + 1, len(branches.per_ampere)))
        for number in set(attempt_of.tolist()) - {UNSOLVED}:
            measure_pending(
                model.legs, model.sweeps, model.switching, model.attempts[number], scratch.work,
                scratch.lanes, self.settings[rows], leg_a, sums, phasors.view(float), branches, loading,
                attempt_of == number,
            )  # fmt: skip
        return phasors, loading

    def _per_leg(self, batch: int) -> Floats:
        return simd_arrays.zeros(-(-batch // LANES), len(self.model.start_v), 2)

    def _at(self, rows: Any) -> tuple[Any, ...]:
        """The index of these episodes in `State.leg_v`."""
        return rows // LANES, slice(None), slice(None), rows % LANES

    def _allocate(self) -> "_Scratch":
        model, state = self.model, self.state
        solution = Solution(state.voltage_pu[:-1], state.losses_kw[:-1], self._converged, self._operations)
        self._scratch = scratch = _Scratch(model, solution)
        self._bind(scratch)
        return scratch

    def _bind(self, scratch: "_Scratch") -> None:
        model, own = self.model, (self._converged, self.state, scratch.rough, scratch.work)
        scratch.attempts = [
            Bound(solve_blocks, model.legs, model.sweeps, model.outputs, attempt, number, *own)
            for number, attempt in enumerate(model.attempts)
        ]


class LiveBatch(FrozenBatch):
    """Episodes with acting controls. A step's power flows become its `state` only once all have converged."""

    def __init__(self, model: Model, batch: int, step_s: float) -> None:
        super().__init__(model, batch)
        self._step_s = step_s
        self._timeline = Timeline.of(model.controls, len(model.switching.probes.start) - 1, batch)
        self._loading = NO_BRANCHES, np.zeros((batch + 1, 0))
        self._commanded = np.full_like(self.settings, np.nan)
        self._clock_s, self._steps = np.zeros(batch), np.zeros(batch, np.int64)

    def reset(self, episodes: Mask, clock_s: Floats) -> None:
        super().reset(episodes, clock_s)
        timeline = self._timeline
        self._clock_s[episodes], self._steps[episodes], self._commanded[episodes] = (
            clock_s[episodes],
            0,
            np.nan,
        )
        self.settings[episodes] = self.model.switchgear.settled
        self.operations[episodes] = self.relay_errors[episodes] = self._loading[1][:-1][episodes] = 0
        timeline.regulators["reversed"][episodes] = timeline.manual[episodes] = False
        timeline.capacitors["opened_ms"][episodes] = -np.inf
        self._stop(episodes)

    def command(self, settings: Floats) -> None:
        """See `Engine.command`."""
        self._commanded = settings

    def solve(self, inputs: list[Floats], episodes: Mask) -> Solution:
        scratch, timeline, state = self._scratch or self._allocate(), self._timeline, self.state
        steps = self._steps
        timeline.now_ms[:] = np.rint(1e3 * (self._clock_s + np.maximum(steps - 1, 0) * self._step_s))
        timeline.end_ms[:] = np.rint(1e3 * (self._clock_s + steps * self._step_s))
        timeline.settling[:], timeline.rounds[:], timeline.operations[:] = steps == 0, 0, 0
        remembered = timeline.regulators["reversed"].copy(), timeline.capacitors["opened_ms"].copy()
        moved = self._obey(episodes)

        start, running, solved = state, episodes.copy(), episodes.copy()
        while True:
            failed = running.copy()
            if all(attempt(*start[:3], moved, *inputs, failed) for attempt in scratch.attempts):
                running &= ~failed
                solved &= ~failed
            if not scratch.run_controls(running):
                break
            start, moved = scratch.trial, running

        for number, finish in enumerate(scratch.finishes):
            if np.count_nonzero(done := solved & (scratch.trial.attempt == number)):
                finish(done)
                state.attempt[done] = number
        np.copyto(self.settings, timeline.settings, where=solved[:, None])
        np.copyto(self._converged, solved, where=episodes)
        np.copyto(self.relay_errors, timeline.regulators["relay_error"], where=solved[:, None])
        np.copyto(
            self.operations, timeline.operations * (solved & (steps > 0))[:, None], where=episodes[:, None]
        )
        self.operations.sum(axis=1, out=self._operations)
        steps += solved
        if np.count_nonzero(lost := episodes & ~solved):
            timeline.regulators["reversed"][lost] = remembered[0][lost]
            timeline.capacitors["opened_ms"][lost] = remembered[1][lost]
            self._stop(lost)
        return scratch.solution

    def loading(self, branches: Branches) -> Floats:
        """Once asked for, loadings are written at the end of each step, where they cost least."""
        if self._loading[0] is not branches:
            self._loading = branches, self._measure(np.arange(len(self.settings)), NO_SUMS, branches)[1]
            self._allocate()
        return self._loading[1][:-1]

    def copy_from(self, other: Self) -> None:
        super().copy_from(other)
        branches, loading = self._loading
        if branches is not NO_BRANCHES:
            loading[:] = self._measure(np.arange(len(self.settings)), NO_SUMS, branches)[1]

    def _memory(self) -> list[Any]:
        return [*super()._memory(), *self._timeline, self._commanded, self._clock_s, self._steps]

    def _obey(self, episodes: Mask) -> Mask:
        """Carry out the commands. Returns the episodes in which that moves a device."""
        timeline, gear = self._timeline, self.model.switchgear
        manual = np.where(episodes[:, None], ~np.isnan(self._commanded), timeline.manual)
        if not (manual.any() or timeline.manual.any()):
            return np.zeros_like(episodes)
        timeline.stop_timers(manual & ~timeline.manual, reversals=False)
        timeline.manual[:] = manual
        np.copyto(timeline.settings, self._commanded, where=manual & episodes[:, None])
        opened = ((timeline.settings == 0) & (self.settings > 0))[:, gear.regulators :]
        np.copyto(timeline.capacitors["opened_ms"], timeline.now_ms[:, None], where=opened)
        timeline.operations[:] = np.abs(gear.positions(timeline.settings) - gear.positions(self.settings))
        return (timeline.settings != self.settings).any(axis=1)

    def _stop(self, episodes: Mask) -> None:
        """Stop all timers, with the devices where they last were."""
        self._timeline.settings[episodes] = self.settings[episodes]
        self._timeline.stop_timers(np.broadcast_to(episodes[:, None], self.settings.shape), reversals=True)

    def _per_leg(self, batch: int) -> Floats:
        return np.zeros((batch + 1, len(self.model.start_v), 2))

    def _at(self, rows: Any) -> tuple[Any, ...]:
        return (rows,)

    def _bind(self, scratch: "_Scratch") -> None:
        model, timeline, state = self.model, self._timeline, self.state
        scratch.trial = trial = state._replace(
            leg_v=np.zeros_like(state.leg_v), leg_a=np.zeros_like(state.leg_a), attempt=state.attempt.copy()
        )
        shared, lanes = (
            (model.legs, model.sweeps, model.switching),
            (scratch.work, scratch.lanes, timeline.settings),
        )
        scratch.attempts = [
            Bound(
                solve_pending,
                *shared,
                attempt,
                number,
                scratch.rough,
                *lanes,
                timeline.probes.view(float),
                trial,
            )
            for number, attempt in enumerate(model.attempts)
        ]
        scratch.finishes = [
            Bound(finish_pending, *shared, model.outputs, attempt, *lanes, trial.leg_a, state, *self._loading)
            for attempt in model.attempts
        ]
        scratch.run_controls = Bound(run_controls, model.controls, timeline)


class _Scratch:
    """What a pickle leaves out: scratch space, views of the state, and the kernels bound to them.

    Attributes:
        trial: The power flows within a step of live controls.
    """

    attempts: list[Bound]
    finishes: list[Bound]
    run_controls: Bound
    trial: State

    def __init__(self, model: Model, solution: Solution) -> None:
        self.solution = solution
        self.rough, self.lanes = Float32Start.of(model), LaneFactors.of(model)
        self.work = Workspace.of(model, np.float64, 1.0)


def new_batch(model: Model, batch: int, step_s: float) -> FrozenBatch:
    """Episodes of the kind that the model needs, each just reset."""
    episodes = LiveBatch(model, batch, step_s) if len(model.switchgear) else FrozenBatch(model, batch)
    episodes.reset(np.ones(batch, bool), np.zeros(batch))
    return episodes
