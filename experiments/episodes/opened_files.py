"""The files that a user's controller reads, such as its weights, so that old results are known as such.

Python reports every file that it opens to an audit hook. Compiled libraries, such as TorchScript, ONNX
Runtime and HDF5, open theirs unseen, so a path that the user's code passes to an installed package counts as
read too. Looking at calls is slow, and is done only for the import, the construction and the first step.

A file is named as ``./weights.npy`` if it was opened relative to the working directory, as ``weights.npy`` if
it lies in the controller's folder, and otherwise by its absolute path. ``saved/*.npy`` stands for the names
in a folder that the controller listed before it chose one.
"""

import functools
import hashlib
import inspect
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import source_from_cache
from itertools import pairwise
from pathlib import Path
from types import FrameType
from typing import Any

Checksums = dict[str, str | None]
"""SHA-256 by name; None for a file that was looked for and is not there."""

_STANDARD_LIBRARY = Path(inspect.__file__).parent
_OUR_FOLDERS = [
    Path(__file__).resolve().parents[2] / name for name in ("envs", "controllers", "baselines", "experiments")
]
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/zoneinfo/", "/usr/share/fonts/")
_NUMBA_CACHE = (".nbi", ".nbc")
_EXISTENCE_CHECKS = ("exists", "isfile", "is_file")
_REPLACING = os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_EXCL

_active: list["Watch"] = []
_noting = threading.local()


class Watch:
    """What one controller has read in this process. It is never emptied, for a module may keep what it read.

    Args:
        root: The controller's folder.
        package: The top-level package that holds it, which is the user's even if it is installed.
    """

    def __init__(self, root: Path, package: str) -> None:
        self._root, self._package, self._directory = root, package, Path.cwd()
        self._read: Checksums = {}
        self._versions: dict[str, tuple[int, ...] | None] = {}
        self._written: set[Path] = set()
        self._listed: set[Path] = set()

    @contextmanager
    def watching(self, calls: bool) -> Iterator[None]:
        """Note what is opened in the block, and with `calls` the paths that are passed to packages."""
        _install_hook()
        calls = calls and sys.getprofile() is None
        _active.append(self)
        if calls:
            sys.setprofile(self._on_call)
        try:
            yield
        finally:
            if calls:
                sys.setprofile(None)
            _active.remove(self)

    def checksums(self) -> Checksums:
        """Each file as it was when last read. Those that the controller itself writes are no inputs."""
        found: Checksums = {}
        for name, checksum in sorted(self._read.items()):
            path = _located(name, self._root, self._directory)
            if path not in self._written:
                found[name] = checksum
        return found

    def _on_event(self, event: str, arguments: tuple[Any, ...], frame: FrameType) -> None:
        target = arguments[1] if event == "os.rename" else arguments[0] or "."
        if isinstance(target, int):
            return
        path = Path(os.fsdecode(target))
        if event == "os.rename" or (event == "open" and arguments[2] & _REPLACING):
            self._written.add(_absolute(path))
        elif event in ("os.listdir", "os.scandir"):
            if "importlib" not in frame.f_code.co_filename:
                self._listed.add(_absolute(path))
        elif not self._package_is_loading(frame):
            self._note(Path(source_from_cache(str(path))) if path.suffix == ".pyc" else path)

    def _on_call(self, frame: FrameType, event: str, _: Any) -> None:
        if (
            event != "call"
            or frame.f_back is None
            or not _is_users(frame.f_back.f_code.co_filename, self._package)
        ):
            return
        code = frame.f_code
        asks = code.co_name in _EXISTENCE_CHECKS and not _is_users(code.co_filename, self._package)
        if asks or _is_package(code.co_filename):
            for text in _paths_among(frame.f_locals.values()):
                with _unobserved():
                    if asks or Path(text).is_file():
                        self._note(Path(text))

    def _note(self, path: Path) -> None:
        whole = _absolute(path)
        ignored = str(whole).startswith(_SYSTEM_FOLDERS) or path.suffix in _NUMBA_CACHE
        if ignored or not _is_users(str(whole), self._package) or (whole.exists() and not whole.is_file()):
            return
        name = self._name(path)
        if self._versions.get(name, ()) != (version := _version(whole)):
            self._versions[name], self._read[name] = version, _checksum(whole)
        if whole.parent in self._listed and whole.suffix:
            siblings = path.with_name(f"*{path.suffix}")
            self._read[self._name(siblings)] = _checksum(_absolute(siblings))

    def _package_is_loading(self, innermost: FrameType) -> bool:
        """Whether an installed package is being imported, so that it reads its own settings and caches."""
        frame: FrameType | None = innermost
        while frame is not None and not _is_users(frame.f_code.co_filename, self._package):
            if frame.f_code.co_name == "<module>" and _is_package(frame.f_code.co_filename):
                return True
            frame = frame.f_back
        return False

    def _name(self, path: Path) -> str:
        if not path.is_absolute() and Path.cwd() == self._directory:
            return f"./{path.as_posix()}"
        whole = _absolute(path)
        return (whole.relative_to(self._root) if whole.is_relative_to(self._root) else whole).as_posix()


def current_checksums(names: Iterable[str], root: str) -> Checksums:
    """The named files as a controller in the folder `root` would find them now, on this machine."""
    return {name: _checksum(_located(name, Path(root), Path.cwd())) for name in names}


def changes(recorded: Checksums, now: Checksums) -> list[str]:
    """A line for each recorded file that `now` has otherwise."""
    lines = []
    for name, was in recorded.items():
        if (checksum := now.get(name, was)) != was:
            state = "is gone" if checksum is None else "has appeared" if was is None else "has changed"
            lines.append(f"{name.removeprefix('./')}, which the controller reads, {state}")
    return lines


def is_installed(path: Path) -> bool:
    """Whether a path belongs to the standard library or to an installed package."""
    return _is_package(str(path)) or path.is_relative_to(_STANDARD_LIBRARY)


@functools.cache
def _install_hook() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        watched = _active and event in ("open", "os.rename", "os.listdir", "os.scandir")
        if watched and not getattr(_noting, "busy", False):
            with _unobserved():
                _active[-1]._on_event(event, arguments, sys._getframe(1))

    sys.addaudithook(hook)


@contextmanager
def _unobserved() -> Iterator[None]:
    """Our own reading is not the controller's, and a path that is no good is for the controller to find."""
    _noting.busy = True
    try:
        with suppress(OSError, ValueError):
            yield
    finally:
        _noting.busy = False


def _paths_among(arguments: Iterable[Any]) -> Iterator[str | Path]:
    """The arguments that may be paths, those in ``*args`` and ``**kwargs`` included."""
    for argument in list(arguments):
        kind = type(argument)
        values = argument.values() if kind is dict else argument if kind is tuple else [argument]
        yield from (value for value in values if issubclass(type(value), str | Path))


@functools.cache
def _is_package(file: str) -> bool:
    return bool(_PACKAGE_FOLDERS & set(Path(file).parts))


@functools.cache
def _is_users(file: str, package: str) -> bool:
    path = Path(file)
    if file.startswith("<") or (
        path.suffix == ".py" and any(map(path.resolve().is_relative_to, _OUR_FOLDERS))
    ):
        return False
    owners = {name.removesuffix(".py") for folder, name in pairwise(path.parts) if folder in _PACKAGE_FOLDERS}
    return package in owners or not is_installed(path)


def _absolute(path: Path) -> Path:
    """Links are not followed: one may later point at other weights."""
    return Path.cwd() / path


def _located(name: str, root: Path, directory: Path) -> Path:
    return (directory if name.startswith("./") else root) / name


def _version(path: Path) -> tuple[int, ...] | None:
    """What tells that a file needs no new checksum."""
    if not path.exists():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _checksum(path: Path) -> str | None:
    try:
        if path.stem == "*":
            names = sorted(os.fsencode(file.name) for file in path.parent.glob(path.name))
            return hashlib.sha256(b"/".join(names)).hexdigest()
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
