"""Writing results so that a kill, a full disk or a second process never leaves half of one."""

import csv
import hashlib
import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from feedergym.envs.errors import InputError

LOCK_FILE = ".lock"


def write_durably(path: Path, data: bytes | str) -> None:
    """Write a file through to the disk. An error names the file."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.write(data.encode(errors="backslashreplace") if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def write_atomically(path: Path, data: bytes | str) -> None:
    """Replace a file, so that a reader finds either the old content or all of the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        write_durably(partial, data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Make a folder and keep other commands out of it. The system lifts the lock if this process dies."""
    from filelock import FileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another feedergym command is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    try:
        yield
    finally:
        lock.release()


def json_text(values: Any) -> str:
    """Strict JSON, without NaN or Infinity."""
    return json.dumps(values, indent=2, allow_nan=False) + "\n"


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object that we wrote."""
    try:
        values = json.loads(path.read_bytes())
    except ValueError:
        values = None
    if not isinstance(values, dict):
        raise InputError(f"{path} is damaged, or not feedergym's. Move its folder away, or choose another.")
    return values


def csv_text(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table. Text that a spreadsheet would take for a formula gets an apostrophe before it."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(headings)
    writer.writerows(map(_inert, row) for row in rows)
    return stream.getvalue()


def markdown_text(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table in Markdown."""
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell


def file_name(name: str) -> str:
    """A name that is safe in a path on any system, and differs for different names."""
    if re.fullmatch(r"[a-z0-9][a-z0-9+_-]{0,59}", name) and not re.fullmatch(
        r"con|prn|aux|nul|(com|lpt)\d", name
    ):
        return name
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{re.sub(r'[^a-z0-9+]+', '_', name.lower())[-40:].strip('_+')}_{digest}"
