import os
import subprocess
import sys

import pytest

from feedergym.envs.compiled.first_run import NOTICE

PROGRAM = """
import gc
import numpy as np
from feedergym.envs.spaces import checked_actions
from feedergym.envs.simulation import _tick

checked_actions(np.zeros((1, 2)), (1, 2), ("a",))
_tick(np.zeros(1, int), np.zeros(1), 1.0, np.ones(1, bool))
assert gc.isenabled()
"""


@pytest.mark.slow
def test_compiling_is_announced_once_and_a_cached_run_is_silent(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for expected in [NOTICE], []:
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr.splitlines()) == (0, expected)
