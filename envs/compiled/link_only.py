"""Compiles a subroutine only as far as LLVM's code, for kernels to link.

numba would optimise each subroutine and turn it into machine code, and then do both again in every function
that calls it. Nothing ever runs those copies. This rests on private methods of numba's libraries: where they
are gone, `OPTIONS` is empty, and compiling only takes longer.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

_REPLACED = "_optimize_functions", "_optimize_final_module", "_finalize_final_module"


class _Library(codegen.JITCodeLibrary):
    _final_module: Any

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """numba stores a pointer to each function's environment in a variable, so only those are loaded."""
        whole = self._final_module
        variables = (str(each) for each in whole.global_variables if "NumbaEnv" in each.name)
        self._final_module = self._loaded = binding.parse_assembly("\n".join(variables))
        self._loaded.name, self._loaded.data_layout = whole.name, whole.data_layout
        super()._finalize_final_module()
        self._final_module = whole


class _Compiler(compiler.Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _: Any, *others: Any) -> None:
        super().__init__(
            typing_context, target_context, _Library(target_context.codegen(), "linked"), *others
        )


OPTIONS = (
    {"pipeline_class": _Compiler} if all(hasattr(codegen.JITCodeLibrary, name) for name in _REPLACED) else {}
)
"""For `numba.extending.register_jitable`."""
