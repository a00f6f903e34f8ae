"""How the power of loads, generators and inverters depends on voltage, as OpenDSS models it.

A leg of nominal power P + jQ, at v per unit of its own rated voltage, draws ``v^2 (P g(v) + jQ h(v))``.
Its *curve* is the pair g, h: its conductance and susceptance relative to their nominal values.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.compiled.simd import Vector, any_at_most, fma, if_above, like, power, sqrt
from feedergym.envs.compiled.simd_arrays import LANES, load, store

Curve = tuple[float, ...]

# A curve's columns: its kind and switch-overs, then a `_Part` and its polynomial for g, and again for h.
_KIND, _LOW, _MIN2, _MAX2, _CUTOFF, _G = range(6)
_SAG, _SAG_I, _SWELL, _Z, _I, _P, _EXPONENT, _POLYNOMIAL = range(8)
_DEGREE = 8
_H = _G + _POLYNOMIAL + _DEGREE + 1
_CONSTANT_POWER, _CONSTANT_IMPEDANCE, _ZIP, _EXPONENTIAL = range(4)
_FITTED_PU = 0.15  # Within this of 1 pu, a polynomial replaces pow() to about 1e-9.


class _Part(NamedTuple):
    """g or h: ``sag + sag_i / v`` under vminpu, `swell` over vmaxpu, and between them
    ``z + i / v + p / v^2``, or ``v^(exponent - 2)`` in an exponential curve."""

    sag: float
    sag_i: float
    swell: float
    z: float = 0.0
    i: float = 0.0
    p: float = 0.0
    exponent: float = 0.0


_IMPEDANCE = _Part(1.0, 0.0, 1.0, z=1.0)


def _curve(
    kind: int, g: _Part, h: _Part, v_low: float, v_min: float, v_max: float, cutoff: float = 0.0
) -> Curve:
    row = [kind, v_low, max(v_min, v_low) ** 2, v_max**2, cutoff]
    offsets = _FITTED_PU * np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    for part in (g, h):
        row += [*part, *np.polyfit(offsets, (1 + offsets) ** (part.exponent - 2), _DEGREE)]
    return tuple(row)


def _inverse(value: float) -> float:
    return 1 / value if value else 1.0


@lru_cache(maxsize=256)
def load_curve(model: int, v_low: float, v_min: float, v_max: float, factors: tuple[float, ...]) -> Curve:
    """The curve of load model 1 to 8. `factors` is (CVRwatts, CVRvars) for model 4 and ZIPV for model 8.

    Under `v_low` every load is its nominal impedance. From there to `v_min` the current of most models
    rises linearly, to what a constant-power (or constant-current) load draws at `v_min`.
    """

    def ramp(current_pu: float) -> tuple[float, float]:
        slope = (current_pu - v_low) / (v_min - v_low) if v_min > v_low else 1.0
        return slope, v_low * (1 - slope)

    constant = _Part(*ramp(_inverse(v_min)), _inverse(v_max) ** 2, p=1.0)
    current = _Part(*ramp(1.0), _inverse(v_max), i=1.0)
    limits = v_low, v_min, v_max
    if model == 1:
        return _curve(_CONSTANT_POWER, constant, constant, *limits)
    if model == 2:
        return _curve(_CONSTANT_IMPEDANCE, _IMPEDANCE, _IMPEDANCE, *limits)
    if model == 3:
        return _curve(_ZIP, constant, constant._replace(z=1.0, p=0.0), *limits)
    if model == 4:
        g, h = (constant._replace(exponent=exponent) for exponent in factors)
        return _curve(_EXPONENTIAL, g, h, *limits)
    if model == 5:
        return _curve(_ZIP, current, current, *limits)
    if model in (6, 7):
        g = constant._replace(sag=_inverse(v_min) ** 2, sag_i=0.0)
        return _curve(_ZIP, g, _Part(1.0, 0.0, 1.0, p=1.0) if model == 6 else _IMPEDANCE, *limits)
    g, h = (_Part(*np.dot(factors[k : k + 3], [_IMPEDANCE, current, constant])) for k in (0, 3))
    return _curve(_ZIP, g, h, *limits, cutoff=factors[6])


@lru_cache(maxsize=256)
def generator_curve(model: int, v_min: float, v_max: float) -> Curve:
    """The curve of generator model 1, 2, 4 or 5; storage and PV systems share the first two."""
    constant = _Part(_inverse(v_min) ** 2, 0.0, _inverse(v_max) ** 2, p=1.0)
    limits = 0.0, v_min, v_max
    if model == 1:
        return _curve(_CONSTANT_POWER, constant, constant, *limits)
    if model == 2:
        return _curve(_CONSTANT_IMPEDANCE, _IMPEDANCE, _IMPEDANCE, *limits)
    return _curve(_ZIP, constant, _Part(1.0, 0.0, 1.0, p=1.0) if model == 4 else _IMPEDANCE, *limits)


@inlined
def _between_limits(curves: Floats, row: int, part: int, v: Vector, inverse: Vector) -> Vector:
    if curves[row, _KIND] == _ZIP:
        slope = fma(curves[row, part + _P], inverse, curves[row, part + _I])
        return fma(slope, inverse, curves[row, part + _Z])
    offset = v - 1.0
    value = like(v, curves[row, part + _POLYNOMIAL])
    for term in range(1, _DEGREE + 1):
        value = fma(value, offset, curves[row, part + _POLYNOMIAL + term])
    if any_at_most(_FITTED_PU**2, offset * offset):
        exact = power(v, curves[row, part + _EXPONENT] - 2.0)
        value = if_above(_FITTED_PU**2, offset * offset, value, exact)
    return value


@inlined
def outline(curves: Floats, row: int) -> tuple[int, float, float, float, bool]:
    """What `relative_admittance` needs of a curve each time, read once for all the legs that follow it."""
    curve = curves[row]
    return int(curve[_KIND]), curve[_MIN2], curve[_MAX2], curve[_G + _SWELL], curve[_CUTOFF] > 0.0


@inlined
def relative_admittance(
    curves: Floats, row: int, known: tuple[int, float, float, float, bool], v2: Vector
) -> tuple[Vector, Vector]:
    """g and h of ``curves[row]`` at the squared per-unit voltage `v2`.

    A branch taken for the sake of one lane leaves the bits of the others as they were.
    """
    kind, min2, max2, swell, drops_out = known
    if kind == _CONSTANT_IMPEDANCE:
        return like(v2, 1.0), like(v2, 1.0)
    if kind == _CONSTANT_POWER:
        g = h = if_above(v2, max2, swell, 1.0 / v2)
    else:
        v = sqrt(v2)
        inverse = 1.0 / v if kind == _ZIP else v
        g = if_above(v2, max2, swell, _between_limits(curves, row, _G, v, inverse))
        h = if_above(v2, max2, curves[row, _H + _SWELL], _between_limits(curves, row, _H, v, inverse))
    if drops_out or any_at_most(v2, min2):
        v, cutoff = sqrt(v2), curves[row, _CUTOFF]
        inverse = 1.0 / v
        g = if_above(v2, min2, g, fma(curves[row, _G + _SAG_I], inverse, curves[row, _G + _SAG]))
        h = if_above(v2, min2, h, fma(curves[row, _H + _SAG_I], inverse, curves[row, _H + _SAG]))
        # A ZIPV load drops out along a logistic curve, which rounds to 1 from 0.04 pu above its cut-off.
        if drops_out and any_at_most(v, cutoff + 0.04):
            connected = 1.0 / (1.0 + power(math.e, (cutoff - v) * 1000.0))
            g, h = g * connected, h * connected
        g, h = if_above(v, curves[row, _LOW], g, 1.0), if_above(v, curves[row, _LOW], h, 1.0)
    return g, h


@kernel
def _tabulate(curves: Floats, rows: Ints, v2: Floats, result: Floats) -> None:
    for leg in range(len(rows)):
        g, h = relative_admittance(curves, rows[leg], outline(curves, rows[leg]), load(v2, leg))
        store(result, 2 * leg, g)
        store(result, 2 * leg + 1, h)


def evaluate(curves: Floats, rows: Ints, voltage_pu: Floats) -> Floats:
    """(2, legs) g and h of each leg's curve at its voltage."""
    result = np.empty((len(rows), 2, LANES))
    _tabulate(curves, np.ascontiguousarray(rows), np.repeat(voltage_pu**2, LANES), result)
    return result[:, :, 0].T


def any_jumps(curves: Floats) -> bool:
    """Whether power is discontinuous at a switch-over of some curve."""
    switches_pu = np.c_[curves[:, _LOW], np.sqrt(curves[:, [_MIN2, _MAX2]])]
    rows, which = np.nonzero((switches_pu > 0) & np.isfinite(switches_pu))
    below, above = (
        evaluate(curves, rows, switches_pu[rows, which] * side) for side in (1 - 1e-10, 1 + 1e-10)
    )
    return bool((np.abs(above - below) > 1e-6).any())
