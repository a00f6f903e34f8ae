"""Says that kernels are being compiled, and lets numba get on with it."""

import gc
import logging

from numba.core import event

NOTICE = "feedergym is compiling, which it does once after an install and can take half a minute."


class _Compiling(event.Listener):
    """Hears of each function that numba compiles because it is not in the cache, under numba's own lock."""

    def __init__(self) -> None:
        self._depth = 0
        self._said = self._paused = False

    def on_start(self, started: event.Event) -> None:
        self._depth += 1
        dispatcher = started.data["dispatcher"]
        if self._depth > 1 or not str(dispatcher.py_func.__module__).startswith("feedergym."):
            return
        if dispatcher.stats.cache_path and not self._said:  # Without a cache, the user has been told already.
            self._said = True
            logging.getLogger("feedergym.envs.compiled.kernels").warning(NOTICE)
        # numba makes millions of objects, and searching them for garbage would take a fifth of its time.
        self._paused = gc.isenabled()
        gc.disable()

    def on_end(self, ended: event.Event) -> None:
        self._depth -= 1
        if not self._depth and self._paused:
            self._paused = False
            gc.enable()


def listen() -> None:
    """Follow numba from now on."""
    event.register("numba:compile", _Compiling())
