"""Power flows of episodes that each have their own taps and capacitors.

Few episodes need another power flow after a device has moved, so each call gathers those that do into full
blocks. Such a flow yields only what the controls measure. All voltages follow once, when the step is over.
"""

from typing import NamedTuple

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.compiled import simd_arrays
from feedergym.envs.compiled.kernels import kernel, subroutine
from feedergym.envs.compiled.simd import Vector, any_of, element, if_above, if_equal, with_element
from feedergym.envs.compiled.simd_arrays import LANES, load, spread, store
from feedergym.envs.compiled.simd_views import LaneView, rows_in
from feedergym.envs.grid.engines.batched.branches import Branches, write_loading
from feedergym.envs.grid.engines.batched.convergence import begin
from feedergym.envs.grid.engines.batched.float32_start import Float32Start, approach
from feedergym.envs.grid.engines.batched.iteration import Workspace, across, iterate, sweep
from feedergym.envs.grid.engines.batched.model import Attempt, Legs, Model, Outputs, Switching
from feedergym.envs.grid.engines.batched.solver import State, drive, keep
from feedergym.envs.grid.engines.batched.sparse_lu import Sweeps
from feedergym.envs.grid.engines.batched.terms import Sums, summed, weigh
from feedergym.envs.grid.engines.batched.trailing import Trailing, factorise_lanes, solve_lanes


class LaneFactors(NamedTuple):
    """Scratch space for one block: the terms' weights, and the trailing factors at both precisions."""

    weights: Floats
    exact: Trailing
    rough: Trailing

    @classmethod
    def of(cls, model: Model) -> "LaneFactors":
        """Room for this model."""
        switching, entries = model.switching, len(model.attempts[0].trailing_s)
        exact, rough = (simd_arrays.zeros(entries, 2, dtype=each) for each in ("float64", "float32"))
        weights = simd_arrays.zeros(int(switching.term_start[-1]))
        return cls(weights, Trailing(switching.pattern, exact), Trailing(switching.pattern, rough))


@subroutine
def _gather(pending: Mask, first: int, like: Floats) -> tuple[Vector, int]:
    """The next block of pending episodes from `first` on, and where to go on. Idle lanes get a spare row."""
    rows, lane = spread(like, float(len(pending))), 0
    while first < len(pending) and lane < LANES:
        if pending[first]:
            rows, lane = with_element(rows, lane, float(first)), lane + 1
        first += 1
    return rows, first


@subroutine
def _respond(
    legs: Legs,
    sweeps: Sweeps,
    factors: Floats,
    trailing: Trailing,
    leg_a: LaneView,
    work: Workspace,
    steps: int,
) -> None:
    """Find the voltages that these leg currents give, as far as so many steps of the sweeps reach."""
    x = work.x
    for row in range(2 * sweeps.kept):
        store(x, row, 0.0)
    for leg in range(len(legs.ends)):
        positive, negative = legs.ends[leg, 0], legs.ends[leg, 1]
        for part in range(2):
            current = leg_a[leg, part]
            store(work.leg_a, 2 * leg + part, current)
            if positive < sweeps.kept:
                store(x, 2 * positive + part, load(x, 2 * positive + part) + current)
            if negative < sweeps.kept:
                store(x, 2 * negative + part, load(x, 2 * negative + part) - current)
    sweep(sweeps, factors, x, 0, sweeps.forward)
    solve_lanes(trailing, x)
    sweep(sweeps, factors, x, sweeps.forward, steps)


@subroutine
def _write(sums: Sums, weights: Floats, x: Floats, out: LaneView) -> None:
    for number in range(len(sums.start) - 1):
        out[2 * number], out[2 * number + 1] = summed(sums, number, weights, x)


@kernel
def solve_pending(
    legs: Legs,
    sweeps: Sweeps,
    switching: Switching,
    attempt: Attempt,
    number: int,
    rough: Float32Start,
    work: Workspace,
    lanes: LaneFactors,
    settings: Floats,
    probes: Floats,
    result: State,
    last_v: Floats,
    last_a: Floats,
    last_attempt: Ints,
    moved: Mask,
    load_scale: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    pending: Mask,
) -> int:
    """Try the `pending` episodes with the attempt of this number. Returns how many are still pending.

    Args:
        last_v, last_a, last_attempt: The parts of the `State` to start from.
        moved: Whether a device has moved since then.
    """
    spare, first, failed = float(len(pending)), 0, 0
    while True:
        rows, first = _gather(pending, first, work.x)
        if element(rows, 0) == spare:
            return failed
        active = if_above(spare, rows, 1.0, 0.0)
        episode = if_above(active, 0.0, rows, element(rows, 0))
        weigh(switching.term_start, switching.regulators, rows_in(settings, episode), lanes.weights)
        factorise_lanes(lanes.exact, attempt.trailing_s, switching.changes, lanes.weights)
        drive(legs, load_scale, p_kw, q_kvar, episode, work.leg_s)
        start_v, start_a = rows_in(last_v, episode), rows_in(last_a, episode)
        warm = if_equal(rows_in(last_attempt, episode)[0], 0.0, active * (0.0 if number else 1.0), 0.0)
        # The last currents give a closer start with the new factors, and the very same one with the old.
        renewed = any_of(warm * rows_in(moved, episode)[0])
        if renewed:
            _respond(legs, sweeps, attempt.factors, lanes.exact, start_a, work, sweeps.iterated)
        all_renewed = renewed and not any_of(active - warm)
        for leg in range(len(legs.ends)):
            re, im = across(work.x, legs.ends[leg, 0], legs.ends[leg, 1])
            if not all_renewed:
                taken = warm * (1.0 if renewed else 0.0)
                re, im = if_above(taken, 0.0, re, start_v[leg, 0]), if_above(taken, 0.0, im, start_v[leg, 1])
            store(work.start_v, 2 * leg, re)
            store(work.start_v, 2 * leg + 1, im)
        begin(work.progress, active)
        if any_of(warm):
            for row in range(2 * len(attempt.trailing_s)):
                store(lanes.rough.factors, row, load(lanes.exact.factors, row))
            approach(rough, sweeps, lanes.rough, start_a, warm, work)
        iterate(legs, sweeps, attempt, lanes.exact, work, None)

        solved = if_above(load(work.progress.solved, 0), 0.0, rows, spare)
        leg_v, leg_a = rows_in(result.leg_v, solved), rows_in(result.leg_a, solved)
        for leg in range(len(legs.ends)):
            leg_v[leg, 0], leg_v[leg, 1] = across(work.x, legs.ends[leg, 0], legs.ends[leg, 1])
            leg_a[leg, 0], leg_a[leg, 1] = load(work.leg_a, 2 * leg), load(work.leg_a, 2 * leg + 1)
        _write(switching.probes, lanes.weights, work.x, rows_in(probes, solved))
        for lane in range(LANES):
            if element(solved, lane) < spare:
                row = int(element(solved, lane))
                pending[row], result.attempt[row] = False, number
            else:
                failed += int(element(active, lane))


@kernel
def finish_pending(
    legs: Legs,
    sweeps: Sweeps,
    switching: Switching,
    outputs: Outputs,
    attempt: Attempt,
    work: Workspace,
    lanes: LaneFactors,
    settings: Floats,
    solved_a: Floats,
    state: State,
    branches: Branches,
    loading: Floats,
    pending: Mask,
) -> None:
    """Keep these episodes' last power flows, which this attempt solved, with all that follows from them."""
    spare, first = float(len(pending)), 0
    while True:
        rows, first = _gather(pending, first, work.x)
        if element(rows, 0) == spare:
            return
        episode = if_above(spare, rows, rows, element(rows, 0))
        weigh(switching.term_start, switching.regulators, rows_in(settings, episode), lanes.weights)
        factorise_lanes(lanes.exact, attempt.trailing_s, switching.changes, lanes.weights)
        _respond(
            legs, sweeps, attempt.factors, lanes.exact, rows_in(solved_a, rows), work, len(sweeps.target)
        )
        leg_v, leg_a = rows_in(state.leg_v, rows), rows_in(state.leg_a, rows)
        keep(legs, attempt.slope_s, outputs, work, leg_v, leg_a, state, rows)
        write_loading(branches, lanes.weights, work.x, rows_in(loading, rows))


@kernel
def measure_pending(
    legs: Legs,
    sweeps: Sweeps,
    switching: Switching,
    attempt: Attempt,
    work: Workspace,
    lanes: LaneFactors,
    settings: Floats,
    solved_a: Floats,
    sums: Sums,
    phasors: Floats,
    branches: Branches,
    loading: Floats,
    pending: Mask,
) -> None:
    """Write phasors and loadings, which have a spare row, from leg currents that this attempt found."""
    spare, first = float(len(pending)), 0
    while True:
        rows, first = _gather(pending, first, work.x)
        if element(rows, 0) == spare:
            return
        episode = if_above(spare, rows, rows, element(rows, 0))
        weigh(switching.term_start, switching.regulators, rows_in(settings, episode), lanes.weights)
        factorise_lanes(lanes.exact, attempt.trailing_s, switching.changes, lanes.weights)
        _respond(
            legs, sweeps, attempt.factors, lanes.exact, rows_in(solved_a, episode), work, len(sweeps.target)
        )
        _write(sums, lanes.weights, work.x, rows_in(phasors, rows))
        write_loading(branches, lanes.weights, work.x, rows_in(loading, rows))
