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

    def followed_by(self, other: "Script") -> "Script":
        """This script and then another, with the origins, coordinates and notes of both."""
        return replace(
            self,
            commands=self.commands + other.commands,
            origins=(*map(self.origin, range(len(self.commands))), *other.origins),
            coordinates=self.coordinates | other.coordinates,
            checksums=self.checksums | other.checksums,
            notes=(*self.notes, *(f"In {other.name}: {note}" for note in other.notes)),
        )

    def origin(self, index: int) -> str:
        """Where a command comes from, for messages."""
        return self.origins[index] if index < len(self.origins) else f"{self.name}, command {index + 1}"


def quoted(name: str) -> str:
    """A name as one word of a command, even if it holds spaces or marks."""
    return f'"{name}"' if re.search(r"[\s,=!]|//", name) else name
