"""Isolated OpenDSS engines, cleared and reused because a dropped one keeps its memory."""

import os
import re
import threading
from typing import Any

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.opendss.switches import isolated_engine, our_switches
from feedergym.envs.grid.opendss.thread_workaround import pin_environment
from feedergym.envs.grid.script import Script

Context = Any

_CONTROLS_UNSETTLED = 485  # OpenDSS's number for "Max Control Iterations Exceeded".
_SHOWN_CHARACTERS = 160
_DEFINITION = re.compile(r"""new\s+(?:object\s*=\s*)?["'(\[{]?([^\s,"')\]}]+)""")
_LARGE_COMMANDS = 5_000
# What outlives ClearAll, bar SeasonSignal, which is idle without SeasonRating. Most need a circuit to be set.
_LASTING_OPTIONS = (
    "Set DefaultBaseFrequency=60 SeasonRating=no EventLogDefault=no ShowExport=no ShowReports=yes "
    "DaisySize=1 ConcatenateReports=no"
)

_idle: list[Context] = []
_lock = threading.RLock()  # Making an engine touches tables that all engines share.

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def acquire() -> Context:
    """An empty OpenDSS engine that nobody else uses. Hand it back with `release`."""
    with _lock:
        if _idle:
            return _idle.pop()
        pin_environment()
        return isolated_engine()


def release(dss: Context) -> None:
    """Clear an engine and keep it for the next `acquire`."""
    _reset(dss)
    dss.Settings.IterateDisabled(False)
    with _lock:
        if not any(dss is idle for idle in _idle):
            _idle.append(dss)


def run(dss: Context, script: Script) -> None:
    """Build the script's circuit in an engine, in place of whatever it held.

    Raises:
        FeederError: With OpenDSS's complaint, and the file and line of the command that caused it.
    """
    with our_switches:
        _reset(dss)
        _execute(dss, script)


def _execute(dss: Context, script: Script) -> None:
    from opendssdirect import DSSException

    execute = dss.Text.Command
    unchecked_from = _unchecked_from(script.commands)
    for index, command in enumerate(script.commands):
        try:
            if index == unchecked_from:
                execute("Set AllowDuplicates=yes")
            execute(command)
        except DSSException as error:
            # The caller's own solve goes on from where a script's solve left the controls, and judges them.
            if error.args[0] != _CONTROLS_UNSETTLED:
                raise FeederError(_explain(script, index, str(error.args[1]))) from None
    if unchecked_from is not None:
        execute("Set AllowDuplicates=no")


def _unchecked_from(commands: tuple[str, ...]) -> int | None:
    """The index after ``New Circuit``, if from there the engine may skip its search for duplicate names.

    That search takes time quadratic in the number of elements, so a large script is searched here instead.
    """
    if len(commands) < _LARGE_COMMANDS:
        return None
    start, seen = None, {"vsource.source"}
    for index, command in enumerate(map(str.lower, commands)):
        if match := _DEFINITION.match(command):
            if match[1] in seen:
                return None
            seen.add(match[1])
            if match[1].startswith("circuit."):
                start = index + 1
        elif "allowd" in command:
            return None
    return start


def _reset(dss: Context) -> None:
    dss.Basic.ClearAll()
    dss.Text.Commands(["New Circuit.reset", _LASTING_OPTIONS])
    dss.Basic.ClearAll()


def _explain(script: Script, index: int, complaint: str) -> str:
    place = script.origins[index] if index < len(script.origins) else f"{script.name}, command {index + 1}"
    complaint = complaint.rpartition("Error Description:")[2].partition("Probable Cause:")[0]
    command, reason = _shorten(script.commands[index], 1), _shorten(complaint, 3).rstrip(".")
    return f"{place}: OpenDSS rejects `{command}`: {reason}."


def _shorten(text: str, lines: int) -> str:
    text, limit = " ".join(text.split()), lines * _SHOWN_CHARACTERS
    return text if len(text) <= limit else text[:limit] + " ..."
