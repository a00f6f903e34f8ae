"""An extreme voltage with its age and place, packed in an integer so that `max` picks the worse of two.

From the top: 23 bits of severity (the voltage for a maximum, 2 pu less the voltage for a minimum), 20 bits
for the step at which it was known, 20 bits for the node. Zero means that nothing is known.

A link carries four: the network's highest and lowest, then the cluster's.
"""

from numba import njit

_FIELD = 2**20 - 1
_PER_PU = 2.0**22


@njit(cache=True, nogil=True)
def pack(voltage_pu: float, is_minimum: bool, step: int, node: int) -> int:
    """An extreme, to within 1.2e-7 pu."""
    severity = 2.0 - voltage_pu if is_minimum else voltage_pu
    return (int(min(max(severity, 0.001), 1.999) * _PER_PU + 0.5) << 40) | ((step & _FIELD) << 20) | node


@njit(cache=True, nogil=True)
def voltage_of(extreme: int, is_minimum: bool) -> float:
    """Its voltage in pu."""
    severity = (extreme >> 40) * (1.0 / _PER_PU)
    return 2.0 - severity if is_minimum else severity


@njit(cache=True, nogil=True)
def age_of(extreme: int, step: int) -> int:
    """Steps since a station measured or inferred it."""
    return (step - (extreme >> 20)) & _FIELD


@njit(cache=True, nogil=True)
def node_of(extreme: int) -> int:
    """The node at which it was."""
    return extreme & _FIELD
