"""Timing several workloads against each other."""

import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple


class Workload(NamedTuple):
    """`work` does `cases` power flows or environment steps each time, after an untimed `prepare`."""

    work: Callable[[], object]
    cases: int
    prepare: Callable[[], object] = lambda: None


def side_by_side(first: Workload, second: Workload) -> Workload:
    """Both at once, a thread each, with neither waiting for the other before its end."""

    def work() -> None:
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(second.work)
            first.work()
            other.result()

    return Workload(work, first.cases + second.cases)


def rates(workloads: dict[str, Workload], repeats: int, tick: Callable[[], None]) -> dict[str, float]:
    """Median cases a second of wall time. Workloads take turns, so that a busy spell slows them all."""
    seconds: dict[str, list[float]] = {name: [] for name in workloads}
    for _ in range(repeats):
        for name, workload in workloads.items():
            workload.prepare()
            began = time.perf_counter()
            workload.work()
            seconds[name].append(time.perf_counter() - began)
        tick()
    return {name: workloads[name].cases / statistics.median(taken) for name, taken in seconds.items()}
