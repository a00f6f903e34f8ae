"""When the batched iteration stops, and Anderson acceleration to get it there sooner, lane by lane."""

from typing import NamedTuple

from feedergym.envs.arrays import Floats
from feedergym.envs.compiled import simd_arrays
from feedergym.envs.compiled.kernels import inlined, subroutine
from feedergym.envs.compiled.simd import Vector, any_of, fma, if_above
from feedergym.envs.compiled.simd_arrays import LANES, load, spread, store

DEPTH = 3

_TOLERANCE_PU = 2e-7
_DIVERGED_PU = 1e3
_MAX_ITERATIONS = 1000
_PATIENCE, _ACCELERATED_PATIENCE, _ROUGH_PATIENCE = 30, 6, 3  # Iterations without a new smallest step.
_SLOW = 0.3  # Steps that shrink faster than this ratio gain less from extrapolating than it costs.
_NEAR_PU = 0.02  # Longer steps are not extrapolated, which could lead to the low-voltage solution.
_SAMPLES = 64  # The slow modes span the feeder, so about this many legs are enough to fit them.


class Progress(NamedTuple):
    """A block's iteration so far. Arrays of `DEPTH` keep iteration k at ``k % DEPTH``.

    Attributes:
        iterating: 1 in the lanes that still iterate.
        solved: 1 in those that have converged.
        slow: 1 in those that extrapolate.
        step_pu: The largest change of a leg voltage in this iteration; `last_pu` in the one before, or 0.
        best_pu: The smallest step so far, and `best_at` its iteration, or that of convergence.
        results_v: (DEPTH, legs, 2, LANES) The leg voltages that each iteration gave.
        residuals_v: Their changes in that iteration, at a sample of the legs.
        mixed_v: (legs, 2, LANES) The extrapolated voltages.
    """

    iterating: Floats
    solved: Floats
    slow: Floats
    step_pu: Floats
    last_pu: Floats
    best_pu: Floats
    best_at: Floats
    results_v: Floats
    residuals_v: Floats
    mixed_v: Floats

    @classmethod
    def of(cls, legs: int, dtype: type) -> "Progress":
        """Room for this many legs, at this precision."""
        samples = min(legs, max(_SAMPLES // 4, min(legs // 8, _SAMPLES)))
        shapes = *[()] * 7, (DEPTH, legs, 2), (DEPTH, samples, 2), (legs, 2)
        return cls._make(simd_arrays.zeros(*shape, dtype=dtype) for shape in shapes)


@inlined
def begin(progress: Progress, wanted: Vector) -> None:
    """Prepare for an iteration in these lanes."""
    store(progress.iterating, 0, wanted)
    for forgotten in progress.solved, progress.slow, progress.last_pu:
        store(forgotten, 0, 0.0)


@subroutine
def judge(progress: Progress, iteration: int, accelerated: bool, rough: bool) -> bool:
    """Stop the lanes that have converged or failed, and say whether any goes on.

    Steps that shrink by a ratio r leave an error of r / (1 - r) steps. One ratio is too rough a guide to
    count on less than 0.4 steps, or on less than a whole one after extrapolating. A `rough` iteration stops
    as soon as the *next* step should pass.
    """
    patience = _ROUGH_PATIENCE if rough else _ACCELERATED_PATIENCE if accelerated else _PATIENCE
    unfinished = False
    for lane in range(LANES):
        if not progress.iterating[lane]:
            continue
        step, slow = progress.step_pu[lane], progress.slow[lane] > 0.0
        ratio = step / progress.last_pu[lane]
        ratio = ratio if ratio < 0.99 else 0.99
        progress.last_pu[lane] = step
        if iteration == 1 or step < progress.best_pu[lane]:
            progress.best_pu[lane], progress.best_at[lane] = step, iteration
        stalled = iteration - progress.best_at[lane] >= patience or iteration >= _MAX_ITERATIONS
        error = step * max(ratio / (1.0 - ratio), 1.0 if slow else 0.4)
        next_error = step * max(ratio, 0.25) * (1.35 if slow else 0.8)  # With room for a worse ratio.
        if (next_error if rough else error) < _TOLERANCE_PU:
            progress.iterating[lane], progress.solved[lane], progress.best_at[lane] = 0.0, 1.0, iteration
        elif stalled or not step < _DIVERGED_PU:
            progress.iterating[lane] = 0.0
        else:
            unfinished, slow = True, slow or (iteration > 1 and ratio > _SLOW)
            progress.slow[lane] = accelerated and slow and step < _NEAR_PU
    return unfinished


@subroutine
def extrapolate(progress: Progress, iteration: int, leg_v: Floats, per_v2: Floats) -> bool:
    """Mix the last three results, with the weights that make the same mix of their residuals smallest.

    `leg_v` is where this iteration started. Lanes that are not slow get their last result exactly. Returns
    whether any is slow; if not, `mixed_v` is left alone.
    """
    new, old, oldest = iteration % DEPTH, max(iteration - 1, 1) % DEPTH, max(iteration - 2, 1) % DEPTH
    results, residuals = progress.results_v, progress.residuals_v
    legs, samples = results.shape[1], residuals.shape[1]
    aa = ab = bb = ar = br = spread(results, 0.0)
    for sample in range(samples):
        leg = sample * legs // samples
        for part in range(2):
            row = 2 * sample + part
            r = load(results, 2 * (new * legs + leg) + part) - load(leg_v, 2 * leg + part)
            store(residuals, 2 * new * samples + row, r)
            a = r - load(residuals, 2 * old * samples + row)
            b = r - load(residuals, 2 * oldest * samples + row)
            a_pu, b_pu = a * per_v2[leg], b * per_v2[leg]
            aa, ab, bb = fma(a_pu, a, aa), fma(a_pu, b, ab), fma(b_pu, b, bb)
            ar, br = fma(a_pu, r, ar), fma(b_pu, r, br)
    slow = load(progress.slow, 0) * load(progress.iterating, 0)
    if not any_of(slow):
        return False
    determinant, floor = aa * bb - ab * ab, aa * bb * 1e-5
    first = if_above(determinant, floor, (ar * bb - br * ab) / determinant, if_above(aa, 0.0, ar / aa, 0.0))
    second = if_above(determinant, floor, (br * aa - ar * ab) / determinant, 0.0)
    first, second = if_above(slow, 0.0, first, 0.0), if_above(slow, 0.0, second, 0.0)
    for row in range(2 * legs):
        result = load(results, 2 * new * legs + row)
        mixed = fma(first, load(results, 2 * old * legs + row) - result, result)
        store(progress.mixed_v, row, fma(second, load(results, 2 * oldest * legs + row) - result, mixed))
    return True
