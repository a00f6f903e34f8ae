"""A numba type that holds a few floats in SIMD registers, and arithmetic on it.

Arithmetic is emitted as LLVM vector instructions, so it never depends on the auto-vectoriser, and every
element goes through the same correctly rounded operations: its bits do not depend on the others. A float
beside a vector stands for the same value in every element. These functions exist in compiled code only.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from feedergym.envs.compiled.kernels import inlined, intrinsic

Vector = Any
INT32 = ir.IntType(32)


class VectorType(types.Type):
    """`width` floats of 32 or 64 bits."""

    def __init__(self, width: int, bits: int = 64) -> None:
        self.width, self.bits = width, bits
        super().__init__(name=f"Vector({width}, {bits})")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.width)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: VectorType) -> None:
        super().__init__(manager, numba_type, numba_type.llvm)


def converted(builder: Any, value: Any, kind: Any) -> Any:
    """A float or a vector, as a vector of the LLVM type `kind`."""
    if value.type == kind:
        return value
    if isinstance(value.type, ir.VectorType):
        return (builder.fpext if kind.element == ir.DoubleType() else builder.fptrunc)(value, kind)
    if value.type != kind.element:
        value = (builder.fpext if kind.element == ir.DoubleType() else builder.fptrunc)(value, kind.element)
    blank, first = ir.Constant(kind, None), ir.Constant(ir.VectorType(INT32, kind.count), None)
    return builder.shuffle_vector(builder.insert_element(blank, value, INT32(0)), blank, first)


def address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    """The address of ``array.flat[offset]``. The array is C-contiguous, and no bounds are checked."""
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _common(*operands: Any) -> VectorType | None:
    """The type of the vectors among these operands, if they have one and the others are floats."""
    vectors = {each for each in operands if not isinstance(each, types.Float)}
    kind = vectors.pop() if len(vectors) == 1 else None
    return kind if isinstance(kind, VectorType) else None


def _elementwise(emit: Callable[..., Any], *operands: Any, result: Any = None) -> Any:
    """The signature and code generator of ``emit(builder, *vectors)``."""
    kind = _common(*operands)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *(converted(builder, value, kind.llvm) for value in args))  # type: ignore[union-attr]

    return kind and ((result or kind)(*operands), generate)


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = signature.return_type.llvm
        return getattr(builder, instruction)(*(converted(builder, value, kind) for value in args))

    type_callable(operation)(lambda _: lambda a, b: _common(a, b))
    for pair in (VectorType, VectorType), (VectorType, types.Float), (types.Float, VectorType):
        lower_builtin(operation, *pair)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _llvm(name: str, *assumed: str) -> Callable[..., Any]:
    """Emits a call of one of LLVM's vector functions."""

    def emit(builder: Any, *vectors: Any) -> Any:
        kind = vectors[0].type
        signature = ir.FunctionType(kind, [kind] * len(vectors))
        full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, vectors, fastmath=assumed)

    return emit


def _select(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered(comparison, a, b), yes, no)


@intrinsic
def like(_: Any, vector: Any, value: Any) -> Any:
    """The float in every element of a vector of this type."""
    return _elementwise(lambda builder, vector, value: value, vector, value)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, fused where the processor can."""
    return _elementwise(_llvm("fmuladd"), a, b, c)


@intrinsic
def fnma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``c - a * b``, fused where the processor can."""
    return _elementwise(lambda builder, a, b, c: _llvm("fmuladd")(builder, builder.fneg(a), b, c), a, b, c)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    """The square root."""
    return _elementwise(_llvm("sqrt"), a)


@intrinsic
def _floor(_: Any, a: Any) -> Any:
    return _elementwise(_llvm("floor"), a)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    """The absolute value."""
    return _elementwise(_llvm("fabs"), a)


@intrinsic
def power(_: Any, a: Any, b: Any) -> Any:
    """``a ** b``. Slow: it calls the C library for each element."""
    return _elementwise(_llvm("pow"), a, b)


@intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a > b else otherwise``, element by element."""
    return _elementwise(_select(">"), a, b, then, otherwise)


@intrinsic
def if_equal(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a == b else otherwise``, element by element. NaN does not equal itself."""
    return _elementwise(_select("=="), a, b, then, otherwise)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """The maximum, of numbers that are not NaN."""
    return _elementwise(_llvm("maxnum", "nnan"), a, b)


@intrinsic
def smaller(_: Any, a: Any, b: Any) -> Any:
    """The minimum, of numbers that are not NaN."""
    return _elementwise(_llvm("minnum", "nnan"), a, b)


@intrinsic
def _any_at_most(_: Any, a: Any, b: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(a.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _elementwise(emit, a, b, result=types.boolean)


@intrinsic
def _rarely(_: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bit = args[0].type
        expect = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(bit, [bit] * 2), "llvm.expect.i1"
        )
        return builder.call(expect, [args[0], bit(0)])

    return types.boolean(types.boolean), generate


@intrinsic
def element(_: Any, vector: Any, index: Any) -> Any:
    """``vector[index]``."""
    kind = types.float64 if vector.bits == 64 else types.float32
    return kind(vector, types.int64), lambda _, builder, __, args: builder.extract_element(*args)


@intrinsic
def with_element(_: Any, vector: Any, index: Any, value: Any) -> Any:
    """A vector of float64 with one element replaced."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(args[0], args[2], args[1])

    return vector(vector, types.int64, types.float64), generate


@intrinsic
def vector_of(_: Any, values: Any) -> Any:
    """A tuple of float64, as a vector."""
    kind = VectorType(len(values))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(kind.llvm, None)
        for index, value in enumerate(cgutils.unpack_tuple(builder, args[0])):
            vector = builder.insert_element(vector, value, INT32(index))
        return vector

    return kind(values), generate


@intrinsic
def width(_: Any, vector: Any) -> Any:
    """The number of elements."""
    return types.int64(vector), lambda context, *_: context.get_constant(types.int64, vector.width)


def _integers(vector: VectorType) -> tuple[Any, Any]:
    return ir.VectorType(INT32, vector.width), ir.VectorType(ir.IntType(64), vector.width)


@intrinsic
def with_bits(_: Any, vector: Any, value: Any, shift: Any) -> Any:
    """``vector | int(value) << shift`` on the bits of float64. `value` is from 0 to below 2**31."""
    short, long = _integers(vector)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.zext(builder.fptosi(args[1], short), long)
        field = builder.shl(whole, converted(builder, args[2], long))
        return builder.bitcast(builder.or_(builder.bitcast(args[0], long), field), vector.llvm)

    return vector(vector, vector, types.int64), generate


@intrinsic
def bits_of(_: Any, vector: Any, shift: Any, mask: Any) -> Any:
    """``float(vector >> shift & mask)`` on the bits of float64."""
    short, long = _integers(vector)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shifted = builder.lshr(builder.bitcast(args[0], long), converted(builder, args[1], long))
        field = builder.and_(shifted, converted(builder, args[2], long))
        return builder.sitofp(builder.trunc(field, short), vector.llvm)

    return vector(vector, types.int64, types.int64), generate


@inlined
def modulo(a: Vector, divisor: int) -> Vector:
    """``a % divisor`` of whole numbers."""
    return a - _floor(a / float(divisor)) * float(divisor)


@inlined
def clipped(a: Vector, low: float, high: float) -> Vector:
    """The nearest value from `low` to `high`."""
    return smaller(larger(a, low), high)


@inlined
def at_least(a: Vector, b: Vector) -> Vector:
    """The mask of ``a >= b``: 1 where it holds, and 0 elsewhere."""
    return if_above(b, a, 0.0, 1.0)


@inlined
def equal(a: Vector, b: Vector) -> Vector:
    """The mask of ``a == b``."""
    return if_equal(a, b, 1.0, 0.0)


@inlined
def where(mask: Vector, then: Vector, otherwise: Vector) -> Vector:
    """`then` where the mask is set, and `otherwise` elsewhere."""
    return if_above(mask, 0.0, then, otherwise)


@inlined
def if_nan(a: Vector, then: Vector, otherwise: Vector) -> Vector:
    """`then` where `a` is NaN, and `otherwise` elsewhere."""
    return if_equal(a, a, otherwise, then)


@inlined
def any_of(mask: Vector) -> bool:
    """Whether some element is not 0."""
    return _any_at_most(1.0, if_equal(mask, 0.0, 0.0, 1.0))


@inlined
def any_at_most(a: Vector, b: Vector) -> bool:
    """Whether ``a <= b`` in some element. The compiler is told that this is rare."""
    return _rarely(_any_at_most(a, b))
