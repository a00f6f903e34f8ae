"""Names for the array types used throughout the package."""

from collections import namedtuple
from collections.abc import Iterable
from typing import Any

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


def positions(names: Iterable[str]) -> Any:
    """Each name's position as an attribute. Compiled code takes it as a constant, which it cannot a dict."""
    kind: Any = namedtuple("Positions", list(names))  # type: ignore[misc]
    return kind(*range(len(kind._fields)))
