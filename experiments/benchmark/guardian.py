"""A process that ends the workers of a parent that was killed.

A worker ends itself when its pipe closes, but cannot while a call into C holds the interpreter lock. The
guardian reads process ids from its own pipe, and when that closes kills those that do not end by themselves.
"""

import contextlib
import subprocess
import sys

import psutil

_GRACE_S = 2


class Guardian:
    """The parent's handle on its guardian."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", __file__], stdin=subprocess.PIPE, bufsize=0, start_new_session=True
        )

    def watch(self, pid: int) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError):  # The work goes on without a guardian that was killed.
            self._process.stdin.write(b"%d\n" % pid)

    def close(self) -> None:
        """End the guardian, and any worker that is left."""
        self._process.communicate()


def _guard() -> None:
    workers = []
    for line in sys.stdin:
        with contextlib.suppress(psutil.NoSuchProcess):
            workers.append(psutil.Process(int(line)))  # It can tell if the id goes to another process.
    for worker in psutil.wait_procs([w for w in workers if w.is_running()], _GRACE_S)[1]:
        with contextlib.suppress(psutil.NoSuchProcess):
            worker.kill()


if __name__ == "__main__":
    _guard()
