"""Flattens an OpenDSS model, in however many files, into a `Script` that needs none of them.

The script holds the last circuit compiled, with every later edit and solve. Nothing is executed or written
here, so a wrong property or value is found by `context.run`, which reports it with its file and line too.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.parsing import lexer
from feedergym.envs.grid.parsing.files import Files, locate
from feedergym.envs.grid.parsing.interpreter import Interpreter
from feedergym.envs.grid.parsing.pending_script import PendingScript, summarise
from feedergym.envs.grid.parsing.size_estimate import require_sane_counts
from feedergym.envs.grid.script import Script

MAX_DEPTH = 64
MAX_LINES = 20_000_000

_MAY_LEAD_TO_A_FILE = re.compile(r"(?:red\w*|c|cd|co\w*|var)(?!\w)|set\s.*\bda", re.I)


def read_script(path: str | os.PathLike[str]) -> Script:
    """Read a master file or a run script, and all the files that it names.

    Raises:
        FeederError: With the file and line of what cannot be read.
    """
    given = Path(path).expanduser()
    master = locate(os.fspath(given), Path(given.anchor) if given.is_absolute() else Path.cwd())
    try:
        _LineCounter(master.parent).read_file(master)
    except _TooLongError:
        raise
    except FeederError:
        pass  # The reader stops there too, or at an earlier mistake.
    reader = _Reader(master.parent)
    reader.read_file(master)
    draft = reader.interpreter.last_circuit()
    if draft is None:
        raise FeederError(f"{master} defines no circuit. Name the master file, which has 'New Circuit'.")
    return reader.finish(draft, master.stem)


def parse_commands(lines: Iterable[str], origin: str, folder: Path | None = None) -> Script:
    """Filter commands as `read_script` does. They need not define a circuit.

    Args:
        origin: Stands for the file's name in messages.
        folder: Where the files that they name are; without it, they may name none.
    """
    reader = _Reader(folder)
    reader.read_lines([line for text in lines for line in text.splitlines() or [""]], origin)
    draft = reader.interpreter.draft
    if reader.interpreter.has_cleared and draft.start is None:
        draft.omit("what would leave no circuit", "clear, and the commands before it")
    return reader.finish(draft, origin)


class _PlacedError(FeederError):
    """An error that has its file and line already."""


class _TooLongError(_PlacedError):
    """A model that is over the limit on lines."""


class _Reader:
    """Follows ``Redirect``, ``Compile`` and ``cd``, and hands the other commands to an interpreter."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._files = Files(folder or Path())
        self._open: list[Path] = []
        self._lines = 0
        self.interpreter = Interpreter(self._files, self._find, self._change_folder)

    def read_file(self, path: Path) -> None:
        label = self._files.label(path)
        if any(path.samefile(other) for other in self._open) or len(self._open) >= MAX_DEPTH:
            chain = " -> ".join([*map(self._files.label, self._open), label])
            raise FeederError(f"redirect loop: {chain}. Remove one of these redirects.")
        lines = self._files.lines(path)
        self._open.append(path)
        self._folder = path.parent
        self.read_lines(lines, label)
        self._open.pop()

    def read_lines(self, lines: list[str], label: str) -> None:
        self._count(len(lines) + 100)  # Opening a file costs as much as many lines.
        for number, line in self._statements(lines):
            origin = f"{label}:{number}"
            if self.interpreter.take_verbatim(line, origin):
                continue
            try:
                self._take(line, origin)
            except _PlacedError:
                raise
            except FeederError as error:
                raise _PlacedError(f"{origin}: {error}") from None

    def finish(self, draft: PendingScript, name: str) -> Script:
        notes = []
        if self.interpreter.circuits > 1:
            notes.append(
                f"The script builds a circuit {self.interpreter.circuits} times. The last is used, with the "
                "edits that follow it; name the master file to have the circuit without them."
            )
        if self._files.legacy and not all(entry.command.isascii() for entry in draft.entries):
            notes.append(f"Read as Windows-1252, not being UTF-8: {summarise(self._files.legacy)}.")
        script = draft.finish(name, self._files.checksums, notes)
        require_sane_counts(script)
        return script

    def _count(self, lines: int) -> None:
        self._lines += lines
        if self._lines > MAX_LINES:
            place = f"{self._files.label(self._open[-1])}: " if self._open else ""
            raise _TooLongError(
                f"{place}the model is over the limit of {MAX_LINES:,} lines. Look for repeated redirects."
            )

    def _statements(self, lines: list[str]) -> Iterator[tuple[int, str]]:
        return lexer.statements(lines)

    def _take(self, line: str, origin: str) -> None:
        command, parameters = self.interpreter.parse(line)
        name = " ".join(parameter.value for parameter in parameters[:1])
        if command in ("redirect", "compile"):
            self._follow(command, self._find_script(name, parameters))
        elif command == "cd":
            self._change_folder(name)
        else:
            self.interpreter.execute(command, parameters, origin)

    def _follow(self, command: str, path: Path) -> None:
        """Read a file. ``Compile`` stays in its folder afterwards, and ``Redirect`` comes back."""
        folder = self._folder
        if command == "compile":
            self.interpreter.begin_compile()
        self.read_file(path)
        self._folder = path.parent if command == "compile" else folder

    def _find(self, name: str) -> Path:
        if self._folder is None:
            raise FeederError(
                f'there is no folder in which to find "{name}". Give its contents here instead.'
            )
        if not name:
            raise FeederError("a file name is missing.")
        return locate(name, self._folder, *(path.parent for path in self._open[-1:]))

    def _find_script(self, name: str, parameters: list[lexer.Parameter]) -> Path:
        """The script of this name, which may lack its extension, or the quotes round its spaces."""
        for candidate in (name, f"{name}.dss", " ".join(parameter.value for parameter in parameters)):
            with suppress(FeederError):
                if (path := self._find(candidate)).is_file():
                    return path
        return self._find(name)

    def _change_folder(self, name: str) -> None:
        """Go to a folder. One that is not here was for reports, or else a missing file will say so."""
        with suppress(FeederError):
            if (folder := self._find(name)).is_dir():
                self._folder = folder
                return
        self.interpreter.draft.omit("changes to folders that are not on this machine", name)


class _LineCounter(_Reader):
    """A first pass that only follows redirects, and reads a file once however often it is named.

    It refuses a tree of redirects that expands past `MAX_LINES` long before a reader would get there.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._counted: dict[object, tuple[int, dict[str, str]]] = {}
        self._found: dict[object, Path] = {}
        self._in_paths: set[str] = set()  # Only these variables can change what a file expands to.

    def read_file(self, path: Path) -> None:
        values, lines_before = self.interpreter.variables.values, self._lines
        before = dict(values)
        if counted := self._counted.get(self._key(path, before)):
            self._count(counted[0])
            values.update(counted[1])
        else:
            super().read_file(path)
            changes = dict(values.items() - before.items())
            self._counted[self._key(path, before)] = self._lines - lines_before, changes

    def _key(self, path: Path, values: dict[str, str]) -> object:
        return os.path.normpath(path), *((name, values.get(name)) for name in self._in_paths)

    def _take(self, line: str, origin: str) -> None:
        # A variable's value may end up in a path by way of another.
        self._in_paths.update(re.findall(r"@\w+\b(?!\s*=)", line.lower()))
        super()._take(line, origin)

    def _statements(self, lines: list[str]) -> Iterator[tuple[int, str]]:
        return (each for each in lexer.statements(lines) if _MAY_LEAD_TO_A_FILE.match(each[1]))

    def _find_script(self, name: str, parameters: list[lexer.Parameter]) -> Path:
        key = self._folder, *self._open[-1:], *parameters
        if key not in self._found:
            self._found[key] = super()._find_script(name, parameters)
        return self._found[key]
