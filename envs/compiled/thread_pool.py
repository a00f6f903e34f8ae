"""Threads that do their parts of each step together, and stay awake through the short waits between."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba.core import types
from numpy.typing import NDArray

from feedergym.envs.compiled.kernels import intrinsic, kernel
from feedergym.envs.compiled.simd import address

_SPINS = 500_000  # About 3 ms.


class SpinningPool:
    """The calling thread and some helpers.

    A thread that sleeps between steps wakes late, often on a core with cold caches or beside a busy twin. So
    each spins for a moment first, provided that there is a core for each.
    """

    def __init__(self, helpers: int) -> None:
        self._pool = ThreadPoolExecutor(helpers)
        self._round = 0
        self._begun, self._done = np.zeros(1, np.int64), np.zeros(helpers, np.int64)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self._spins = _SPINS if helpers < cores else 0

    def run(self, jobs: Sequence[Callable[[], None]]) -> None:
        """Do the first job here and the others in helpers. If one raises, the others still finish first."""
        self._round += 1
        futures = [self._pool.submit(job) for job in jobs[1:]]
        for helper in range(len(self._done)):
            self._pool.submit(_linger, self._done, helper, self._begun, self._round, self._spins)
        self._begun[0] = self._round
        try:
            jobs[0]()
        finally:
            _spin(self._done, self._round, self._spins)
            errors = [future.exception() for future in futures]
        for error in filter(None, errors):
            raise error

    def close(self) -> None:
        """End the helpers."""
        self._pool.shutdown()


@intrinsic
def _fresh(_: Any, counters: Any, index: Any) -> Any:
    """``counters[index]``, read anew each time, since another thread writes it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(address(context, builder, counters, *args), "monotonic", 8)

    return types.int64(counters, types.int64), generate


@kernel
def _spin(counters: NDArray[np.int64], wanted: int, spins: int) -> float:
    """Wait, without the GIL, until all counters have reached a value or the spins have run out."""
    pause = 1.0
    for index in range(len(counters)):
        while spins and _fresh(counters, index) < wanted:
            spins, pause = spins - 1, 1.0 / (1.0 + pause)  # A slow division leaves the core to its twin.
    return pause


@kernel
def _linger(done: NDArray[np.int64], helper: int, begun: NDArray[np.int64], number: int, spins: int) -> float:
    """Say that a helper is free in this round, and wait for the next."""
    done[helper] = number
    return _spin(begun, number + 1, spins)
