"""Jobs in child processes, on this machine or beside each worker of a Dask scheduler.

A job never runs in the caller's process or in Dask's own, so one that crashes takes nothing else with it,
and jobs on a worker's threads share no state. Children are kept between jobs, with their caches.
"""

import contextlib
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

from feedergym.envs.errors import InputError
from feedergym.envs.shell import install_command
from feedergym.experiments.benchmark.guardian import Guardian

_CONNECT_TIMEOUT_S = 15
_MOST_PROCESSES_BY_DEFAULT = 8
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

Child = subprocess.Popen[bytes]


class Failure(NamedTuple):
    """Stands for the result of a job that raised, or whose process died."""

    message: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error)))


def run_jobs(
    function: Callable[..., Any],
    jobs: Sequence[tuple[Any, ...]],
    processes: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[int, Any], None, None]:
    """Yield the index of each job as it ends, with ``function(*job)`` or a `Failure`.

    Args:
        function: Importable by name wherever it runs.
        jobs: Picklable arguments. A `bytes` object that jobs share goes to a scheduler once.
        processes: How many local processes; by default one a core, and with 0 the caller's own.
        scheduler: The address of a Dask scheduler, whose workers run the jobs instead.
    """
    if not jobs:
        return
    if scheduler is not None:
        yield from _on_workers(function, jobs, scheduler)
    elif processes == 0:
        for index, job in enumerate(jobs):
            yield index, _attempt(function, job)
    else:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        children, threads = (
            _Children(local=True),
            ThreadPoolExecutor(processes or min(cores, _MOST_PROCESSES_BY_DEFAULT)),
        )
        try:
            futures = {threads.submit(children.call, function, job): i for i, job in enumerate(jobs)}
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            children.close()


def _attempt(function: Callable[..., Any], job: tuple[Any, ...]) -> Any:
    try:
        return function(*job)
    except (Exception, SystemExit) as error:
        return Failure.of(error)


class _Children:
    """As many child processes as there are calls at once. `local` ones share the user's terminal."""

    def __init__(self, local: bool = False) -> None:
        self._local = local
        self._idle: list[Child] = []
        self._all: set[Child] = set()
        self._lock = threading.Lock()
        self._closed = False
        self._guardian: Guardian | None = None

    def call(self, function: Callable[..., Any], job: tuple[Any, ...]) -> Any:
        """The job's result. If its process dies, it gets one more, since the cause may lie elsewhere."""
        request = pickle.dumps((function, job))
        for _ in range(2):
            child = self._take()
            assert child.stdin is not None and child.stdout is not None
            try:
                pickle.dump(request, child.stdin)
                child.stdin.flush()
                result = pickle.load(child.stdout)
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                code = self._end(child)
            else:
                self._idle.append(child)
                return result
        cause = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
        message = f"The process that ran it died twice ({cause})."
        return Failure(message, message + "\n")

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for child in list(self._all):
            self._end(child)
        if self._guardian is not None:
            self._guardian.close()

    def _take(self) -> Child:
        with self._lock:
            if self._closed:
                raise RuntimeError("The jobs were cancelled.")
            if self._idle:
                return self._idle.pop()
            self._guardian = self._guardian or Guardian()
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({self._local})"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=dict.fromkeys(_THREAD_SETTINGS, "1") | dict(os.environ),
                start_new_session=True,  # Ctrl-C is for the parent to handle.
            )
            self._guardian.watch(child.pid)
            self._all.add(child)
            return child

    def _end(self, child: Child) -> int:
        assert child.stdin is not None and child.stdout is not None
        with contextlib.suppress(OSError):
            child.stdin.close()
        try:
            child.wait(5)
        except subprocess.TimeoutExpired:
            child.kill()
        child.stdout.close()
        self._all.discard(child)
        return child.wait()


def serve(local: bool) -> None:
    """A child's life: answer requests, and end at once when the parent closes the pipe or dies."""
    import atexit

    if local:  # The parent has already said if kernels cannot be cached.
        logging.getLogger("feedergym.envs.compiled.kernels").disabled = True
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What a job prints must not mix with the answers.
    sys.stdout = sys.stderr
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                waiting.put(pickle.load(requests))
        finally:
            atexit._run_exitfuncs()
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        answers.write(_answer(waiting.get()))
        answers.flush()


def _answer(request: bytes) -> bytes:
    try:
        function, job = pickle.loads(request)
        return pickle.dumps(function(*job))
    except BaseException as error:
        return pickle.dumps(Failure.of(error))


_beside_worker: dict[str, _Children] = {}
"""On a Dask worker, the children of each call of `run_jobs`."""


def _call_beside_worker(owner: str, function: Callable[..., Any], *job: Any) -> Any:
    return _beside_worker.setdefault(owner, _Children()).call(function, job)


def _dismiss(owner: str) -> None:
    _beside_worker.pop(owner, _Children()).close()


def _on_workers(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], address: str
) -> Iterator[tuple[int, Any]]:
    try:
        import distributed
    except ImportError:
        raise InputError(f"--scheduler needs Dask. Install it with: {install_command('dask')}") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    owner = uuid.uuid4().hex
    with client:
        if not client.nthreads():
            print(f"Waiting for workers to join {address}.", file=sys.stderr)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As tasks, unlike scattered data, these survive the loss of the worker that holds them.
            large = {id(part): part for job in jobs for part in job if isinstance(part, bytes)}
            shared = {key: client.submit(bytes, part, pure=False) for key, part in large.items()}
        futures = {}
        for index, job in enumerate(jobs):
            parts = [shared.get(id(part), part) for part in job]
            future = client.submit(_call_beside_worker, owner, function, *parts, pure=False, priority=-index)
            futures[future] = index
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    result = future.result()
                except Exception as error:
                    if future.status != "error":
                        # Dask would log its attempts to reconnect as tracebacks.
                        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
                        raise InputError(
                            f"Lost the Dask scheduler at {address}. Repeat the command to resume."
                        ) from None
                    result = Failure.of(error)
                yield futures.pop(future), result
                future.release()
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError):
                    client.cancel(list(futures))
                    client.run(_dismiss, owner, on_error="ignore")
