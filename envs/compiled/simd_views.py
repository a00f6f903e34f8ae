"""Views through which compiled code reads and writes a vector with one number of each episode in a block.

A view takes one index or two: ``view[link]``, ``view[link, field]``. Its array is C-contiguous, and no bounds
are checked. A mask is a vector of 1 and 0.

A large batch does not fit the processor's caches. So each access also asks for the like place of the next
block, if there is one, which then arrives while this one is worked on. Such a request never faults.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from feedergym.envs.compiled.kernels import intrinsic
from feedergym.envs.compiled.simd import INT32, VectorType, converted

LaneView = Any

_INT64 = ir.IntType(64)


class _ViewType(types.Type):
    """A view whose vectors lie `together` or not, and begin `stride` numbers apart."""

    def __init__(self, vector: VectorType, dtype: Any, together: bool, stride: int) -> None:
        self.vector, self.dtype, self.together, self.stride = vector, dtype, together, stride
        super().__init__(name=f"LaneView({vector}, {dtype}, {together}, {stride})")


@register_model(_ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: _ViewType) -> None:
        members = {
            "data": types.CPointer(kind.dtype),
            "ahead": types.CPointer(kind.dtype),
            "columns": types.int64,
            "mask": kind.vector,
            "starts": types.UniTuple(types.int64, kind.vector.width),
        }
        super().__init__(manager, kind, list(members.items()))


def _whole(builder: Any, vector: Any) -> list[Any]:
    numbers = [builder.extract_element(vector, INT32(lane)) for lane in range(vector.type.count)]
    return [builder.fptosi(number, _INT64) for number in numbers]


def _viewer(kind: _ViewType, array: Any, lay_out: Callable[..., Any], *others: Any) -> Any:
    """An intrinsic that makes a view from an array, `others` and a vector.

    `lay_out` gives the view's columns, the length of a block, and where each lane starts.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        view = context.make_helper(builder, kind)
        view.columns, block, starts = lay_out(builder, cgutils.unpack_tuple(builder, source.shape), *args[1:])
        following = builder.add(starts[0], block)
        middle = builder.add(following, builder.lshr(block, _INT64(1)))
        exists = builder.icmp_signed("<", middle, source.nitems)
        view.ahead = builder.gep(source.data, [builder.select(exists, following, starts[0])])
        view.data, view.mask, view.starts = source.data, args[-1], cgutils.pack_array(builder, starts)
        return view._getvalue()

    fits = array.layout == "C" and array.dtype == kind.dtype
    return (kind(array, *others, kind.vector), generate) if fits else None


@intrinsic
def lanes_in(_: Any, array: Any, block: Any, mask: Any) -> Any:
    """A view of one block of a float64 (blocks, items, [fields,] lanes). It writes the mask's lanes only."""

    def lay_out(builder: Any, shape: Any, number: Any, _: Any) -> Any:
        size = reduce(builder.mul, shape[1:])
        return shape[2], size, [builder.mul(number, size)] * mask.width

    return _viewer(_ViewType(mask, types.float64, True, mask.width), array, lay_out, types.int64)


@intrinsic
def staggered(_: Any, array: Any, block: Any, items: Any) -> Any:
    """A view of such a block in which each lane begins so many items on. It writes all lanes."""

    def lay_out(builder: Any, shape: Any, number: Any, first: Any) -> Any:
        item, before = reduce(builder.mul, shape[2:]), builder.mul(number, shape[1])
        starts = [builder.mul(builder.add(before, count), item) for count in _whole(builder, first)]
        starts = [builder.add(start, _INT64(lane)) for lane, start in enumerate(starts)]
        return shape[2], builder.mul(shape[1], item), starts

    return _viewer(_ViewType(items, types.float64, False, items.width), array, lay_out, types.int64)


@intrinsic
def rows_in(_: Any, array: Any, rows: Any) -> Any:
    """A view of an array of shape (batch, [items, [fields]]), in which each lane has the row named for it."""

    def lay_out(builder: Any, shape: Any, numbers: Any) -> Any:
        row = reduce(builder.mul, shape[1:], _INT64(1))
        starts = [builder.mul(number, row) for number in _whole(builder, numbers)]
        return shape[-1], builder.mul(row, _INT64(rows.width)), starts

    return _viewer(_ViewType(rows, array.dtype, False, 1), array, lay_out)


def _places(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, list[Any]]:
    """The view, and the address of the whole vector or of each of its elements."""
    kind, index = signature.args[:2]
    view = context.make_helper(builder, kind, args[0])
    if isinstance(args[1].type, ir.Aggregate):
        parts = zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True)
        item, field = (context.cast(builder, value, part, types.int64) for value, part in parts)
        offset = builder.add(builder.mul(item, view.columns), field)
    else:
        offset = context.cast(builder, args[1], index, types.int64)
    if kind.vector.width > 1:
        later = builder.gep(view.ahead, [builder.mul(offset, _INT64(kind.vector.width))])
        later = builder.bitcast(later, cgutils.voidptr_t)
        prefetch = ir.FunctionType(ir.VoidType(), [later.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, prefetch, "llvm.prefetch.p0")
        builder.call(function, [later, INT32(0), INT32(2), INT32(1)])  # To read, as data, into level 2.
    first = builder.gep(view.data, [builder.mul(offset, _INT64(kind.stride))])
    places = [builder.gep(first, [start]) for start in cgutils.unpack_tuple(builder, view.starts)]
    return view, [builder.bitcast(places[0], kind.vector.llvm.as_pointer())] if kind.together else places


@type_callable(operator.getitem)
def _type_read(_: Any) -> Any:
    return lambda view, index: view.vector if isinstance(view, _ViewType) else None


@type_callable(operator.setitem)
def _type_write(_: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, _ViewType) else None


@lower_builtin(operator.getitem, _ViewType, types.Any)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, (_, places) = signature.args[0], _places(context, builder, signature, args)
    if kind.together:
        return builder.load(places[0], align=8)
    vector = ir.Constant(kind.vector.llvm, None)
    for lane, place in enumerate(places):
        stored = context.unpack_value(builder, kind.dtype, place)
        value = context.cast(builder, stored, kind.dtype, types.float64)
        vector = builder.insert_element(vector, value, INT32(lane))
    return vector


@lower_builtin(operator.setitem, _ViewType, types.Any, types.Any)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, (view, places) = signature.args[0], _places(context, builder, signature, args)
    vector = converted(builder, args[2], kind.vector.llvm)
    if kind.together:
        # Blending bits keeps LLVM from a masked store, which is slow on some processors.
        whole = ir.VectorType(_INT64, kind.vector.width)
        before = builder.load(places[0], align=8)
        old, new, mask = (builder.bitcast(each, whole) for each in (before, vector, view.mask))
        bit = builder.lshr(mask, ir.Constant(whole, 61))  # 1.0 gives 1.
        chosen = builder.sub(ir.Constant(whole, None), bit)
        blended = builder.xor(old, builder.and_(builder.xor(old, new), chosen))
        builder.store(builder.bitcast(blended, vector.type), places[0], align=8)
    else:
        vector = converted(builder, vector, VectorType(kind.vector.width, kind.dtype.bitwidth).llvm)
        for lane, place in enumerate(places):
            builder.store(builder.extract_element(vector, INT32(lane)), place)
    return context.get_dummy_value()
