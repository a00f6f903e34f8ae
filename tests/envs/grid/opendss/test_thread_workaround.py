import os
import subprocess
import sys

PROGRAM = """
import os, threading
os.environ["SET_BEFORE_LOADING"] = "1"
import opendssdirect
import feedergym.envs.grid.opendss_engine
for i in range(2000):
    os.environ[f"SET_AFTER_LOADING_{i}"] = "1"
thread = threading.Thread(target=opendssdirect.Basic.ClearAll)
thread.start()
thread.join()
"""


def test_a_new_thread_survives_a_changed_environment():
    spoil_freed_memory = {"MALLOC_PERTURB_": "165"}
    subprocess.run(
        [sys.executable, "-c", PROGRAM], env=os.environ | spoil_freed_memory, check=True, timeout=120
    )
