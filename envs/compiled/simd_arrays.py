"""Vectors that hold one number for each of `LANES` episodes, and arrays of them.

The arrays are C-contiguous, of float64 or float32, and no bounds are checked.
"""

from typing import Any

import numpy as np
from numba.core import types
from numpy.typing import NDArray

from feedergym.envs.compiled.kernels import intrinsic
from feedergym.envs.compiled.simd import VectorType, address, converted

LANES = 8

_CACHE_LINE = 64


def zeros(*shape: int, dtype: Any = np.float64, width: int = LANES) -> NDArray[Any]:
    """An array of shape (*shape, width) that starts on a cache line."""
    size = int(np.prod(shape)) * width * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % _CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(*shape, width)


def _lanes_of(array: Any) -> VectorType:
    return VectorType(LANES, array.dtype.bitwidth)


def _row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    first = address(context, builder, signature.args[0], args[0], builder.mul(args[1], args[1].type(LANES)))
    return builder.bitcast(first, _lanes_of(signature.args[0]).llvm.as_pointer())


@intrinsic
def spread(_: Any, array: Any, value: Any) -> Any:
    """A float in every lane, or other lanes, at this array's precision."""
    kind = _lanes_of(array)
    return kind(array, value), lambda _, builder, __, args: converted(builder, args[1], kind.llvm)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """``array.reshape(-1, LANES)[row]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row(context, builder, signature, args), align=4)

    return _lanes_of(array)(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """``array.reshape(-1, LANES)[row] = value``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = converted(builder, args[2], _lanes_of(array).llvm)
        builder.store(vector, _row(context, builder, signature, args), align=4)

    return types.void(array, types.int64, value), generate
