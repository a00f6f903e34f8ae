"""An OpenDSS circuit as a flat list of commands."""

import re
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Script:
    """Commands that define a circuit and touch no file, so they run on any machine.

    Attributes:
        name: What to call the feeder in messages.
        commands: One OpenDSS command each, without the leading ``Clear``.
        origins: ``file:line`` of the leading commands; those added later have none.
        coordinates: Map position of each bus that has one, by lower-case name, in the model's own unit.
        checksums: SHA-256 of each file read, by path relative to the master file.
        notes: What was left out or assumed, in words for the user.
    """

    name: str
    commands: tuple[str, ...]
    origins: tuple[str, ...] = ()
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def extended(self, *commands: str) -> "Script":
        """This script with more commands at its end."""
        return replace(self, commands=self.commands + commands)


def quoted(name: str) -> str:
    """A name as one word of a command, even if it holds spaces or marks."""
    return f'"{name}"' if re.search(r"[\s,=!]|//", name) else name
