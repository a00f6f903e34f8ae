"""The batched power flow: the iteration of `batched_model`, on `LANES` episodes at a time.

Arrays of lanes keep item k's real part in row 2k and its imaginary part in row 2k + 1.
"""

from typing import NamedTuple

import numpy as np

from feedergym.envs.compiled import lanes
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.compiled.lanes import LANES, gather, load, row_starts, scatter, spread, store
from feedergym.envs.compiled.simd import Vector, any_at_most, fma, fnma, if_above, sqrt
from feedergym.envs.grid.arrays import Floats, Ints, Mask
from feedergym.envs.grid.batched_convergence import DEPTH, Progress, extrapolate, judge
from feedergym.envs.grid.batched_curves import relative_admittance
from feedergym.envs.grid.batched_elements import INVERTER, LOAD
from feedergym.envs.grid.batched_factor import Sweeps
from feedergym.envs.grid.batched_model import Attempt, Legs, Model, Outputs


class Workspace(NamedTuple):
    """Scratch arrays for one block of episodes.

    Attributes:
        x: Each slot's injected current, which the sweeps turn into its voltage.
        leg_s: The legs' nominal P and Q over their squared rated voltage.
        leg_a: ``D u - i(u)``.
        rows: The row that each lane reads or writes.
    """

    x: Floats
    leg_s: Floats
    leg_a: Floats
    rows: Ints
    progress: Progress

    @classmethod
    def of(cls, model: Model) -> "Workspace":
        """Room for this model."""
        legs, x = len(model.start_v), lanes.zeros(model.slots, 2)
        x[-2, 0] = 1.0
        return cls(
            x, lanes.zeros(legs, 2), lanes.zeros(legs, 2), np.zeros(LANES, np.int64), Progress.of(legs)
        )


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
        re = im = spread(x, 0.0)
        if step < np.uint64(sweeps.forward):
            re, im = load(x, 2 * target), load(x, 2 * target + 1)
        for entry in range(sweeps.start[step], sweeps.start[step + np.uint64(1)]):
            source = sweeps.source[entry]
            re, im = _apply(factors, entry, load(x, 2 * source), load(x, 2 * source + 1), re, im)
        store(x, 2 * target, re)
        store(x, 2 * target + 1, im)


@kernel
def _drive(legs: Legs, load_scale: Floats, p_kw: Floats, q_kvar: Floats, work: Workspace) -> None:
    """Set the legs' nominal power."""
    loads, inverters = row_starts(work.rows, load_scale.shape[1]), row_starts(work.rows, p_kw.shape[1])
    for leg in range(len(legs.ends)):
        column = legs.column[leg]
        p = q = spread(p_kw, 1.0)
        if legs.driver[leg] == LOAD:
            p = q = gather(load_scale, loads, column)
        elif legs.driver[leg] == INVERTER:
            p, q = gather(p_kw, inverters, column), gather(q_kvar, inverters, column)
        store(work.leg_s, 2 * leg, p * legs.nominal_s[leg, 0])
        store(work.leg_s, 2 * leg + 1, q * legs.nominal_s[leg, 1])


@kernel
def _inject(legs: Legs, slope_s: Floats, kept: int, leg_v: Floats, work: Workspace) -> None:
    """Sum the legs' currents into `x`. Lanes that have stopped keep theirs, and so their voltages."""
    x, iterating, zero = work.x, load(work.progress.iterating, 0), spread(leg_v, 0.0)
    partial = any_at_most(iterating, 0.0)
    for row in range(2 * kept):
        store(x, row, zero)
    for leg in range(len(legs.ends)):
        re, im = load(leg_v, 2 * leg), load(leg_v, 2 * leg + 1)
        g, h = relative_admittance(
            legs.curves, np.uint64(legs.curve[leg]), fma(re, re, im * im) * legs.per_v2[leg]
        )
        g, h = g * load(work.leg_s, 2 * leg), h * load(work.leg_s, 2 * leg + 1)
        a_re, a_im = _apply(slope_s, leg, re, im, fnma(g, re, fnma(h, im, zero)), fnma(g, im, h * re))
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
def _keep(legs: Legs, slope_s: Floats, outputs: Outputs, work: Workspace, state: State, block: int) -> None:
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
    scatter(state.losses_kw, row_starts(work.rows, 1), 0, (drawn_w + shunt_w) * -1e-3)
    rows = row_starts(work.rows, len(outputs.ends))
    for node in range(len(outputs.ends)):
        re, im = _across(x, outputs.ends[node, 0], outputs.ends[node, 1])
        scatter(state.voltage_pu, rows, node, sqrt(fma(re, re, im * im)) * outputs.per_v[node])


@kernel
def recover(sweeps: Sweeps, factors: Floats, x: Floats) -> None:
    """Turn the currents injected in `x` into every slot's voltage."""
    _sweep(sweeps, factors, x, np.int64(0), len(sweeps.target))


@kernel
def solve_blocks(
    legs: Legs,
    sweeps: Sweeps,
    outputs: Outputs,
    attempt: Attempt,
    number: int,
    load_scale: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    pending: Mask,
    converged: Mask,
    state: State,
    work: Workspace,
) -> int:
    """Try the `pending` episodes with the attempt of this number. Returns how many are still pending."""
    batch, progress, failed = len(pending), work.progress, 0
    for block in range(len(state.leg_v)):
        wanted = False
        for lane in range(LANES):
            episode = block * LANES + lane
            active = episode < batch and pending[episode]
            progress.iterating[lane], progress.solved[lane] = 1.0 if active else 0.0, 0.0
            work.rows[lane] = episode if episode < batch else batch - 1
            wanted |= active
        if not wanted:
            continue
        _drive(legs, load_scale, p_kw, q_kvar, work)
        leg_v, iteration = state.leg_v[block], np.int64(0)
        while True:
            iteration += 1
            result_v = progress.results_v[iteration % DEPTH]
            _inject(legs, attempt.slope_s, sweeps.kept, leg_v, work)
            _sweep(sweeps, attempt.factors, work.x, np.int64(0), sweeps.iterated)
            store(progress.step_pu, 0, _measure(legs, work.x, leg_v, result_v))
            if not judge(progress, iteration, attempt.accelerated):
                break
            mixed = attempt.accelerated and extrapolate(progress, iteration, leg_v, legs.per_v2)
            leg_v = progress.mixed_v if mixed else result_v
        for lane in range(LANES):
            episode = block * LANES + lane
            work.rows[lane] = episode if progress.solved[lane] else batch
            if episode < batch and pending[episode]:
                converged[episode] = progress.solved[lane] > 0.0
                if converged[episode]:
                    pending[episode], state.attempt[episode] = False, number
                    state.iterations[episode] = progress.best_at[lane]
                else:
                    failed += 1
        _sweep(sweeps, attempt.factors, work.x, sweeps.iterated, len(sweeps.target))
        _keep(legs, attempt.slope_s, outputs, work, state, block)
    return failed
