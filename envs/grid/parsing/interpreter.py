"""Passes an OpenDSS script on to the engine, without what would touch a file, load code or run a program.

Only what is listed here is passed on: all that defines, changes or solves a circuit. The rest of the language
shows, saves or studies one. What the commands mean is left to OpenDSS.
"""

import itertools
import re
from collections.abc import Callable
from pathlib import Path

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.parsing import lexer
from feedergym.envs.grid.parsing.coordinates import parse_positions
from feedergym.envs.grid.parsing.files import Files
from feedergym.envs.grid.parsing.inline_properties import NAMES_FILE, WITH_FILES, InlineProperties
from feedergym.envs.grid.parsing.lexer import Parameter
from feedergym.envs.grid.parsing.pending_script import Entry, PendingScript
from feedergym.envs.grid.parsing.variables import Variables

_PROPERTY_EDITS = {"new", "edit", "assign", "batchedit"}  # "assign" stands for Class.name.property=value.
_EDITS = _PROPERTY_EDITS | {"select", "enable", "disable", "open", "close"}
_CHANGES = {
    *("calcvoltagebases", "setkvbase", "makebuslist", "reprocessbuses", "makeposseq", "setloadandgenkv"),
    *("allocateloads", "reduce", "remove", "reconductor", "reset", "init", "buildy", "next"),
    *("_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions", "_solvedirect", "_solvepflow"),
    *("updatestorage", "cleanup", "finishtimestep"),
}
_SOLVES = {"solve", "solveall"}
_CLEARS = {"clear", "clearall", "newactor"}
_OPTIONS = {
    *("tolerance", "maxiterations", "miniterations", "maxcontroliter", "algorithm"),
    *("number", "stepsize", "h", "hour", "sec", "time", "loadshapeclass"),
    *("defaultbasefrequency", "basefrequency", "frequency", "voltagebases", "earthmodel", "cktmodel"),
    *("longlinecorrection", "allowduplicates", "controlmode", "loadmodel", "neglectloady", "loadmult"),
    *("genmult", "year", "%growth", "defaultdaily", "defaultyearly", "pricesignal", "pricecurve"),
    *("normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu", "%normal", "allocationfactors", "cfactors"),
    *("numallociterations", "zonelock", "keeplist", "keepload", "reduceoption", "zmag"),
}
# Modes by the letters that OpenDSS needs. It takes a word that it does not know for a snapshot.
_MODES = {"da": "daily", "du": "dutycycle", "y": "yearly", "t": "time", "pe": "peakday", "di": "direct"}
_STUDY_MODES = ("m1", "m2", "m3", "mf", "f", "h", "dy", "ld", "au")  # Several of them write files.
_STUDIES = "commands that show, save or study the circuit"
# Known to EPRI's Windows program but not to this engine; none defines a circuit.
_FOREIGN_COMMANDS = re.compile(r"gis\w*|tear_circuit|aggregateprofiles|fncspublish|helicspublish|exit", re.I)
_FOREIGN_OPTIONS = re.compile(
    r"adiakoptics|coverage|num_subcircuits|linkbranches|usemylinkbranches|gis\w+|opendssviewer|dssviewer",
    re.I,
)
_COMMON_EDIT = re.compile(r"(new|edit)\s+(\w+)\.([^\s,=]+)(?!\S)(?!\s*=)", re.I)
_NEEDS_SPLITTING = re.compile(rf"[!@]|//|{NAMES_FILE.pattern}")
_NEED_ATTENTION = WITH_FILES | {"monitor", "invcontrol", "fuse"}


class Interpreter:
    """Builds a `PendingScript` from commands. Those that move between files are the caller's.

    Attributes:
        circuits: How many circuits the script has defined.
        has_cleared: Whether it has had a ``Clear``.
        variables: Those that it has defined.
    """

    def __init__(
        self, files: Files, find: Callable[[str], Path], change_folder: Callable[[str], None]
    ) -> None:
        self.draft = PendingScript([])
        self.circuits = 0
        self.has_cleared = False
        self.variables = Variables()
        self._cleared: PendingScript | None = None
        self._files, self._find, self._change_folder = files, find, change_folder
        self._elements = InlineProperties(
            files, find, lambda reason, example: self.draft.omit(reason, example)
        )
        self._language = lexer.language()
        self._classes = set(self._language.classes.names)
        self._plain_classes = self._classes - _NEED_ATTENTION
        self._frequency: list[Entry] = []
        self._compiled_at = 0
        self._origin = self._kind = self._name = ""
        self._continuable = False  # Whether the engine's active element is surely the one named above.

    def last_circuit(self) -> PendingScript | None:
        """The circuit that the script defined last, even if it then cleared it."""
        return self.draft if self.draft.start is not None else self._cleared

    def begin_compile(self) -> None:
        """Mark where a master file begins, in case it defines a new circuit without a ``Clear``."""
        self._compiled_at = len(self.draft.entries)

    def take_verbatim(self, line: str, origin: str) -> bool:
        """Accept the line as it is if it plainly edits an element without files, as nearly all lines do."""
        match = _COMMON_EDIT.match(line)
        if not match or match[2].lower() not in self._plain_classes or _NEEDS_SPLITTING.search(line):
            return False
        kind, name, new = match[2].lower(), match[3], match[1].lower() == "new"
        if new and (self.draft.duplicates_allowed or self._redefines(kind, name)):
            return False
        self._kind, self._name, self._continuable = kind, name, True
        self.draft.add(Entry(line, origin))
        return True

    def parse(self, line: str) -> tuple[str, list[Parameter]]:
        """A line's command, spelt out in lower case, and its parameters with variables replaced."""
        written = lexer.split("~ " + line[1:] if line[0] == "~" else line)
        if not written:
            return "//", []
        if "@" in line and written[0].text.lower() != "var":
            written = list(map(self.variables.substitute, written))
        first, *parameters = written
        if first.name:  # [[class.]element.]property=value
            element, _, key = first.name.rpartition(".")
            parameters.insert(0, Parameter(key, first.text))
            if not element:
                return "more", parameters
            target = self.variables.substitute(Parameter("", element)).value
            return "assign", [Parameter("", f'"{target}"' if " " in target else target), *parameters]
        command = self._language.commands.find(first.value)
        if command is None and not _FOREIGN_COMMANDS.fullmatch(first.value):
            hint = self._language.commands.hint(first.value[:40])
            raise FeederError(f"{first.text[:40]!r} is not an OpenDSS command. {hint}")
        return "more" if command in ("m", "~") else command or first.value.lower(), parameters

    def execute(self, command: str, parameters: list[Parameter], origin: str) -> None:
        """Keep, rewrite or leave out one command."""
        self._origin = origin
        if command == "more":
            self._more(parameters)
        elif command in _EDITS:
            self._edit(command, parameters)
        elif command == "set":
            self._set(parameters)
        elif command in _SOLVES:
            self._solve(parameters)
        elif command in _CHANGES:
            self.draft.studying &= command != "allocateloads"  # It returns to snapshots.
            self._keep(lexer.join(command, parameters))
        elif command == "estimate":  # Allocates loads, then exports a report.
            self._keep("allocateloads")
        elif command == "?":
            self._query(parameters)
        elif command in _CLEARS:
            self._clear([])
            self.has_cleared = True
        elif command == "var":
            for parameter in parameters:
                if parameter.name.startswith("@"):
                    self.variables.define(parameter.name, parameter.value)
        elif command in ("buscoords", "latlongcoords"):
            self._read_positions(command, parameters)
        elif command == "setbusxy":
            given = {p.name[:1].lower() or key: p.value for key, p in zip("bxy", parameters, strict=False)}
            self.draft.positions |= parse_positions([",".join(given.get(key, "") for key in "bxy")])
        elif command == "rephase":
            raise FeederError(
                "Rephase works by writing a script. Run it in OpenDSS, and Redirect to that script."
            )
        elif command != "//":
            self.draft.omit(_STUDIES, command)

    def _keep(self, command: str) -> None:
        if "@result" in command.lower():
            raise FeederError("@result has no value here, since reports are left out. Write the value.")
        self.draft.add(Entry(command, self._origin))
        self._continuable = False

    def _clear(self, carried: list[Entry]) -> None:
        self._cleared = self.last_circuit()
        self.draft = PendingScript(self._frequency + carried)  # The default frequency outlives a Clear.
        self._compiled_at = 0
        self._kind = self._name = ""

    def _edit(self, command: str, parameters: list[Parameter]) -> None:
        if not parameters or not parameters[0].value:
            raise FeederError(f"{command.title()} needs an element, such as Line.L1.")
        target, *rest = parameters
        kind, dot, name = target.value.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._kind, kind)
        if kind == "circuit" and command == "new":
            self._new_circuit(target, rest)
            return
        if kind == "circuit":  # The one circuit is active already.
            return
        if kind not in self._classes:
            hint = self._language.classes.hint(kind) if kind else "Write it as Class.name."
            raise FeederError(f"{target.value[:60]!r} is not of a class that this OpenDSS engine has. {hint}")
        if command == "new" and self.draft.duplicates_allowed and kind in ("load", "pvsystem"):
            name = self._unused(kind, name)
        self._kind, self._name = kind, name
        if command == "new" and self._redefines(kind, name):
            self.draft.omit(
                "the 'New' of elements defined twice, whose second definition edits the first", name
            )
            command = "edit"
        self._apply(command, rest)
        self._continuable = command in ("new", "edit")
        if command == "batchedit" or name == "*":  # These end on the last element, whether it matched or not.
            self._name = self.draft.newest.get(kind, "")

    def _query(self, parameters: list[Parameter]) -> None:
        """Leave out ``? Class.name.property``, but for its choice of the element that ``~`` continues."""
        self.draft.omit(_STUDIES, "?")
        kind, _, name = "".join(p.value for p in parameters[:1]).rpartition(".")[0].partition(".")
        if f"{kind}.{name}".lower() in self.draft.defined:
            self._kind, self._name, self._continuable = kind.lower(), name, False

    def _unused(self, kind: str, name: str) -> str:
        """A name of its own for an element that shares one, since loads and agents are set by name."""
        names = (f"{name}_{number}" if number > 1 else name for number in itertools.count(1))
        return next(one for one in names if f"{kind}.{one}".lower() not in self.draft.defined)

    def _redefines(self, kind: str, name: str) -> bool:
        """Record an element, and tell whether it exists: a warning on Windows, an error in this engine."""
        element = f"{kind}.{name}".lower()
        if element in self.draft.defined and not self.draft.duplicates_allowed:
            return True
        self.draft.defined.add(element)
        self.draft.newest[kind] = name
        return False

    def _new_circuit(self, target: Parameter, parameters: list[Parameter]) -> None:
        start = self.draft.start
        if start is not None:
            self._clear(self.draft.entries[self._compiled_at :] if self._compiled_at > start else [])
        self.circuits += 1
        self.draft.start = len(self.draft.entries)
        self._kind, self._name = "vsource", "source"
        self._redefines("vsource", "source")
        self._keep(lexer.join(f"New {target.text}", map(self._elements.inline, parameters)))
        self._continuable = True

    def _more(self, parameters: list[Parameter]) -> None:
        if not self._name:
            raise FeederError("this line continues an element, but no New or Edit comes before it.")
        if parameters:
            self._apply("~" if self._continuable else "edit", parameters)
            self._continuable = True

    def _apply(self, command: str, parameters: list[Parameter]) -> None:
        """Keep a command on the active element."""
        kind, element = self._kind, f"{self._kind}.{self._name}"
        if kind == "monitor":
            self.draft.omit("elements that only record", kind)
            return
        if command == "~" or command in _PROPERTY_EDITS:
            parameters = self._elements.rewrite(kind, self._name, parameters)
        if re.search(r"[\s,=!]|//", element):
            element = f'"{element}"'
        elif command == "assign" and parameters and parameters[0].name:
            # Unlike Edit, this form makes the engine complain of an element that does not exist.
            element = f"{element}.{parameters.pop(0)}"
            command = ""
        head = {"": element, "~": "~", "assign": f"Edit {element}"}.get(
            command, f"{command.title()} {element}"
        )
        self._keep(lexer.join(head, parameters))

    def _solve(self, parameters: list[Parameter]) -> None:
        self._set(parameters)
        self.draft.solved = True
        if self.draft.studying:
            self.draft.omit(_STUDIES, "solve (harmonics, faults, dynamics and the like)")
        else:
            self._keep("Solve")

    def _set(self, parameters: list[Parameter]) -> None:
        for parameter in parameters:
            option, value = self._language.options.find(parameter.name), parameter.value.lower()
            if option is None and parameter.name and not _FOREIGN_OPTIONS.fullmatch(parameter.name):
                hint = self._language.options.hint(parameter.name)
                raise FeederError(f"{parameter.name!r} is not an option of Set or Solve. {hint}")
            if option == "mode":
                self.draft.studying = value.startswith(_STUDY_MODES)
                self._keep(f"Set mode={_MODES.get(value[:2]) or _MODES.get(value[:1], 'snapshot')}")
            elif option == "datapath":
                self._change_folder(parameter.value)
            elif option in ("type", "class"):
                self._kind, self._name = value, ""
            elif option in ("element", "object"):
                self._edit("select", [parameter])
            elif option in _OPTIONS:
                self._keep(f"Set {self._elements.inline(Parameter(option, parameter.text))}")
                if option == "defaultbasefrequency":
                    self._frequency = [Entry(f"Set {option}={parameter.text}", self._origin)]
                elif option == "allowduplicates":
                    self.draft.duplicates_allowed = value.startswith(("y", "t"))
            else:
                self.draft.omit("options for reports and studies", option or parameter.name or "stray words")

    def _read_positions(self, command: str, parameters: list[Parameter]) -> None:
        name = " ".join(parameter.value for parameter in parameters)
        try:
            positions = parse_positions(self._files.lines(self._find(name)))
        except FeederError:
            positions = {}
        if not positions:
            self.draft.omit("bus coordinates whose file is missing or unreadable", f"{name} ({self._origin})")
        (self.draft.positions if command == "buscoords" else self.draft.degrees).update(positions)
