import os
import struct
import subprocess
import sys

import pytest

from feedergym.envs.grid.opendss import thread_workaround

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


@pytest.mark.parametrize(
    ("name", "offset"),
    [(b"U_$SYSTEM_$$_ENVP", 800), (b"operatingsystem_parameter_envp", 800), (b"another_variable", None)],
    ids=["x86-64", "ARM", "neither"],
)
def test_the_pointer_is_found_under_each_processors_name(name, offset, tmp_path):
    names = b"\0DSS_Start\0" + name + b"\0"
    symbols = struct.pack("<IIQQ", 1, 0, 200, 4) + struct.pack("<IIQQ", 11, 0, 1000, 8)
    header = b"\x7fELF\x02\x01".ljust(0x28, b"\0") + struct.pack("<Q10xHH2x", 64, 64, 2)
    section = struct.Struct("<4xI16xQQI20x")
    sections = section.pack(2, 192, len(symbols), 1) + section.pack(3, 192 + len(symbols), len(names), 0)
    (tmp_path / "library.so").write_bytes(header + sections + symbols + names)
    assert thread_workaround._pointer_offset(tmp_path / "library.so") == offset
