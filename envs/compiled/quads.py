"""Vectors of four float64 that lie side by side in a row of a C-contiguous table. No bounds are checked."""

from typing import Any

from llvmlite import ir
from numba.core import types

from feedergym.envs.compiled.kernels import inlined, intrinsic
from feedergym.envs.compiled.simd import INT32, Vector, VectorType, address, converted

_QUAD = VectorType(4)


def _place(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    table = signature.args[0]
    first = address(context, builder, table, args[0], args[1])
    return builder.bitcast(first, VectorType(4, table.dtype.bitwidth).llvm.as_pointer())


@intrinsic
def quad(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """These four numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(_QUAD.llvm, None)
        for index, value in enumerate(args):
            vector = builder.insert_element(vector, value, INT32(index))
        return vector

    return _QUAD(*[types.float64] * 4), generate


@intrinsic
def read(_: Any, table: Any, at: Any) -> Any:
    """``table.flat[at : at + 4]``. An int64 table gives its bits, and a float32 one its values."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return converted(
            builder, builder.load(_place(context, builder, signature, args), align=4), _QUAD.llvm
        )

    return _QUAD(table, types.int64), generate


@intrinsic
def write(_: Any, table: Any, at: Any, value: Any) -> Any:
    """``table.flat[at : at + 4] = value``, likewise."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = _place(context, builder, signature, args)
        builder.store(converted(builder, args[2], VectorType(4, table.dtype.bitwidth).llvm), place, align=4)

    return types.void(table, types.int64, value), generate


@intrinsic
def bits(_: Any, vector: Any, index: Any) -> Any:
    """One element of what was read from an int64 table, as that integer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.extract_element(*args), ir.IntType(64))

    return types.int64(_QUAD, types.int64), generate


@intrinsic
def upper_bits(_: Any, vector: Any, shift: Any) -> Any:
    """``integer >> shift`` of each element read from an int64 table, as a float. It must fit 31 bits."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.VectorType(ir.IntType(64), 4)
        shifted = builder.lshr(builder.bitcast(args[0], wide), converted(builder, args[1], wide))
        return builder.sitofp(builder.trunc(shifted, ir.VectorType(INT32, 4)), _QUAD.llvm)

    return _QUAD(_QUAD, types.int64), generate


@inlined
def swap(table: Any, at: int, value: Vector) -> Vector:
    """Write a quad, and return the one that was there."""
    old = read(table, at)
    write(table, at, value)
    return old
