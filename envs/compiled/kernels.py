"""Decorators that compile a function with numba, and keep it between runs."""

import ast
import hashlib
import logging
import re
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar

from numba import __version__ as numba_version
from numba import extending, njit

from feedergym.envs.compiled import link_only

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PACKAGE = "feedergym.envs.compiled"
_IMPORT = re.compile(
    r"^(?:import feedergym.*|from (?:feedergym|\.)[\w.]* import (?:\([^)]*\)|.*))", re.MULTILINE
)

# An intrinsic is called without the typing context that its definition takes first.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


def kernel(function: _Function) -> _Function:
    """Compile and cache a function for Python to call. It may allocate nothing, and releases the GIL.

    Without numba's reference counts, views are free, and threads that share arrays write to no common memory.
    """
    return _cached(function, _OPTIONS)


def allocating_kernel(function: _Function) -> _Function:
    """A `kernel` with numba's usual rules: it may make arrays, and a division by zero raises."""
    return _cached(function, {})


def subroutine(function: _Function) -> _Function:
    """A function for kernels to call. With no way in from Python, it compiles much sooner than they do."""
    return extending.register_jitable(**_OPTIONS, **link_only.OPTIONS)(function)


def inlined(function: _Function) -> _Function:
    """A `subroutine` that becomes part of each function that calls it."""
    return extending.register_jitable(forceinline=True, **_OPTIONS, **link_only.OPTIONS)(function)


def _cached(function: _Function, options: dict[str, Any]) -> _Function:
    """The compiled function, kept between runs if that is both possible and safe."""
    try:
        compiled: Any = njit(cache=True, nogil=True, **options)(function)
        # numba watches only the function's own file, and would go on running the old code of what it calls.
        # It compares its version before it unpickles anything, which may name types that no longer exist.
        compiled._cache._cache_file._version += _stamp(function.__module__)
        return compiled
    except RuntimeError:
        _say_uncached("it has no folder to write to. Set NUMBA_CACHE_DIR to one")
    except (AttributeError, TypeError):
        _say_uncached(f"it does not know the cache of numba {numba_version}. Install an earlier numba")
    return njit(nogil=True, **options)(function)


@cache
def _say_uncached(reason: str) -> None:
    logging.getLogger(__name__).warning("feedergym compiles afresh in every run, because %s.", reason)


@cache
def _stamp(module: str, names: frozenset[str] = frozenset()) -> str:
    """A digest of a module, of those that it imports, and so on through each that has compiled code.

    Through any other module, only the imports that supply `names` are followed.
    """
    loaded = sys.modules.get(module)
    path = getattr(loaded, "__file__", None)
    if loaded is None or path is None or not module.startswith("feedergym."):
        return ""
    source = Path(path).read_text(encoding="utf-8")
    parts, compiled = [source], _PACKAGE in source
    for statement in ast.parse("\n".join(_IMPORT.findall(source))).body:
        assert isinstance(statement, ast.Import | ast.ImportFrom)
        used = frozenset(one.name for one in statement.names if compiled or (one.asname or one.name) in names)
        if isinstance(statement, ast.Import):
            parts += map(_stamp, sorted(used))
        elif used:
            origin = resolve_name("." * statement.level + (statement.module or ""), loaded.__package__)
            modules = {name for name in used if f"{origin}.{name}" in sys.modules}
            parts += [_stamp(f"{origin}.{name}") for name in sorted(modules)]
            parts += [_stamp(origin, used - modules)] if used - modules else []
    return hashlib.sha256("".join(parts).encode()).hexdigest()
