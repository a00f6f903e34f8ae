import contextlib
import subprocess
import sys

import psutil
import pytest

PARENT = """
from feedergym.experiments.benchmark.workers import run_jobs
job = "import ctypes, os; print(os.getpid(), flush=True); ctypes.PyDLL(None).sleep(600)"
list(run_jobs(exec, [(job,)], 1))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="calls the C library's sleep")
def test_a_worker_stuck_in_c_ends_with_its_killed_parent():
    with psutil.Popen([sys.executable, "-c", PARENT], stderr=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stderr.readline()))
        try:
            parent.kill()
            parent.communicate(timeout=60)  # The pipe closes when the last of its processes has ended.
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.kill()
