"""Names for the array types used throughout the package."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.uint32]
"""Unsigned, so that compiled code does not test each one for counting from the end."""


def indices(values: Ints) -> Indices:
    """Non-negative integers as `Indices`."""
    return values.astype(np.uint32)
