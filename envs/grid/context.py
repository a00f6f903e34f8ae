"""Isolated OpenDSS engines, cleared and reused because a dropped one keeps its memory."""

import os
import threading
from typing import Any

from feedergym.envs.grid.errors import FeederError
from feedergym.envs.grid.script import Script

Context = Any

_CONTROLS_UNSETTLED = 485  # OpenDSS's number for "Max Control Iterations Exceeded".
_SHOWN_CHARACTERS = 160

_idle: list[Context] = []
_lock = threading.RLock()  # Making an engine touches tables that all engines share.

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def acquire() -> Context:
    """An empty OpenDSS engine that nobody else uses. Hand it back with `release`."""
    with _lock:
        if _idle:
            return _idle.pop()
        import opendssdirect

        opendssdirect.Basic.AllowChangeDir(False)
        dss = opendssdirect.NewContext()
        dss.Basic.AllowEditor(False)
        dss.Basic.AllowForms(False)
        dss.Basic.AllowDOScmd(False)
        return dss


def release(dss: Context) -> None:
    """Clear an engine and keep it for the next `acquire`."""
    if any(dss is idle for idle in tuple(_idle)):
        return
    _reset(dss)
    with _lock:
        _idle.append(dss)


def run(dss: Context, script: Script) -> None:
    """Build the script's circuit in an engine, in place of whatever it held.

    Raises:
        FeederError: With OpenDSS's complaint, and the file and line of the command that caused it.
    """
    from opendssdirect import DSSException

    _reset(dss)
    execute = dss.Text.Command
    for index, command in enumerate(script.commands):
        try:
            execute(command)
        except DSSException as error:
            # The caller's own solve goes on from where a script's solve left the controls, and judges them.
            if error.args[0] != _CONTROLS_UNSETTLED:
                raise FeederError(_explain(script, index, str(error.args[1]))) from None


def _reset(dss: Context) -> None:
    dss.Basic.ClearAll()
    dss.Text.Command("Set DefaultBaseFrequency=60")


def _explain(script: Script, index: int, complaint: str) -> str:
    place = script.origins[index] if index < len(script.origins) else f"{script.name}, command {index + 1}"
    command, reason = _shorten(script.commands[index], 1), _shorten(complaint, 3).rstrip(".")
    return f"{place}: OpenDSS rejects `{command}`: {reason}."


def _shorten(text: str, lines: int) -> str:
    text, limit = " ".join(text.split()), lines * _SHOWN_CHARACTERS
    return text if len(text) <= limit else text[:limit] + " ..."
