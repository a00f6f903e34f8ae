"""Checks a circuit's frequency, since OpenDSS gives no voltage to a source at any other."""

import math
from dataclasses import replace

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.extraction.elements import enabled
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import Script


def at_source_frequency(dss: Context, script: Script) -> Script:
    """Bring a built circuit, and its script, back to the base frequency if a harmonic study has left it.

    Raises:
        FeederError: If no source has the frequency at which the circuit is solved.
    """
    sources = {name: float(dss.Properties.Value("frequency")) for name in enabled(dss, "vsource")}
    dss.Text.Command("Get BaseFrequency")
    base_hz, solved_hz = float(dss.Text.Result()), dss.Solution.Frequency()

    def silent_at(hz: float) -> list[str]:
        return [name for name, own_hz in sources.items() if not math.isclose(own_hz, hz)]

    notes = []
    if len(silent_at(base_hz)) < len(silent_at(solved_hz)):
        notes.append(
            f"Left out the change of frequency to {solved_hz:g} Hz: the sources run at {base_hz:g} Hz."
        )
        script, solved_hz = script.extended(f"Set Frequency={base_hz!r}"), base_hz
        dss.Text.Command(script.commands[-1])
    if silent := silent_at(solved_hz):
        hz = sources[silent[0]]
        mismatch = (
            f"Vsource.{silent[0]} gives no voltage: its frequency is {hz:g} Hz, and the circuit is solved at "
            f"{solved_hz:g} Hz."
        )
        if len(silent) == len(sources):
            raise FeederError(
                f"In feeder '{script.name}', {mismatch} For a {hz:g} Hz system, put "
                f"`Set DefaultBaseFrequency={hz:g}` before `New Circuit`, and set no other frequency."
            )
        notes.append(mismatch)
    return replace(script, notes=(*script.notes, *notes))
