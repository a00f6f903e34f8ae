"""Has OpenDSS run a script once, and rewrites it so that any engine reaches the same end quickly.

A time series, or a solve at the very end, is replaced by commands that put whatever it moved where it left
it. Other solves stay, since later commands may depend on them in ways that only OpenDSS knows.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from feedergym.envs.grid.extraction.elements import enabled
from feedergym.envs.grid.extraction.ending import held_voltages_v
from feedergym.envs.grid.extraction.positions import (
    PROTECTION,
    Positions,
    moved,
    switches_and_outputs,
    taps_and_capacitors,
)
from feedergym.envs.grid.extraction.settling import ADMITTANCE, CONTROL_LIMIT_ERROR, CONTROLS_OFF
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import Script, quoted

MAX_NODE_STEPS = 3_000_000
"""Nodes times steps, over all of a script's time series: a few seconds of solving."""

_LEAST_NODES = 50  # A step of a smaller circuit takes no less time.
_LEAST_STEPS = 24
_SNAPSHOT, _DIRECT = 0, 7
_METER = re.compile(r"""(?:\w+\s+)?"?energymeter\.""", re.I)
_USES_METERS = re.compile(r"allocateloads|reduce|remove|reconductor", re.I)


class Rehearsed(NamedTuple):
    """A quick script, and what OpenDSS ended with.

    Attributes:
        voltages_v: The `held_voltages_v` at the end. Empty if no solve is replaced and no load restated.
        unkept: The taps and capacitors at the end, if the quick script is not meant to put them there.
    """

    script: Script
    voltages_v: dict[str, float]
    unkept: Positions


def rehearse(dss: Context, script: Script, at_own_load: bool) -> Rehearsed:
    """Leave the engine with the circuit that the script ends with, and find a quick script that builds it.

    A fault that the script applies to its solved circuit and never clears is a study, and is left out.

    Args:
        at_own_load: Whether the feeder will be settled at the script's load. If not, the taps and capacitors
            of its closing solve are for another load, and are not taken.
    """
    script, metered = _without_idle_meters(script)
    while True:
        rehearsal = _Rehearsal(dss, script, metered)
        quick = rehearsal.run(at_own_load)
        if not rehearsal.faults:
            break
        script = _without_faults(script, rehearsal.faults)
    restated = dss.Basic.NumCircuits() and (dss.Solution.LoadModel() == ADMITTANCE or dss.Solution.Year())
    if not (rehearsal.ahead or restated):
        return Rehearsed(quick, {}, {})
    unkept = {} if rehearsal.taps_kept else taps_and_capacitors(dss, disabled_too=True)
    voltages_v = held_voltages_v(dss)
    context.run(dss, quick)
    return Rehearsed(quick, voltages_v, unkept)


class _Rehearsal:
    """One run of a script.

    Attributes:
        faults: Each fault that is on, with the index of the command that applied it to the solved circuit.
        ahead: Whether the engine has run a solve that the quick script has not.
        taps_kept: Whether the quick script has the taps and capacitors of every such solve.
    """

    def __init__(self, dss: Context, script: Script, metered: bool) -> None:
        self._dss, self._script, self._metered = dss, script, metered
        self.faults: dict[str, int] = {}
        self.ahead, self.taps_kept = False, True
        self._notes: list[str] = []
        self._node_steps = MAX_NODE_STEPS
        self._start = _first_to_watch(script.commands)
        self._commands = list(script.commands[: self._start])
        self._origins = list(script.origins[: self._start])

    def run(self, at_own_load: bool) -> Script:
        dss, commands = self._dss, self._script.commands
        context.run(dss, self._quick())
        closing = len(commands)
        while closing and commands[closing - 1].lower() == "solve":
            closing -= 1
        faults = self._faults_on()
        for index in range(self._start, len(commands)):
            origin = self._script.origin(index)
            if commands[index].lower() != "solve":
                self._execute(commands[index], origin)
            elif index < closing:
                self._solve_midway(origin)
            else:
                self._replace_solve(self._solve, at_own_load, origin)
            if commands[index + 1 : index + 2] and commands[index + 1].startswith("~"):
                continue  # Looking at faults would change the element that it continues.
            before, faults = faults, self._faults_on()
            self.faults = {
                name: self.faults.get(name, index) for name in faults - (before - set(self.faults))
            }
        if dss.Basic.NumCircuits():
            self._finish_switching(at_own_load)
        return self._quick()

    def _quick(self) -> Script:
        notes = (*self._script.notes, *dict.fromkeys(self._notes))
        return replace(
            self._script, commands=tuple(self._commands), origins=tuple(self._origins), notes=notes
        )

    def _keep(self, command: str, origin: str) -> None:
        self._origins += map(self._script.origin, range(len(self._origins), len(self._commands)))
        self._commands.append(command)
        self._origins.append(origin)

    def _execute(self, command: str, origin: str) -> None:
        self._keep(command, origin)
        try:
            self._dss.Text.Command(command)
        except self._dss.DSSException as error:
            if error.args[0] != CONTROL_LIMIT_ERROR:
                context.run(self._dss, self._quick())  # Fails likewise, and explains it with file and line.
                raise

    def _faults_on(self) -> set[str]:
        return set(enabled(self._dss, "fault")) if self._dss.Basic.NumCircuits() else set()

    def _solve_midway(self, origin: str) -> None:
        dss = self._dss
        series = dss.Basic.NumCircuits() and int(dss.Solution.Mode()) not in (_SNAPSHOT, _DIRECT)
        # A meter may allocate loads from the admittances that a series leaves, so a short one stays.
        if series and not (self._metered and dss.Solution.Number() <= _LEAST_STEPS):
            self._replace_solve(self._solve, True, origin)
        elif self._metered or not dss.Basic.NumCircuits() or self._positions(taps=True):
            self._execute("Solve", origin)
            return
        self._execute("MakeBusList", origin)  # The rest of what a solve does for later commands.

    def _finish_switching(self, at_own_load: bool) -> None:
        """Let controls do what they have been told or have queued, as in OpenDSS's next snapshot."""
        solution = self._dss.Solution
        taps = at_own_load and int(solution.Mode()) == _SNAPSHOT
        waiting = any(enabled(self._dss, "swtcontrol")) or (taps and self._dss.CtrlQueue.QueueSize())
        if waiting and int(solution.ControlMode()) != CONTROLS_OFF:
            self.ahead = True
            _stop_protection(self._dss)
            self._dss.Text.Commands(["Set ControlMode=Static", "BuildY"])
            self._replace_solve(lambda _: solution.SolveSnap(), taps, self._script.name)

    def _replace_solve(self, solve: Callable[[str], None], taps: bool, origin: str) -> None:
        """Run a solve, if it can move anything, and keep what it moved."""
        dss = self._dss
        queued = bool(dss.Basic.NumCircuits() and dss.CtrlQueue.QueueSize())
        if not (before := self._positions(taps, queued)):
            return
        self.ahead, self.taps_kept = True, self.taps_kept and taps
        try:
            solve(origin)
        except dss.DSSException as error:
            if error.args[0] != CONTROL_LIMIT_ERROR:
                cause = " ".join(str(error.args[-1]).split()).rstrip(".")
                self._notes.append(f"The solve at {origin} stops early in OpenDSS: {cause}.")
        for command in moved(before, self._positions(taps, queued)):
            self._keep(command, origin)

    def _positions(self, taps: bool, queued: bool = False) -> Positions:
        """What a solve can move. A control that has `queued` an action takes it even once it is disabled."""
        dss = self._dss
        if not dss.Basic.NumCircuits():
            return {}
        return (taps_and_capacitors(dss, queued) if taps else {}) | switches_and_outputs(dss)

    def _solve(self, origin: str) -> None:
        """Solve as the script does, but only the end of a time series that would take too long."""
        dss, solution = self._dss, self._dss.Solution
        steps = allowed = solution.Number()
        if int(solution.Mode()) not in (_SNAPSHOT, _DIRECT):
            dss.Text.Command("MakeBusList")
            nodes = max(dss.Circuit.NumNodes(), _LEAST_NODES)
            allowed = min(steps, max(self._node_steps // nodes, _LEAST_STEPS))
            self._node_steps -= allowed * nodes
            if any(control.IsReversible() for control in dss.RegControls):
                self._notes.append(
                    "Reversible regulators keep the taps that the script's time series leave, but start out "
                    "facing forward: OpenDSS has no command that sets their direction."
                )
        if allowed < steps:
            solution.DblHour(solution.DblHour() + (steps - allowed) * solution.StepSize() / 3600)
            self._notes.append(
                f"Left out all but the last {allowed:,} of the {steps:,} steps of the solve at {origin}, to "
                "save time. Taps, capacitors and storage may end otherwise than in OpenDSS."
            )
        solution.Number(allowed)
        try:
            dss.Text.Command("Solve")
        finally:
            solution.Number(steps)


def _stop_protection(dss: Context) -> None:
    """Disable protective devices, and withdraw the trips that they have queued."""
    names = {name.lower() for kind in PROTECTION for name in enabled(dss, kind)}
    for action in dss.CtrlQueue.Queue():
        handle, device = action.partition(",")[0], action.rpartition(",")[2]
        if handle.isdigit() and device.strip().lower() in names:
            dss.CtrlQueue.Delete(int(handle))
    dss.Text.Commands([f"Disable {kind}.*" for kind in PROTECTION])


def _first_to_watch(commands: tuple[str, ...]) -> int:
    """The index of the first command that solves the circuit, if only to find its voltage bases."""
    solves = (index for index, each in enumerate(commands) if each[:5].lower() in ("solve", "calcv"))
    return next(solves, len(commands))


def _without_idle_meters(script: Script) -> tuple[Script, bool]:
    """The script without its energy meters if they only record, and whether they do more than that."""
    meters: set[int] = set()
    for index, command in enumerate(script.commands):
        if _METER.match(command) or (command[:1] == "~" and index - 1 in meters):
            meters.add(index)
    if not meters:
        return script, False
    if any(map(_USES_METERS.match, script.commands)) or any("action=" in script.commands[i] for i in meters):
        return script, True
    kept = [index for index in range(len(script.commands)) if index not in meters]
    return replace(
        script,
        commands=tuple(script.commands[index] for index in kept),
        origins=tuple(map(script.origin, kept)),
        notes=(*script.notes, "Left out the energy meters, which only record."),
    ), False


def _without_faults(script: Script, faults: dict[str, int]) -> Script:
    """The script with each of these faults disabled again after the command at its index."""
    commands, origins = list(script.commands), list(map(script.origin, range(len(script.commands))))
    notes = []
    for name, index in sorted(faults.items(), key=lambda fault: (-fault[1], fault[0])):
        notes.append(f"Left out Fault.{name}, which {script.origin(index)} applies and nothing clears.")
        commands.insert(index + 1, f"Disable {quoted(f'Fault.{name}')}")
        origins.insert(index + 1, origins[index])
    return replace(
        script, commands=tuple(commands), origins=tuple(origins), notes=(*script.notes, *notes[::-1])
    )
