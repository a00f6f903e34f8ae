"""An extreme voltage with its age and place, packed in the bits of a float64 so that the larger is the worse.

Below the sign: 23 bits of severity (the voltage for a maximum, 2 pu less the voltage for a minimum), 20 bits
for the step at which it was known, 20 bits for the node. Zero, the least, is `UNKNOWN`. The limits on the
severity keep the float finite and normal.
"""

from feedergym.envs.compiled.kernels import inlined
from feedergym.envs.compiled.simd import Vector, bits_of, clipped, if_above, like, modulo, with_bits

EXTREMES = 4
HIGHEST, LOWEST, CLUSTER_HIGHEST, CLUSTER_LOWEST = range(EXTREMES)
"""The extremes that a link carries: the network's, then the cluster's. A station's own are the first two."""
UNKNOWN = 0.0

_FIELD = 2**20 - 1
_SEVERITY = 2**23 - 1
_PER_PU = 2.0**22


@inlined
def pack(voltage_pu: Vector, is_minimum: bool, step: Vector, node: Vector) -> Vector:
    """An extreme, to within 1.2e-7 pu."""
    severity = clipped(2.0 - voltage_pu if is_minimum else voltage_pu, 0.001, 1.999)
    placed = with_bits(with_bits(like(node, 0.0), node, 0), modulo(step, _FIELD + 1), 20)
    return with_bits(placed, severity * _PER_PU + 0.5, 40)


@inlined
def if_known(extreme: Vector, then: Vector, otherwise: Vector) -> Vector:
    """`then` where there is an extreme, and `otherwise` where it is `UNKNOWN`."""
    return if_above(extreme, UNKNOWN, then, otherwise)


@inlined
def voltage_of(extreme: Vector, is_minimum: bool) -> Vector:
    """Its voltage in pu."""
    severity = bits_of(extreme, 40, _SEVERITY) * (1.0 / _PER_PU)
    return 2.0 - severity if is_minimum else severity


@inlined
def age_of(extreme: Vector, step: Vector) -> Vector:
    """Steps since a station measured or inferred it."""
    return modulo(step - bits_of(extreme, 20, _FIELD), _FIELD + 1)


@inlined
def node_of(extreme: Vector) -> Vector:
    """The node at which it was."""
    return bits_of(extreme, 0, _FIELD)
