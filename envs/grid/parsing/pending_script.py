"""A circuit while its script is being read, and which of its commands are needed in the end."""

from typing import Literal, NamedTuple

from feedergym.envs.grid.parsing.coordinates import Positions, to_metres
from feedergym.envs.grid.script import Script

Role = Literal["model", "meter", "uses meters", "solve", "solver setting"]

_EXAMPLES_A_NOTE = 8


class Entry(NamedTuple):
    """A command, its ``file:line`` and what it is there for."""

    command: str
    origin: str
    role: Role = "model"


class PendingScript:
    """All that a script has said since its last ``Clear``.

    Attributes:
        start: Index in `entries` of ``New Circuit``, once there is one.
        snapshot: Whether a ``Solve`` would now be a plain power flow.
        built: Whether the script has solved this circuit, if only to find its voltage bases.
        fault_origin: Where it then applied a fault. What follows is a study, and is not kept.
        defined: ``class.name`` of each element, in lower case.
        duplicates_allowed: Whether a second ``New`` of one name makes a second element.
    """

    def __init__(self, entries: list[Entry]) -> None:
        self.entries = entries
        self.start: int | None = None
        self.snapshot = True
        self.built = False
        self.fault_origin = ""
        self.defined: set[str] = set()
        self.duplicates_allowed = False
        self.positions: Positions = {}
        self.degrees: Positions = {}
        self._omitted: dict[str, dict[str, None]] = {}

    def add(self, entry: Entry) -> None:
        """Keep a command, unless it belongs to a fault study."""
        if not self.fault_origin:
            self.entries.append(entry)

    def omit(self, reason: str, example: str) -> None:
        """Record that something was left out."""
        self._omitted.setdefault(reason, {})[example] = None

    def finish(self, name: str, checksums: dict[str, str], notes: list[str]) -> Script:
        """The script, without the meters and solves that nothing depends on.

        A solve moves taps and capacitors, so it stays if the circuit is changed afterwards: a script
        that solves and then turns its controls off means to keep the solved positions.
        """
        metered = any(entry.role == "uses meters" for entry in self.entries)
        kept, changed_later = [], False
        for entry in reversed(self.entries):
            if entry.role == "meter" and not metered:
                self.omit("elements that only record", "energymeter")
            elif entry.role != "solve" or changed_later:
                kept.append(entry)
                changed_later |= entry.role in ("model", "uses meters")
        kept.reverse()
        if any(entry.role == "solve" for entry in kept):
            notes = [*notes, "The script changes the circuit after solving it. Those changes are included."]
        modes = [entry for entry in kept if entry.command.startswith("Set controlmode=")]
        if modes and "=o" in modes[-1].command.lower().replace('"', ""):
            origin = modes[-1].origin
            kept += [Entry(f"Disable {kind}.*", origin) for kind in ("RegControl", "CapControl")]
            notes = [*notes, f"Controls are turned off at {origin}, so taps and capacitors stay as they are."]
        if self.fault_origin:
            notes = [*notes, f"Left out the fault at {self.fault_origin}, and every change after it."]
        return Script(
            name,
            tuple(entry.command for entry in kept),
            tuple(entry.origin for entry in kept),
            self.positions | to_metres(self.degrees),
            checksums,
            (*notes, *(f"Left out {why}: {summarise(list(names))}." for why, names in self._omitted.items())),
        )


def summarise(names: list[str]) -> str:
    """The first few names, and how many more there are."""
    more = len(names) - _EXAMPLES_A_NOTE
    return ", ".join(names[:_EXAMPLES_A_NOTE]) + (f" and {more} more" if more > 0 else "")
