"""Vectors that hold one number for each of `LANES` episodes, and arrays of them.

The arrays are C-contiguous, of float64 or float32, and no bounds are checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numpy.typing import NDArray

from feedergym.envs.compiled.kernels import intrinsic
from feedergym.envs.compiled.simd import INT32, VectorType, address, converted

LANES = 8

_CACHE_LINE = 64


def zeros(*shape: int, dtype: Any = np.float64) -> NDArray[Any]:
    """An array of shape (*shape, LANES) that starts on a cache line."""
    size = int(np.prod(shape)) * LANES * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % _CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(*shape, LANES)


def _lanes_of(array: Any) -> VectorType:
    return VectorType(LANES, array.dtype.bitwidth)


def _row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    first = address(context, builder, signature.args[0], args[0], builder.mul(args[1], args[1].type(LANES)))
    return builder.bitcast(first, _lanes_of(signature.args[0]).llvm.as_pointer())


def _cells(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The address of ``array.flat[starts[lane] + column]`` for each lane."""
    offsets = [builder.add(builder.extract_value(args[1], lane), args[2]) for lane in range(LANES)]
    return [address(context, builder, signature.args[0], args[0], offset) for offset in offsets]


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


@intrinsic
def row_starts(_: Any, rows: Any, width: Any) -> Any:
    """``rows[lane] * width`` for each lane, as a tuple for `gather` and `scatter`. `rows` is int64."""
    result = types.UniTuple(types.int64, LANES)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cells = [address(context, builder, rows, args[0], INT32(lane)) for lane in range(LANES)]
        return context.make_tuple(builder, result, [builder.mul(builder.load(c), args[1]) for c in cells])

    return result(rows, types.int64), generate


@intrinsic
def gather(_: Any, array: Any, starts: Any, column: Any) -> Any:
    """One column of a matrix, each lane from its own row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(_lanes_of(array).llvm, None)
        for lane, cell in enumerate(_cells(context, builder, signature, args)):
            vector = builder.insert_element(vector, builder.load(cell), INT32(lane))
        return vector

    return _lanes_of(array)(array, starts, types.int64), generate


@intrinsic
def scatter(_: Any, array: Any, starts: Any, column: Any, value: Any) -> Any:
    """Write one column of a matrix, each lane to its own row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for lane, cell in enumerate(_cells(context, builder, signature, args)):
            builder.store(builder.extract_element(args[3], INT32(lane)), cell)

    return types.void(array, starts, types.int64, _lanes_of(array)), generate
