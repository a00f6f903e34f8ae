"""Cheap calls from Python into compiled code, and from there into C."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import typeof
from numba.core import types
from numpy.typing import NDArray

from feedergym.envs.compiled.kernels import intrinsic


class Bound:
    """A kernel with its first arguments fixed, to be called with the arrays that remain.

    numba works out the type of every field of every named tuple in each call, which on a small feeder takes
    longer than the kernel. This does so only when the layout of the remaining arrays changes.
    """

    def __init__(self, kernel: Any, *fixed: Any) -> None:
        self._kernel, self._fixed = kernel, fixed
        self._layout: list[Any] | None = None
        self._call: Callable[..., Any] = kernel

    def __call__(self, *arrays: NDArray[Any]) -> Any:
        layout = [(array.dtype, array.shape, array.strides) for array in arrays]
        if layout != self._layout:
            entry = self._kernel.compile(tuple(map(typeof, (*self._fixed, *arrays))))
            self._call, self._layout = partial(entry, *self._fixed), layout
        return self._call(*arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        # numba would pickle the kernel's code, and compile it afresh.
        return _bind_by_name, (self._kernel.__module__, self._kernel.__name__, self._fixed)


def _bind_by_name(module: str, name: str, fixed: tuple[Any, ...]) -> Bound:
    return Bound(getattr(importlib.import_module(module), name), *fixed)


@intrinsic
def call_c(_: Any, result: Any, function: Any, arguments: Any) -> Any:
    """Call the C function at an address. `result` is an integer type, or None.

    A pointer among the `arguments` is a `numpy.intp`. Unlike a ctypes or cffi function, an address can be
    given to cached code.
    """
    returned = getattr(result, "instance_type", types.none)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[2], place) for place in range(len(arguments))]
        c_result = ir.VoidType() if returned == types.none else context.get_value_type(returned)
        pointer = ir.FunctionType(c_result, [value.type for value in values]).as_pointer()
        value = builder.call(builder.inttoptr(args[1], pointer), values)
        return context.get_dummy_value() if returned == types.none else value

    return returned(result, function, arguments), generate
