"""An extreme voltage with its age and place, packed in an integer so that `max` picks the worse of two.

From the top: 23 bits of severity (the voltage for a maximum, 2 pu less the voltage for a minimum), 20 bits
for the step at which it was known, 20 bits for the node. Zero means that nothing is known.

A link carries four: the network's highest and lowest, then the cluster's. Read as a float64, the bits of an
extreme are finite, normal and in the same order, so one SIMD instruction compares all four.
"""

from feedergym.envs.compiled.kernels import inlined
from feedergym.envs.compiled.quads import quad, upper_bits
from feedergym.envs.compiled.simd import Vector, fma, if_above

_FIELD = 2**20 - 1
_PER_PU = 2.0**22


@inlined
def pack(voltage_pu: float, is_minimum: bool, step: int, node: int) -> int:
    """An extreme, to within 1.2e-7 pu."""
    severity = 2.0 - voltage_pu if is_minimum else voltage_pu
    return (int(min(max(severity, 0.001), 1.999) * _PER_PU + 0.5) << 40) | ((step & _FIELD) << 20) | node


@inlined
def voltages_of(extremes: Vector, unknown_pu: float) -> Vector:
    """The voltages of a quad of highest, lowest, highest and lowest."""
    severity = upper_bits(extremes, 40) * (1.0 / _PER_PU)
    voltage_pu = fma(severity, quad(1.0, -1.0, 1.0, -1.0), quad(0.0, 2.0, 0.0, 2.0))
    return if_above(severity, 0.0, voltage_pu, unknown_pu)


@inlined
def age_of(extreme: int, step: int) -> int:
    """Steps since a station measured or inferred it."""
    return (step - (extreme >> 20)) & _FIELD


@inlined
def node_of(extreme: int) -> int:
    """The node at which it was."""
    return extreme & _FIELD
