"""The loading of rated lines and transformers."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Indices, Ints, indices
from feedergym.envs.compiled.kernels import subroutine
from feedergym.envs.compiled.simd import fma, larger, sqrt
from feedergym.envs.compiled.simd_arrays import spread
from feedergym.envs.compiled.simd_views import LaneView
from feedergym.envs.grid.engines.batched.terms import Admittances, Sums, summed
from feedergym.envs.grid.engines.ratings import Ratings


class Branches(NamedTuple):
    """The phase currents at the branches' first terminals. Those of branch k begin at ``start[k]``."""

    currents: Sums
    start: Indices
    per_ampere: Floats

    @classmethod
    def of(cls, ratings: Ratings, admittances: Admittances, slot: Ints) -> "Branches":
        """For kernels that keep each node in this slot."""
        dss, currents = admittances.dss, []
        for element in ratings.elements:
            dss.Circuit.SetActiveElement(element)
            currents.append(admittances.currents(element, range(dss.CktElement.NumPhases())))
        sums = Sums.of([phase for phases in currents for phase in phases], slot)
        return cls(sums, indices(np.cumsum([0, *map(len, currents)])), 1 / ratings.rating_a)


NO_SUMS = Sums.of([], np.zeros(0, np.int64))
NO_BRANCHES = Branches(NO_SUMS, indices(np.zeros(1, np.int64)), np.zeros(0))


@subroutine
def write_loading(branches: Branches, weights: Floats, x: Floats, loading: LaneView) -> None:
    """At the slots' voltages `x`."""
    for branch in range(len(branches.per_ampere)):
        largest = spread(x, 0.0)
        for phase in range(branches.start[branch], branches.start[branch + 1]):
            re, im = summed(branches.currents, phase, weights, x)
            largest = larger(largest, fma(re, re, im * im))
        loading[branch] = sqrt(largest) * branches.per_ampere[branch]
