"""Keeps our OpenDSS engines and the user's from affecting each other through process-wide switches.

An engine from `isolated_engine` raises on errors and returns plain lists, whatever ``Error.UseExceptions``,
``AdvancedTypes`` and ``OPENDSSDIRECT_PY_USE_NUMPY`` say. That changes nothing outside the engine.

The switches in `_OURS` live in the library, which has one value for all engines. They take our values only
inside ``with our_switches:``, and then get the user's back. An engine's text commands and solves do this by
themselves, for a few microseconds each, so the block is only needed to pay once for many of them. Never hold
it while the user's code runs. A frozen step, which sets loads and iterates through the C interface, depends
on no switch and pays nothing.
"""

import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

_OURS = {
    "DSS_{}_AllowChangeDir": 0,
    "DSS_{}_AllowDOScmd": 0,
    "DSS_{}_AllowEditor": 0,
    "DSS_{}_AllowForms": 0,
    "DSS_{}_CompatFlags": 0,
    "DSS_{}_COMErrorResults": 1,
    "Error_{}_EarlyAbort": 1,
    "Error_{}_ExtendedErrors": 1,
}
_SWITCHED_CALLS = ("Text_Set_Command", "Text_Command", "Solution_Solve", "YMatrix_Build", "DSS_ClearAll")


class _Switches:
    """A block that may nest, and overlap between threads. The last to leave puts the user's values back."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # The garbage collector may release an engine at any moment.
        self._holders: list[int] = []  # A thread for each open block.
        self._users: list[tuple[Callable[[int], None], int]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._holders.append(threading.get_ident())
            if len(self._holders) == 1:
                for read, write, ours in _accessors():
                    if bool(users := read()) != bool(ours):
                        self._users.append((write, users))
                        write(ours)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if len(self._holders) == 1:
                self._restore()
            self._holders.remove(threading.get_ident())

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, run in a block of its own unless its thread is in one."""

        def call(*arguments: Any) -> Any:
            if threading.get_ident() in self._holders:
                return function(*arguments)
            with self:
                return function(*arguments)

        return call

    def after_fork(self) -> None:
        """The threads that were in a block do not exist in the child, and would never leave it."""
        self._restore()
        self._lock, self._holders = threading.RLock(), []

    def _restore(self) -> None:
        while self._users:
            write, value = self._users.pop()
            write(value)


our_switches = _Switches()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=our_switches.after_fork)


def isolated_engine() -> Any:
    """A new OpenDSSDirect engine. This relies on private parts of that package, whose version is pinned."""
    import opendssdirect
    from opendssdirect.Bases import Base
    from opendssdirect.OpenDSSDirect import OpenDSSDirect

    with our_switches:
        binding = opendssdirect.NewContext()._api_util
    binding._allow_complex = False
    library, error = binding.lib, binding.lib.Error_Get_NumberPtr()
    for name, function in list(vars(library).items()):
        if name.startswith(_SWITCHED_CALLS):
            setattr(library, name, our_switches.around(function))

    def raise_any_error(result: Any = None) -> Any:
        if number := error[0]:
            error[0] = 0
            raise opendssdirect.DSSException(number, binding.get_string(library.Error_Get_Description()))
        return result

    dss = OpenDSSDirect(binding, prefer_lists=True)
    interfaces = (getattr(dss, name, None) for name in OpenDSSDirect.__slots__)
    for part in binding, *(interface for interface in interfaces if isinstance(interface, Base)):
        object.__setattr__(part, "_check_for_error", raise_any_error)
    return dss


@cache
def _accessors() -> list[tuple[Callable[[], int], Callable[[int], None], int]]:
    from dss_python_backend import lib

    return [
        (getattr(lib, name.format("Get")), getattr(lib, name.format("Set")), ours)
        for name, ours in _OURS.items()
    ]
