"""The iteration of `model` on one block of `LANES` episodes, at single or double precision.

Arrays of lanes keep item k's real part in row 2k and its imaginary part in row 2k + 1.
"""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.compiled import simd_arrays
from feedergym.envs.compiled.kernels import inlined, subroutine
from feedergym.envs.compiled.simd import Vector, any_at_most, fma, fnma, if_above, sqrt
from feedergym.envs.compiled.simd_arrays import load, spread, store
from feedergym.envs.grid.engines.batched.convergence import DEPTH, Progress, extrapolate, judge
from feedergym.envs.grid.engines.batched.load_models import outline, relative_admittance
from feedergym.envs.grid.engines.batched.model import Attempt, Legs, Model
from feedergym.envs.grid.engines.batched.sparse_lu import Sweeps
from feedergym.envs.grid.engines.batched.trailing import Trailing, solve_lanes


class Workspace(NamedTuple):
    """Scratch arrays for one block of episodes.

    Attributes:
        x: Each slot's injected current, which the sweeps turn into its voltage.
        leg_s: The legs' nominal P and Q over their squared rated voltage.
        leg_a: ``D u - i(u)``.
        start_v: Where the iteration starts.
    """

    x: Floats
    leg_s: Floats
    leg_a: Floats
    start_v: Floats
    progress: Progress

    @classmethod
    def of(cls, model: Model, dtype: type, source_v: float) -> "Workspace":
        """Room for this model at this precision, with its 1 V vertex at `source_v`."""
        legs, x = len(model.start_v), simd_arrays.zeros(model.slots, 2, dtype=dtype)
        x[-2, 0] = source_v
        leg_s, leg_a, start_v = simd_arrays.zeros(3, legs, 2, dtype=dtype)
        return cls(x, leg_s, leg_a, start_v, Progress.of(legs, dtype))


@inlined
def across(x: Floats, positive: int, negative: int) -> tuple[Vector, Vector]:
    """The voltage between two slots."""
    re = load(x, 2 * positive) - load(x, 2 * negative)
    return re, load(x, 2 * positive + 1) - load(x, 2 * negative + 1)


@subroutine
def sweep(sweeps: Sweeps, factors: Floats, x: Floats, first: int, last: int) -> None:
    """Replay these steps on `x`."""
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


@subroutine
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
        re, im = across(x, legs.ends[leg, 0], legs.ends[leg, 1])
        d_re, d_im = re - load(leg_v, 2 * leg), im - load(leg_v, 2 * leg + 1)
        change = fma(d_re, d_re, d_im * d_im) * legs.per_v2[leg]
        largest, total = if_above(change, largest, change, largest), total + change
        store(result_v, 2 * leg, re)
        store(result_v, 2 * leg + 1, im)
    return sqrt(fma(total, 0.0, largest))  # The total carries any NaN.


@subroutine
def iterate(
    legs: Legs,
    sweeps: Sweeps,
    attempt: Attempt,
    trailing: Trailing | None,
    work: Workspace,
    base: Floats | None,
) -> int:
    """Iterate until every lane has converged or failed. Returns the number of iterations.

    Args:
        trailing: None where no device moves.
        base: (2, legs, 2, LANES) Leg voltages, and minus the leg currents that give them. With these, the
            iteration is a rough one, on the changes from them.
    """
    progress, leg_v, iteration = work.progress, work.start_v, 0
    while True:
        iteration += 1
        result_v = progress.results_v[iteration % DEPTH]
        _inject(legs, attempt.slope_s, sweeps.kept, leg_v, work, base)
        if trailing is None:
            sweep(sweeps, attempt.factors, work.x, 0, sweeps.iterated)
        else:
            sweep(sweeps, attempt.factors, work.x, 0, sweeps.forward)
            solve_lanes(trailing, work.x)
            sweep(sweeps, attempt.factors, work.x, sweeps.forward, sweeps.iterated)
        store(progress.step_pu, 0, _measure(legs, work.x, leg_v, result_v))
        if not judge(progress, iteration, attempt.accelerated, base is not None):
            return iteration
        mixed = attempt.accelerated and extrapolate(progress, iteration, leg_v, legs.per_v2)
        leg_v = progress.mixed_v if mixed else result_v
