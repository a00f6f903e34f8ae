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
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from feedergym.envs.errors import InputError
from feedergym.envs.suggestions import suggestion

_FILE_MODULE = "feedergym_user_controller"
_imported: set[str] = set()
"""Users' modules, forgotten before the next import so that two folders can each have one of the same name."""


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
        found: Any = _load(self.root, self.module, tuple(self.sources.items()))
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
        target = self.target()
        is_class: bool = inspect.isclass(target)
        return target(**settings) if is_class else functools.partial(target, **settings)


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
        imported, files = _import(root, module)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if _is_local(f.filename, root)]
        place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise InputError(
            f"Controller {name!r} cannot be imported from {root}: {type(error).__name__}: {error}{place}"
        ) from None
    sources = {file.relative_to(root).as_posix(): file.read_bytes() for file in files}
    _modules[str(root), module, tuple(sources.items())] = imported
    return UserCode(str(root), module, attribute, sources)


_modules: dict[tuple[str, str, tuple[tuple[str, bytes], ...]], ModuleType] = {}


def _load(root: str, module: str, sources: tuple[tuple[str, bytes], ...]) -> ModuleType:
    key, folder = (root, module, sources), Path(root)
    if key not in _modules:
        if not all(_holds(folder / name, source) for name, source in sources):
            folder = Path(tempfile.mkdtemp(prefix="feedergym-")).resolve()
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            for name, source in sources:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(source)
        _modules[key] = _import(folder, module)[0]
    return _modules[key]


def _holds(path: Path, source: bytes) -> bool:
    try:
        return path.read_bytes() == source
    except OSError:
        return False


def _home(package: str, directory: Path) -> Path:
    """The working directory, or else the folder of ``PYTHONPATH`` that has this module or package."""
    for folder in (directory, *map(Path, sys.path)):
        found = folder / f"{package}.py", folder / package
        if any(os.path.exists(path) for path in found) and not _is_installed(folder):  # noqa: PTH110
            return folder
    return directory


def _import(root: Path, module: str) -> tuple[ModuleType, list[Path]]:
    """The module, freshly run, and the source files under `root` that it brought in."""
    while _imported:
        sys.modules.pop(_imported.pop(), None)
    known, path, no_bytecode = set(sys.modules), sys.path[:], sys.dont_write_bytecode
    sys.path.insert(0, str(root))
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        if module.endswith(".py"):
            imported = sys.modules[_FILE_MODULE] = ModuleType(_FILE_MODULE)
            imported.__file__ = str(root / module)
            exec(compile((root / module).read_bytes(), imported.__file__, "exec"), vars(imported))
        else:
            imported = importlib.import_module(module)
    finally:
        sys.dont_write_bytecode = no_bytecode
        # Last on the path, the folder serves imports inside the user's functions and shadows nothing of ours.
        sys.path[:] = dict.fromkeys([*path, *sys.path, str(root)])
        new = {name: getattr(sys.modules[name], "__file__", None) for name in set(sys.modules) - known}
        local = {
            name: file
            for name, file in new.items()
            if isinstance(file, str) and _is_local(file, root) and not name.startswith("feedergym.")
        }
        _imported.update(local)
    files = {*local.values(), getattr(imported, "__file__", None) or ""}
    return imported, sorted(Path(file) for file in files if _is_local(file, root))


def _is_local(file: str, root: Path) -> bool:
    path = Path(file)
    ours = path == Path(__file__)
    return path.suffix == ".py" and path.is_relative_to(root) and not (ours or _is_installed(path))


def _is_installed(path: Path) -> bool:
    standard_library = Path(inspect.__file__).parent
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(standard_library)
