"""The words of an OpenDSS script, split and abbreviated as OpenDSS does it."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from typing import NamedTuple

from feedergym.envs.grid.opendss import context

# Brackets do not nest, and one left open runs to the end of the line.
_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_TOKEN = rf"{_QUOTED}|(?:[^\s,=!/]|/(?!/))*"
_PARAMETER = re.compile(rf"\s*({_TOKEN})\s*(?:(=)\s*({_TOKEN})\s*)?[,=]?")
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Parameter(NamedTuple):
    """A ``name=value`` pair. A positional one has no name; `text` is the value with its brackets."""

    name: str
    text: str

    @property
    def value(self) -> str:
        """The value without its brackets or quotes."""
        closer = _CLOSERS.get(self.text[:1])
        return self.text[1:].removesuffix(closer).strip() if closer else self.text

    def __str__(self) -> str:
        return f"{self.name}={self.text}" if self.name else self.text


def split(line: str) -> list[Parameter]:
    """A line's parameters, up to its comment or to the first empty value, where OpenDSS stops reading."""
    parameters = []
    for match in _PARAMETER.finditer(line):
        first, equals, second = match.groups()
        parameter = Parameter(Parameter("", first).value, second) if equals else Parameter("", first)
        if not parameter.text:
            break
        parameters.append(parameter)
    return parameters


def join(head: str, parameters: Iterable[Parameter]) -> str:
    """The command that `split` would take apart into this head and these parameters."""
    return " ".join([head, *map(str, parameters)])


def statements(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The lines that are not blank or comments, numbered from 1. A block comment takes whole lines."""
    in_block = False
    for number, raw in enumerate(lines, 1):
        line = raw.strip()
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def enclosed(text: str) -> str:
    """The text as one value: in brackets or quotes that it does not contain, if it needs any."""
    if not re.search(r"[\s,=!]|//|^[\"'(\[{]|^$", text):
        return text
    opener = next((opener for opener in "[\"({'" if _CLOSERS[opener] not in text), "[")
    return opener + text + _CLOSERS[opener]


class Vocabulary:
    """Names in OpenDSS's order. Any prefix stands for the first name that begins with it."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = [name.lower() for name in names]
        self._meanings = {name[:n]: name for name in reversed(self.names) for n in range(1, len(name))}
        self._meanings |= {name: name for name in self.names}

    def find(self, word: str) -> str | None:
        """The lower-case name that a word stands for."""
        return self._meanings.get(word.lower())

    def after(self, name: str | None) -> str | None:
        """The name that a positional value takes when it follows this one."""
        index = self.names.index(name) + 1 if name else 0
        return self.names[index] if index < len(self.names) else None

    def hint(self, word: str) -> str:
        """What to do about a word that is not a name."""
        close = get_close_matches(word.lower(), self.names, n=1)
        return f"Did you mean {close[0]!r}?" if close else "Correct it, or comment the line out with '!'."


class Language(NamedTuple):
    """The engine's commands, ``Set`` options and classes of element."""

    commands: Vocabulary
    options: Vocabulary
    classes: Vocabulary


@cache
def language() -> Language:
    """The names that the installed engine knows."""
    dss = context.acquire()
    try:
        executive = dss.Executive
        return Language(
            Vocabulary(executive.Command(i + 1) for i in range(executive.NumCommands())),
            Vocabulary(executive.Option(i + 1) for i in range(executive.NumOptions())),
            Vocabulary(dss.Basic.Classes()),
        )
    finally:
        context.release(dss)


@cache
def properties(kind: str) -> Vocabulary:
    """The properties of a class of element."""
    from opendssdirect import DSSException

    dss = context.acquire()
    try:
        dss.Text.Command("New Circuit.probe")
        with suppress(DSSException):  # A control complains that it has nothing to control, but exists.
            dss.Text.Command(f"New {kind}.probe")
        return Vocabulary(dss.Element.AllPropertyNames())
    finally:
        context.release(dss)
