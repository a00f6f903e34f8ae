"""Isolated OpenDSS engines, cleared and reused because a dropped one keeps its memory."""

from typing import Any

from feedergym.envs.grid.script import Script

Context = Any

_idle: list[Context] = []


def acquire() -> Context:
    """An empty OpenDSS engine that nobody else uses. Hand it back with `release`."""
    try:
        return _idle.pop()
    except IndexError:
        import opendssdirect

        opendssdirect.Basic.AllowChangeDir(False)
        dss = opendssdirect.NewContext()
        dss.Basic.AllowEditor(False)
        dss.Basic.AllowForms(False)
        return dss


def release(dss: Context) -> None:
    """Clear an engine and keep it for the next `acquire`."""
    dss.Basic.ClearAll()
    _idle.append(dss)


def run(dss: Context, script: Script) -> None:
    """Build the script's circuit in an engine."""
    dss.Text.Commands(["Clear", "Set DefaultBaseFrequency=60", *script.commands])
