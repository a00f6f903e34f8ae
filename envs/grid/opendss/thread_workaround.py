"""Keeps OpenDSS from crashing on its first call in a new thread.

On Linux its Pascal runtime notes the address of the process's environment table when it is loaded, and reads
the locale from that table in every new thread. Setting a new environment variable can move the table and
free the old one, and the next thread then ends the process with a segmentation fault. The runtime's pointer
is not exported, so it is looked up in the library's symbol table and aimed at a copy that is never freed.
"""

import ctypes
import functools
import mmap
import os
import struct
import sys
from pathlib import Path

import numpy as np

_POINTERS = b"U_$SYSTEM_$$_ENVP", b"operatingsystem_parameter_envp"  # On x86-64, and on ARM.
_LANDMARK = b"DSS_Start"
_ELF64_LITTLE_ENDIAN = b"\x7fELF\x02\x01"
_SYMBOL_TABLE = 2
_SYMBOL = np.dtype([("name", "<u4"), ("kind", "<u4"), ("address", "<u8"), ("size", "<u8")])


@functools.cache
def pin_environment() -> None:
    """Give OpenDSS a lasting copy of the environment. Does nothing with a library built in another way."""
    if sys.platform != "linux":
        return
    import dss_python_backend

    folder = Path(dss_python_backend.__file__).parent.with_suffix(".libs")
    for path in folder.glob("libdss_capi-*.so"):
        if (offset := _pointer_offset(path)) is not None:
            landmark = ctypes.c_char.in_dll(ctypes.CDLL(str(path)), _LANDMARK.decode())
            pointer = ctypes.addressof(landmark) + offset
            entries = [name + b"=" + value for name, value in os.environb.items()]
            table = (ctypes.c_char_p * (len(entries) + 1))(*entries, None)
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(table))
            ctypes.c_void_p.from_address(pointer).value = ctypes.addressof(table)


def _pointer_offset(path: Path) -> int | None:
    """How far the runtime's pointer lies from the landmark, which is exported."""
    addresses = _addresses(path, _LANDMARK, *_POINTERS)
    landmark = addresses.pop(_LANDMARK, None)
    return None if landmark is None or not addresses else addresses.popitem()[1] - landmark


def _addresses(path: Path, *names: bytes) -> dict[bytes, int]:
    """The addresses, relative to the library's start, of those names that its ELF symbol table has."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as image:
        if image[:6] != _ELF64_LITTLE_ENDIAN:
            return {}
        start, size, count = struct.unpack_from("<Q10xHH", image, 0x28)
        sections = [struct.unpack_from("<4xI16xQQI", image, start + i * size) for i in range(count)]
        found = {}
        for kind, offset, length, link in sections:
            if kind == _SYMBOL_TABLE:
                symbols = np.frombuffer(image[offset : offset + length], _SYMBOL)
                _, text_offset, text_length, _ = sections[link]
                text = image[text_offset : text_offset + text_length]
                for name in names:
                    matches = symbols["address"][symbols["name"] == text.find(name + b"\0")]
                    if len(matches):
                        found[name] = int(matches[0])
        return found
