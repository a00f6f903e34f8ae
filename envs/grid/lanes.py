"""A numba type that holds one number for each of `LANES` episodes, in SIMD registers.

Arithmetic on it is emitted as LLVM vector instructions, so it never depends on the auto-vectoriser, and
every lane goes through the same correctly rounded operations: a lane's bits do not depend on the others.
A float stands for the same value in every lane. These functions exist in compiled code only, and those
that touch memory take C-contiguous float64 arrays and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from feedergym.envs.grid.arrays import Floats

LANES = 8
Lanes = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)
_CACHE_LINE = 64

# Without numba's reference counts, threads that share arrays write to no common memory.
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "_nrt": False, "error_model": "numpy"}
kernel = njit(**_OPTIONS)
inlined = njit(forceinline=True, **_OPTIONS)
# An intrinsic is called without the typing context that its definition takes first.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


def zeros(*shape: int) -> Floats:
    """An array of shape (*shape, LANES) that starts on a cache line."""
    size = int(np.prod(shape)) * LANES
    memory = np.zeros(size + _CACHE_LINE // 8)
    skip = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[skip : skip + size].reshape(*shape, LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _vectors(builder: Any, values: Any) -> list[Any]:
    """The values, with each float repeated in every lane."""
    blank, first = ir.Constant(_VECTOR, None), ir.Constant(ir.VectorType(_INT32, LANES), None)
    return [
        value
        if value.type == _VECTOR
        else builder.shuffle_vector(builder.insert_element(blank, value, _INT32(0)), blank, first)
        for value in values
    ]


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    pairs = [(_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)]
    type_callable(operation)(lambda _: lambda a, b: _lanes if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(operation, *(type(each) for each in pair))(
            lambda _, builder, __, args: getattr(builder, instruction)(*_vectors(builder, args))
        )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _llvm(name: str) -> Callable[..., Any]:
    """A code generator that calls one of LLVM's vector functions."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, _vectors(builder, args))

    return generate


def _address(context: Any, builder: Any, signature: Any, args: Any, offset: Any, argument: int = 0) -> Any:
    array = context.make_array(signature.args[argument])(context, builder, args[argument])
    return builder.gep(array.data, [offset])


def _row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    offset = builder.mul(args[1], args[1].type(LANES))
    return builder.bitcast(_address(context, builder, signature, args, offset), _VECTOR.as_pointer())


def _cells(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The address of ``array.flat[starts[lane] + column]`` for each lane."""
    starts = [builder.extract_value(args[1], lane) for lane in range(LANES)]
    return [_address(context, builder, signature, args, builder.add(start, args[2])) for start in starts]


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The float in every lane."""
    return _lanes(types.float64), lambda _, builder, __, args: _vectors(builder, args)[0]


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, fused where the processor can."""
    return _lanes(a, b, c), _llvm("fmuladd")


@intrinsic
def fnma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``c - a * b``, likewise."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, *others = _vectors(builder, args)
        return _llvm("fmuladd")(context, builder, signature, [builder.fneg(first), *others])

    return _lanes(a, b, c), generate


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    """The square root."""
    return _lanes(a), _llvm("sqrt")


@intrinsic
def power(_: Any, a: Any, b: Any) -> Any:
    """``a ** b``. Slow: it calls the C library once a lane."""
    return _lanes(a, b), _llvm("pow")


@intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a > b else otherwise``, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, yes, no = _vectors(builder, args)
        return builder.select(builder.fcmp_ordered(">", left, right), yes, no)

    return _lanes(a, b, then, otherwise), generate


@intrinsic
def any_at_most(_: Any, a: Any, b: Any) -> Any:
    """Whether ``a <= b`` in some lane. The compiler is told that this is rare."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *_vectors(builder, args)), ir.IntType(LANES))
        found = builder.icmp_unsigned("!=", bits, bits.type(0))
        kind = ir.FunctionType(found.type, [found.type] * 2)
        expect = cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1")
        return builder.call(expect, [found, found.type(0)])

    return types.boolean(a, b), generate


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """``array.reshape(-1, LANES)[row]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row(context, builder, signature, args), align=8)

    return _lanes(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """``array.reshape(-1, LANES)[row] = value``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(_vectors(builder, args[2:])[0], _row(context, builder, signature, args), align=8)

    return types.void(array, types.int64, value), generate


@intrinsic
def row_starts(_: Any, rows: Any, width: Any) -> Any:
    """``rows[lane] * width`` for each lane, as a tuple for `gather` and `scatter`. `rows` is int64."""
    result = types.UniTuple(types.int64, LANES)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cells = [_address(context, builder, signature, args, _INT32(lane)) for lane in range(LANES)]
        return context.make_tuple(builder, result, [builder.mul(builder.load(c), args[1]) for c in cells])

    return result(rows, types.int64), generate


@intrinsic
def gather(_: Any, array: Any, starts: Any, column: Any) -> Any:
    """One column of a matrix, each lane from its own row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane, cell in enumerate(_cells(context, builder, signature, args)):
            vector = builder.insert_element(vector, builder.load(cell), _INT32(lane))
        return vector

    return _lanes(array, starts, types.int64), generate


@intrinsic
def scatter(_: Any, array: Any, starts: Any, column: Any, value: Any) -> Any:
    """Write one column of a matrix, each lane to its own row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for lane, cell in enumerate(_cells(context, builder, signature, args)):
            builder.store(builder.extract_element(args[3], _INT32(lane)), cell)

    return types.void(array, starts, types.int64, value), generate
