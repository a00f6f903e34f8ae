"""The batched power flow: the iteration of `batched_model`, on `LANES` episodes at a time.

Arrays of lanes keep item k's real part in row 2k and its imaginary part in row 2k + 1.
"""

from typing import NamedTuple

import numpy as np

from feedergym.envs.compiled import lanes
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.compiled.lanes import LANES, load, spread, store
from feedergym.envs.compiled.simd import Vector, any_at_most, fma, fnma, if_above, sqrt
from feedergym.envs.compiled.views import rows_in
from feedergym.envs.grid.arrays import Floats, Ints, Mask
from feedergym.envs.grid.batched_convergence import DEPTH, Progress, extrapolate, judge
from feedergym.envs.grid.batched_curves import outline, relative_admittance
from feedergym.envs.grid.batched_elements import INVERTER, LOAD
from feedergym.envs.grid.batched_factor import Sweeps
from feedergym.envs.grid.batched_model import Attempt, Legs, Model, Outputs


class Workspace(NamedTuple):
    """Scratch arrays for one block of episodes.

    Attributes:
        x: Each slot's injected current, which the sweeps turn into its voltage.
        leg_s: The legs' nominal P and Q over their squared rated voltage.
        leg_a: ``D u - i(u)``.
        start_v: Where the iteration starts.
        base: (2, legs, 2, LANES) For a rough iteration, the leg voltages and currents that it counts from.
    """

    x: Floats
    leg_s: Floats
    leg_a: Floats
    start_v: Floats
    base: Floats
    progress: Progress

    @classmethod
    def of(cls, model: Model, dtype: type) -> "Workspace":
        """Room for this model, at this precision."""
        legs, x = len(model.start_v), lanes.zeros(model.slots, 2, dtype=dtype)
        x[-2, 0] = dtype is np.float64  # The sources do not change, so they are no part of a change.
        return cls(
            x,
            *(lanes.zeros(legs, 2, dtype=dtype) for _ in range(3)),
            lanes.zeros(2, legs, 2, dtype=dtype),
            Progress.of(legs, dtype),
        )


class Rough(NamedTuple):
    """The first attempt in single precision, which is twice as fast and gives the exact one its start.

    Its sweeps leave out the sources, whose part is in `Attempt.open_v`, so that they round only the
    drops along the feeder.

    Attributes:
        usable: Whether its rounding is small enough on this circuit.
    """

    usable: bool
    legs: Legs
    attempt: Attempt
    work: Workspace


class State(NamedTuple):
    """Each episode's last converged solve.

    Attributes:
        leg_v: (blocks, legs, 2, LANES) Where the next solve starts.
        leg_a: Likewise shaped; with `attempt`, these currents give every node's voltage again.
        attempt: (batch,) Which attempt converged.
        iterations: (batch,) How many it took.
        voltage_pu: (batch + 1, nodes) The last row takes the writes of idle lanes.
        losses_kw: (batch + 1,)
    """

    leg_v: Floats
    leg_a: Floats
    attempt: Ints
    iterations: Ints
    voltage_pu: Floats
    losses_kw: Floats


@inlined
def _across(x: Floats, positive: int, negative: int) -> tuple[Vector, Vector]:
    return load(x, 2 * positive) - load(x, 2 * negative), load(x, 2 * positive + 1) - load(
        x, 2 * negative + 1
    )


@inlined
def _apply(
    factors: Floats, k: int, re: Vector, im: Vector, sum_re: Vector, sum_im: Vector
) -> tuple[Vector, Vector]:
    """``sum + factors[k] * (re + j im)``."""
    a, b = factors[k, 0], factors[k, 1]
    return fnma(b, im, fma(a, re, sum_re)), fma(a, im, fma(b, re, sum_im))


@kernel
def _sweep(sweeps: Sweeps, factors: Floats, x: Floats, first: int, last: int) -> None:
    for step in range(np.uint64(first), np.uint64(last)):
        target = sweeps.target[step]
        re = im = other_re = other_im = spread(x, 0.0)  # Four sums, so that no product waits for another.
        if step < np.uint64(sweeps.forward):
            re, im = load(x, 2 * target), load(x, 2 * target + 1)
        for entry in range(sweeps.start[step], sweeps.start[step + np.uint64(1)]):
            source, a, b = sweeps.source[entry], factors[entry, 0], factors[entry, 1]
            x_re, x_im = load(x, 2 * source), load(x, 2 * source + 1)
            re, im = fma(a, x_re, re), fma(a, x_im, im)
            other_re, other_im = fma(b, x_im, other_re), fma(b, x_re, other_im)
        store(x, 2 * target, re - other_re)
        store(x, 2 * target + 1, im + other_im)


@kernel
def _drive(legs: Legs, load_scale: Floats, p_kw: Floats, q_kvar: Floats, rows: Vector, leg_s: Floats) -> None:
    """Set the legs' nominal power."""
    loads, real, reactive = rows_in(load_scale, rows), rows_in(p_kw, rows), rows_in(q_kvar, rows)
    for leg in range(len(legs.ends)):
        column = legs.column[leg]
        p = q = spread(p_kw, 1.0)
        if legs.driver[leg] == LOAD:
            p = q = loads[column]
        elif legs.driver[leg] == INVERTER:
            p, q = real[column], reactive[column]
        store(leg_s, 2 * leg, p * legs.nominal_s[leg, 0])
        store(leg_s, 2 * leg + 1, q * legs.nominal_s[leg, 1])


@kernel
def _inject(
    legs: Legs, slope_s: Floats, kept: int, leg_v: Floats, work: Workspace, base: Floats | None
) -> None:
    """Sum the legs' currents into `x`. Lanes that have stopped keep theirs, and so their voltages."""
    x, iterating, zero = work.x, load(work.progress.iterating, 0), spread(leg_v, 0.0)
    partial = any_at_most(iterating, 0.0)
    for row in range(2 * kept):
        store(x, row, zero)
    for curve in range(len(legs.curve_start) - 1):
        known = outline(legs.curves, curve)
        for leg in range(legs.curve_start[curve], legs.curve_start[curve + 1]):
            re, im = load(leg_v, 2 * leg), load(leg_v, 2 * leg + 1)
            a_re = a_im = zero
            if base is not None:
                re, im = re + load(base[0], 2 * leg), im + load(base[0], 2 * leg + 1)
                a_re, a_im = load(base[1], 2 * leg), load(base[1], 2 * leg + 1)
            g, h = relative_admittance(legs.curves, curve, known, fma(re, re, im * im) * legs.per_v2[leg])
            g = fnma(g, load(work.leg_s, 2 * leg), slope_s[leg, 0])
            h = fma(h, load(work.leg_s, 2 * leg + 1), slope_s[leg, 1])
            a_re, a_im = fnma(h, im, fma(g, re, a_re)), fma(h, re, fma(g, im, a_im))
            if partial:
                a_re = if_above(iterating, 0.0, a_re, load(work.leg_a, 2 * leg))
                a_im = if_above(iterating, 0.0, a_im, load(work.leg_a, 2 * leg + 1))
            store(work.leg_a, 2 * leg, a_re)
            store(work.leg_a, 2 * leg + 1, a_im)
            positive, negative = legs.ends[leg, 0], legs.ends[leg, 1]
            if positive < kept:
                store(x, 2 * positive, load(x, 2 * positive) + a_re)
                store(x, 2 * positive + 1, load(x, 2 * positive + 1) + a_im)
            if negative < kept:
                store(x, 2 * negative, load(x, 2 * negative) - a_re)
                store(x, 2 * negative + 1, load(x, 2 * negative + 1) - a_im)


@inlined
def _measure(legs: Legs, x: Floats, leg_v: Floats, result_v: Floats) -> Vector:
    """Take the legs' voltages from `x`, and return their largest change from `leg_v`, in per unit."""
    largest = total = spread(x, 0.0)
    for leg in range(len(legs.ends)):
        re, im = _across(x, legs.ends[leg, 0], legs.ends[leg, 1])
        d_re, d_im = re - load(leg_v, 2 * leg), im - load(leg_v, 2 * leg + 1)
        change = fma(d_re, d_re, d_im * d_im) * legs.per_v2[leg]
        largest, total = if_above(change, largest, change, largest), total + change
        store(result_v, 2 * leg, re)
        store(result_v, 2 * leg + 1, im)
    return sqrt(fma(total, 0.0, largest))  # The total carries any NaN.


@kernel
def _keep(
    legs: Legs, slope_s: Floats, outputs: Outputs, work: Workspace, state: State, rows: Vector, block: int
) -> None:
    """Write out the solved lanes. Losses are what the sources deliver, less what shunts and legs draw."""
    x, solved, first = work.x, load(work.progress.solved, 0), 2 * block * len(legs.ends)
    drawn_w = zero = spread(x, 0.0)
    partial = any_at_most(solved, 0.0)
    for leg in range(len(legs.ends)):
        re, im = _across(x, legs.ends[leg, 0], legs.ends[leg, 1])
        a_re, a_im = load(work.leg_a, 2 * leg), load(work.leg_a, 2 * leg + 1)
        i_re, i_im = _apply(slope_s, leg, re, im, zero - a_re, zero - a_im)
        drawn_w = drawn_w + fma(re, i_re, im * i_im)
        row = first + 2 * leg
        if partial:
            re = if_above(solved, 0.0, re, load(state.leg_v, row))
            im = if_above(solved, 0.0, im, load(state.leg_v, row + 1))
            a_re = if_above(solved, 0.0, a_re, load(state.leg_a, row))
            a_im = if_above(solved, 0.0, a_im, load(state.leg_a, row + 1))
        store(state.leg_v, row, re)
        store(state.leg_v, row + 1, im)
        store(state.leg_a, row, a_re)
        store(state.leg_a, row + 1, a_im)
    shunt_w = zero
    for entry in range(len(outputs.shunt_s)):
        row, column = outputs.shunt_ends[entry, 0], outputs.shunt_ends[entry, 1]
        g, b = outputs.shunt_s[entry, 0], outputs.shunt_s[entry, 1]
        re, im = load(x, 2 * column), load(x, 2 * column + 1)
        shunt_w = shunt_w + fma(load(x, 2 * row), g * re - b * im, load(x, 2 * row + 1) * (g * im + b * re))
    rows_in(state.losses_kw, rows)[0] = (drawn_w + shunt_w) * -1e-3
    voltage_pu = rows_in(state.voltage_pu, rows)
    for node in range(len(outputs.ends)):
        re, im = _across(x, outputs.ends[node, 0], outputs.ends[node, 1])
        voltage_pu[node] = sqrt(fma(re, re, im * im)) * outputs.per_v[node]


@kernel
def recover(sweeps: Sweeps, factors: Floats, x: Floats) -> None:
    """Turn the currents injected in `x` into every slot's voltage."""
    _sweep(sweeps, factors, x, np.int64(0), len(sweeps.target))


@kernel
def _iterate(legs: Legs, sweeps: Sweeps, attempt: Attempt, work: Workspace, base: Floats | None) -> int:
    """Iterate until every lane has converged or failed. Returns the number of iterations."""
    progress, leg_v, iteration = work.progress, work.start_v, np.int64(0)
    store(progress.solved, 0, 0.0)
    while True:
        iteration += 1
        result_v = progress.results_v[iteration % DEPTH]
        _inject(legs, attempt.slope_s, sweeps.kept, leg_v, work, base)
        _sweep(sweeps, attempt.factors, work.x, np.int64(0), sweeps.iterated)
        store(progress.step_pu, 0, _measure(legs, work.x, leg_v, result_v))
        if not judge(progress, iteration, attempt.accelerated, base is not None):
            return iteration
        mixed = attempt.accelerated and extrapolate(progress, iteration, leg_v, legs.per_v2)
        leg_v = progress.mixed_v if mixed else result_v


@kernel
def _approach(rough: Rough, sweeps: Sweeps, state: State, block: int, work: Workspace) -> None:
    """Start `work` where the rough iteration ends, in the lanes in which that converges and moves at all."""
    progress, base, last_v = rough.work.progress, rough.work.base, state.leg_v[block]
    for row in range(2 * len(last_v)):
        store(rough.work.leg_s, row, load(work.leg_s, row))
        store(base[0], row, load(last_v, row))
        store(base[1], row, 0.0 - load(state.leg_a[block], row))
    for lane in range(LANES):
        # The last currents give the last voltages only with the factors that found them.
        wanted = work.progress.iterating[lane] > 0.0 and state.attempt[block * LANES + lane] == 0
        progress.iterating[lane], progress.last_pu[lane], progress.slow[lane] = wanted, 0.0, 0.0
    change_v = progress.results_v[_iterate(rough.legs, sweeps, rough.attempt, rough.work, base) % DEPTH]
    steps = spread(last_v, load(progress.solved, 0) * load(progress.best_at, 0))
    store(work.progress.last_pu, 0, if_above(steps, 1.0, spread(last_v, load(progress.last_pu, 0)), 0.0))
    store(work.progress.slow, 0, if_above(steps, 1.0, spread(last_v, load(progress.slow, 0)), 0.0))
    for row in range(2 * len(last_v)):
        store(
            work.start_v,
            row,
            load(last_v, row) + if_above(steps, 1.0, spread(last_v, load(change_v, row)), 0.0),
        )


@kernel
def solve_blocks(
    legs: Legs,
    sweeps: Sweeps,
    outputs: Outputs,
    attempt: Attempt,
    number: int,
    converged: Mask,
    state: State,
    rows: Floats,
    rough: Rough,
    work: Workspace,
    load_scale: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    pending: Mask,
) -> int:
    """Try the `pending` episodes with the attempt of this number. Returns how many are still pending.

    Args:
        rows: (LANES,) Scratch space for the row that each lane reads or writes.
    """
    batch, progress, failed = len(pending), work.progress, 0
    for block in range(len(state.leg_v)):
        wanted = False
        for lane in range(LANES):
            episode = block * LANES + lane
            active = episode < batch and pending[episode]
            progress.iterating[lane], progress.last_pu[lane], progress.slow[lane] = active, 0.0, 0.0
            rows[lane] = episode if episode < batch else batch - 1
            wanted |= active
        if not wanted:
            continue
        _drive(legs, load_scale, p_kw, q_kvar, load(rows, 0), work.leg_s)
        if number == 0 and rough.usable:
            _approach(rough, sweeps, state, block, work)
        else:
            for row in range(2 * len(legs.ends)):
                store(work.start_v, row, load(state.leg_v[block], row))
        _iterate(legs, sweeps, attempt, work, None)
        for lane in range(LANES):
            episode = block * LANES + lane
            rows[lane] = episode if progress.solved[lane] else batch
            if episode < batch and pending[episode]:
                converged[episode] = progress.solved[lane] > 0.0
                if converged[episode]:
                    pending[episode], state.attempt[episode] = False, number
                    state.iterations[episode] = (
                        progress.best_at[lane] + 100 * rough.work.progress.best_at[lane]
                    )
                else:
                    failed += 1
        _sweep(sweeps, attempt.factors, work.x, sweeps.iterated, len(sweeps.target))
        _keep(legs, attempt.slope_s, outputs, work, state, load(rows, 0), block)
    return failed


def rough_of(model: Model) -> Rough:
    """The model's first attempt in single precision."""
    legs, (slope_s, factors, accelerated), single = model.legs, model.attempts[0], np.float32
    return Rough(
        True,
        legs._replace(curves=legs.curves.astype(single), per_v2=legs.per_v2.astype(single)),
        Attempt(slope_s.astype(single), factors.astype(single), accelerated),
        Workspace.of(model, single),
    )
