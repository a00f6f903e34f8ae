"""A circuit while its script is being read."""

from typing import NamedTuple

from feedergym.envs.grid.parsing.coordinates import Positions, to_metres
from feedergym.envs.grid.script import Script

_EXAMPLES_A_NOTE = 8


class Entry(NamedTuple):
    """A command and its ``file:line``."""

    command: str
    origin: str


class PendingScript:
    """All that a script has said since its last ``Clear``.

    Attributes:
        start: Index in `entries` of ``New Circuit``, once there is one.
        studying: Whether a ``Solve`` would now be a study other than a power flow or a series of them.
        solved: Whether the script has had a ``Solve`` of this circuit.
        defined: ``class.name`` of each element, in lower case.
        newest: The name of each class's last element.
        duplicates_allowed: Whether a second ``New`` of one name makes a second element.
    """

    def __init__(self, entries: list[Entry]) -> None:
        self.entries = entries
        self.start: int | None = None
        self.studying = self.solved = False
        self.defined: set[str] = set()
        self.newest: dict[str, str] = {}
        self.duplicates_allowed = False
        self.positions: Positions = {}
        self.degrees: Positions = {}
        self._omitted: dict[str, dict[str, None]] = {}
        self._edited_after_solve = False

    def add(self, entry: Entry) -> None:
        """Keep a command."""
        self.entries.append(entry)
        self._edited_after_solve |= self.solved and not entry.command.startswith(("Solve", "Set "))

    def omit(self, reason: str, example: str) -> None:
        """Record that something was left out."""
        self._omitted.setdefault(reason, {})[example] = None

    def finish(self, name: str, checksums: dict[str, str], notes: list[str]) -> Script:
        """The script as read."""
        if self._edited_after_solve:
            notes = [*notes, "The script changes the circuit after solving it, so it is solved again."]
        return Script(
            name,
            tuple(entry.command for entry in self.entries),
            tuple(entry.origin for entry in self.entries),
            self.positions | to_metres(self.degrees),
            checksums,
            (*notes, *(f"Left out {why}: {summarise(list(names))}." for why, names in self._omitted.items())),
        )


def summarise(names: list[str]) -> str:
    """The first few names, and how many more there are."""
    more = len(names) - _EXAMPLES_A_NOTE
    return ", ".join(names[:_EXAMPLES_A_NOTE]) + (f" and {more} more" if more > 0 else "")
