"""The trailing block of the LU factors, which differs between episodes.

The nodes of regulators and switched capacitors are eliminated last. All that comes before them is the same
wherever taps and capacitors stand, so only this small block is factored anew, in each lane for its episode.
That is exact, however small a regulator's impedance.
"""

from typing import NamedTuple

from feedergym.envs.arrays import Floats, Indices
from feedergym.envs.compiled.kernels import inlined, subroutine
from feedergym.envs.compiled.simd import Vector, fma, fnma
from feedergym.envs.compiled.simd_arrays import load, store


class Pattern(NamedTuple):
    """Where the block has entries: each pivot's diagonal, then all edges' upper ones, then their lower ones.

    Attributes:
        first_slot: Of the first pivot. The others follow it.
        start, later: Pivot k has the edges from ``start[k]`` on, which lead to these slots.
        update_start, updates: And it adds to these entries the products of pairs of others.
    """

    first_slot: int
    start: Indices
    later: Indices
    update_start: Indices
    updates: Indices


class Changes(NamedTuple):
    """What settings add to the block: to each `entry`, its `constant` times the weight of its `term`."""

    entry: Indices
    term: Indices
    constant: Floats


class Trailing(NamedTuple):
    """The block's factors for each lane, (entries, 2, LANES): ``1 / D``, U and ``-L / D``."""

    pattern: Pattern
    factors: Floats


@inlined
def _add_product(into: Floats, row: int, factors: Floats, entry: int, re: Vector, im: Vector) -> None:
    a, b = load(factors, 2 * entry), load(factors, 2 * entry + 1)
    store(into, 2 * row, fnma(b, im, fma(a, re, load(into, 2 * row))))
    store(into, 2 * row + 1, fma(b, re, fma(a, im, load(into, 2 * row + 1))))


@subroutine
def factorise_lanes(trailing: Trailing, settled_s: Floats, changes: Changes, weights: Floats) -> None:
    """Factor the block, from what elimination leaves of the settled matrix."""
    pattern, values = trailing
    pivots = len(pattern.start) - 1
    lower = pivots + len(pattern.later)
    for entry in range(len(settled_s)):
        store(values, 2 * entry, settled_s[entry, 0])
        store(values, 2 * entry + 1, settled_s[entry, 1])
    for change in range(len(changes.entry)):
        weight = load(weights, changes.term[change])
        for part in range(2):
            row = 2 * changes.entry[change] + part
            store(values, row, fma(changes.constant[change, part], weight, load(values, row)))
    for pivot in range(pivots):
        re, im = load(values, 2 * pivot), load(values, 2 * pivot + 1)
        scale = 1.0 / fma(re, re, im * im)
        re, im = re * scale, im * scale
        store(values, 2 * pivot, re)
        store(values, 2 * pivot + 1, 0.0 - im)
        for edge in range(lower + pattern.start[pivot], lower + pattern.start[pivot + 1]):
            a, b = load(values, 2 * edge), load(values, 2 * edge + 1)
            store(values, 2 * edge, 0.0 - fma(a, re, b * im))
            store(values, 2 * edge + 1, fnma(b, re, a * im))
        for update in range(pattern.update_start[pivot], pattern.update_start[pivot + 1]):
            into, first, second = pattern.updates[update]
            _add_product(values, into, values, first, load(values, 2 * second), load(values, 2 * second + 1))


@subroutine
def solve_lanes(trailing: Trailing, x: Floats) -> None:
    """Turn the currents that the forward sweep has brought to the block's slots into their voltages."""
    pattern, values = trailing
    pivots = len(pattern.start) - 1
    lower, end = pivots + len(pattern.later), pattern.first_slot + pivots
    for pivot in range(pivots):
        re, im = load(x, 2 * (pattern.first_slot + pivot)), load(x, 2 * (pattern.first_slot + pivot) + 1)
        for edge in range(pattern.start[pivot], pattern.start[pivot + 1]):
            if pattern.later[edge] < end:  # Else it is the 1 V vertex.
                _add_product(x, pattern.later[edge], values, lower + edge, re, im)
    for pivot in range(pivots - 1, -1, -1):
        slot = pattern.first_slot + pivot
        re, im = load(x, 2 * slot), load(x, 2 * slot + 1)
        for edge in range(pattern.start[pivot], pattern.start[pivot + 1]):
            a, b = load(values, 2 * (pivots + edge)), load(values, 2 * (pivots + edge) + 1)
            x_re, x_im = load(x, 2 * pattern.later[edge]), load(x, 2 * pattern.later[edge] + 1)
            re, im = re - fnma(b, x_im, a * x_re), im - fma(b, x_re, a * x_im)
        a, b = load(values, 2 * pivot), load(values, 2 * pivot + 1)
        store(x, 2 * slot, fnma(b, im, a * re))
        store(x, 2 * slot + 1, fma(b, re, a * im))
