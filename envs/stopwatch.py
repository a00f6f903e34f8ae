"""A clock for pieces of work as short as one step."""

import time
from collections.abc import Callable
from functools import cache


def thread_seconds() -> float:
    """This thread's processor time, or wall time where that is too coarse: Windows counts it in 15.6 ms."""
    return _clock()()


@cache
def _clock() -> Callable[[], float]:
    # The resolution that Windows reports is that of the clock's unit, and not of its ticks.
    readings = {time.thread_time() for _ in range(1000)}
    return time.thread_time if len(readings) > 10 else time.perf_counter
