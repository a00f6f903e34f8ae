"""A user's controller: imported from where it lies, or from a copy of its source on another machine."""

import atexit
import functools
import importlib
import importlib.util
import inspect
import os
import shutil
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from feedergym.envs.errors import InputError
from feedergym.envs.suggestions import suggestion
from feedergym.experiments.episodes.opened_files import Checksums, Watch, is_installed

_FILE_MODULE = "feedergym_user_controller"
_imported: set[str] = set()
"""Users' modules, set aside when another controller runs so that each has its own, even of the same name."""


@dataclass(frozen=True)
class UserCode:
    """A function or class of the user's.

    Attributes:
        root: The folder that it is imported from.
        module: A dotted name, or the name of a ``.py`` file in `root`.
        sources: Its file and those that it imports from under `root`, by relative path. Installed packages
            are not among them.
    """

    root: str
    module: str
    attribute: str
    sources: dict[str, bytes]

    def target(self) -> Any:
        """The function or class, imported once in each process."""
        found: Any = _load(self).module
        for part in self.attribute.split("."):
            if not hasattr(found, part):
                public = [name for name in dir(found) if not name.startswith("_")]
                raise InputError(
                    f"{self.module} has no {part!r}. {suggestion(part, public) if public else ''}"
                )
            found = getattr(found, part)
        return found

    def check(self, settings: dict[str, Any]) -> None:
        """Refuse what cannot be called as a controller with these settings."""
        target, name = self.target(), f"{self.module}:{self.attribute}"
        if not callable(target):
            raise InputError(f"{name} is neither a function nor a class.")
        try:
            inspect.signature(target).bind(*([] if inspect.isclass(target) else [None]), **settings)
        except TypeError as error:
            raise InputError(
                f"{name}: {error}. A function is called with the observations and a class with nothing, "
                "each with any --set values as keywords."
            ) from None
        except ValueError:
            pass  # Compiled code has no signature to check.

    def policy(self, settings: dict[str, Any]) -> Callable[[Any], Any]:
        """The function, or a new instance of the class."""
        target, loaded = self.target(), _load(self)
        is_class: bool = inspect.isclass(target)
        with loaded.running():
            policy = target(**settings) if is_class else functools.partial(target, **settings)
        return _WatchedPolicy(policy, loaded)

    def opened_files(self) -> Checksums:
        """The files besides its `sources` that the controller has read in this process."""
        return {name: sha for name, sha in _load(self).watch.checksums().items() if name not in self.sources}

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.root, self.module, self.attribute, *self.sources.items()


class _Loaded:
    """A controller's module, freshly run, with the other modules under `root` that it has brought in."""

    def __init__(self, root: Path, module: str) -> None:
        self.root, self.watch = root, Watch(root, module.partition(".")[0])
        self._modules: dict[str, ModuleType] = {}
        path = sys.path[:]
        sys.path.insert(0, str(root))
        importlib.invalidate_caches()
        try:
            with self.running():
                self.module = _import(root, module)
        finally:
            # Last on the path, the folder serves imports inside the user's functions and hides none of ours.
            sys.path[:] = dict.fromkeys([*path, *sys.path, str(root)])

    def source_files(self) -> list[Path]:
        files = {getattr(module, "__file__", None) or "" for module in (self.module, *self._modules.values())}
        return sorted(Path(file) for file in files if _is_local(file, self.root))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run the user's code among its own modules, and note what it imports and reads."""
        while _imported:
            sys.modules.pop(_imported.pop(), None)
        known, no_bytecode = set(sys.modules), sys.dont_write_bytecode
        sys.modules.update(self._modules)
        sys.dont_write_bytecode = True
        try:
            with self.watch.watching(calls=True):
                yield
        finally:
            sys.dont_write_bytecode = no_bytecode
            for name in set(sys.modules) - known:
                file = getattr(sys.modules[name], "__file__", None)
                if isinstance(file, str) and _is_local(file, self.root) and not name.startswith("feedergym."):
                    self._modules[name] = sys.modules[name]
            _imported.update(self._modules)


class _WatchedPolicy:
    """The user's policy, with its attributes, noting the files that it reads while it runs."""

    def __init__(self, policy: Any, loaded: _Loaded) -> None:
        self._policy, self._loaded, self._started = policy, loaded, False

    def __call__(self, observation: Any) -> Any:
        with self._loaded.watch.watching(calls=False) if self._started else self._loaded.running():
            self._started = True
            return self._policy(observation)

    def close(self) -> None:
        if callable(close := getattr(self._policy, "close", None)):
            with self._loaded.running():
                close()

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_policy"), name)


def find_user_code(name: str, directory: Path | None = None) -> UserCode:
    """Import ``module:callable`` or ``file.py:callable``, looking in the working directory first."""
    module, _, attribute = name.rpartition(":")
    root = directory or Path.cwd()
    if module.endswith(".py"):
        path = root / Path(module).expanduser()
        if not os.path.isfile(path):  # noqa: PTH113  It never raises.
            raise InputError(f"Controller {name!r}: there is no file {module}.")
        root, module = path.parent, path.name
    elif not all(module.split(".")) or "/" in module:
        raise InputError(f"Controller {name!r}: write module:callable or file.py:callable.")
    else:
        root = _home(module.partition(".")[0], root)
    root = root.resolve()
    try:
        loaded = _Loaded(root, module)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if _is_local(f.filename, root)]
        place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise InputError(
            f"Controller {name!r} cannot be imported from {root}: {type(error).__name__}: {error}{place}"
        ) from None
    sources = {file.relative_to(root).as_posix(): file.read_bytes() for file in loaded.source_files()}
    code = UserCode(str(root), module, attribute, sources)
    _loaded[code._key] = loaded
    return code


_loaded: dict[tuple[Any, ...], _Loaded] = {}


def forget_user_code() -> None:
    """Have every controller imported afresh when it is next used, so that it reads its files again."""
    _loaded.clear()


def _load(code: UserCode) -> _Loaded:
    if code._key not in _loaded:
        folder = Path(code.root)
        if not all(_holds(folder / name, source) for name, source in code.sources.items()):
            folder = Path(tempfile.mkdtemp(prefix="feedergym-")).resolve()
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            for name, source in code.sources.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(source)
        _loaded[code._key] = _Loaded(folder, code.module)
    return _loaded[code._key]


def _holds(path: Path, source: bytes) -> bool:
    try:
        return path.read_bytes() == source
    except OSError:
        return False


def _home(package: str, directory: Path) -> Path:
    """The working directory, or else the folder of ``PYTHONPATH`` that has this module or package."""
    for folder in (directory, *map(Path, sys.path)):
        found = folder / f"{package}.py", folder / package
        if any(os.path.exists(path) for path in found) and not is_installed(folder):  # noqa: PTH110
            return folder
    return directory


def _import(root: Path, module: str) -> ModuleType:
    if not module.endswith(".py"):
        return importlib.import_module(module)
    imported = sys.modules[_FILE_MODULE] = ModuleType(_FILE_MODULE)
    imported.__file__ = str(root / module)
    exec(compile((root / module).read_bytes(), imported.__file__, "exec"), vars(imported))
    return imported


def _is_local(file: str, root: Path) -> bool:
    path = Path(file)
    ours = path.parent == Path(__file__).parent
    return path.suffix == ".py" and path.is_relative_to(root) and not (ours or is_installed(path))
