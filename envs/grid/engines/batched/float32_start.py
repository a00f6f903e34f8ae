"""A rough solve in single precision, which leaves the exact one a single iteration as a rule.

It iterates on the *change* since the last solution, so that it rounds off only a part of that.
"""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.compiled import simd_arrays
from feedergym.envs.compiled.kernels import subroutine
from feedergym.envs.compiled.simd import Vector, if_above
from feedergym.envs.compiled.simd_arrays import load, spread, store
from feedergym.envs.compiled.simd_views import LaneView
from feedergym.envs.grid.engines.batched.convergence import DEPTH, begin
from feedergym.envs.grid.engines.batched.iteration import Workspace, iterate
from feedergym.envs.grid.engines.batched.model import Attempt, Legs, Model
from feedergym.envs.grid.engines.batched.sparse_lu import Sweeps
from feedergym.envs.grid.engines.batched.trailing import Trailing


class Float32Start(NamedTuple):
    """The model's first attempt in single precision, with its scratch space. `base` is that of `iterate`."""

    legs: Legs
    attempt: Attempt
    work: Workspace
    base: Floats

    @classmethod
    def of(cls, model: Model) -> "Float32Start":
        """For this model. Its sources never change, so they are left out."""
        legs, first, single = model.legs, model.attempts[0], np.float32
        return cls(
            legs._replace(curves=legs.curves.astype(single), per_v2=legs.per_v2.astype(single)),
            first._replace(slope_s=first.slope_s.astype(single), factors=first.factors.astype(single)),
            Workspace.of(model, single, 0.0),
            simd_arrays.zeros(2, len(legs.ends), 2, dtype=single),
        )


@subroutine
def approach(
    rough: Float32Start,
    sweeps: Sweeps,
    trailing: Trailing | None,
    last_a: LaneView,
    wanted: Vector,
    exact: Workspace,
) -> None:
    """Move the `exact` iteration's start close to the solution, in the `wanted` lanes where that works.

    Args:
        trailing: In single precision.
        last_a: The leg currents that give that start with the first attempt's factors.
    """
    progress, start_v = rough.work.progress, exact.start_v
    for row in range(2 * len(start_v)):
        store(rough.work.leg_s, row, load(exact.leg_s, row))
        store(rough.base[0], row, load(start_v, row))
        store(rough.base[1], row, 0.0 - last_a[row])
    begin(progress, wanted)
    change_v = progress.results_v[
        iterate(rough.legs, sweeps, rough.attempt, trailing, rough.work, rough.base) % DEPTH
    ]
    # A lane that was solved in its first iteration has moved by no more than the rounding.
    taken = spread(start_v, load(progress.solved, 0) * load(progress.best_at, 0))
    for row in range(2 * len(start_v)):
        store(
            start_v, row, load(start_v, row) + if_above(taken, 1.0, spread(start_v, load(change_v, row)), 0.0)
        )
    store(exact.progress.last_pu, 0, if_above(taken, 1.0, spread(start_v, load(progress.last_pu, 0)), 0.0))
    store(exact.progress.slow, 0, if_above(taken, 1.0, spread(start_v, load(progress.slow, 0)), 0.0))
