"""A capacitor bank's control. Times are in whole milliseconds."""

from typing import Any

import numpy as np

from feedergym.envs.arrays import Complexes
from feedergym.envs.compiled.kernels import subroutine

CURRENT, VOLTAGE, KVAR, TIME, POWER_FACTOR = range(5)
MEAN, HIGHEST, LOWEST = range(3)
_HOUR_MS = 3.6e6

CAPACITOR = np.dtype(
    [
        # Where its measurements are among the probes: (first, count, which of the phases counts).
        *((name, np.int64, 3) for name in ("volts", "amps")),
        ("terminal", np.int64, 2),
        *((name, np.int64) for name in ("kind", "steps")),
        *((name, np.float64) for name in ("on", "off", "least_volts", "most_volts")),
        *((name, np.float64) for name in ("first_kvar", "further_kvar", "on_ms", "off_ms", "dead_ms")),
    ],
    align=True,
)
"""The settings. A power factor runs from 0 to 1 lagging and on to 2 leading, and closes the first step or a
further one only above so many kvar. Without a voltage override, its limits are infinite."""

CAPACITOR_STATE = np.dtype([(name, np.float64) for name in ("due_ms", "opened_ms", "wanted")], align=True)
"""An idle timer is due at infinity. `wanted` is 1 to close a step, -1 to open one, or 0."""


@subroutine
def look_capacitor(control: Any, state: Any, in_service: float, probes: Complexes, now_ms: float) -> None:
    """Compare the measurement with the thresholds, and start or stop the timer."""
    volts = _magnitude(control.volts, probes)
    on, off = _calls(control, in_service > 0, volts, probes, now_ms)
    if volts > control.most_volts if in_service else volts < control.least_volts:
        on, off = not in_service, in_service > 0
    if in_service and off:
        state.wanted = -1.0
    elif in_service < control.steps and on:
        state.wanted = 1.0
    else:
        # As in OpenDSS, a bank that is partly in service keeps to its last wish, unless it follows voltage.
        if control.kind == VOLTAGE or not 0 < in_service < control.steps:
            state.wanted, state.due_ms = 0.0, np.inf
        return
    if state.due_ms == np.inf:
        ready_ms = max(now_ms, state.opened_ms + control.dead_ms)
        state.due_ms = ready_ms + control.on_ms if state.wanted > 0 else now_ms + control.off_ms


@subroutine
def act_capacitor(control: Any, state: Any, in_service: float, due_ms: float, now_ms: float) -> float:
    """Switch if that is due by then, and return the steps in service."""
    if state.due_ms > due_ms:
        return in_service
    state.due_ms = np.inf
    if control.steps == 1 and in_service and state.wanted < 0:  # Only a bank of one step has a dead time.
        state.opened_ms = now_ms
    return min(max(in_service + state.wanted, 0.0), float(control.steps))


@subroutine
def _calls(control: Any, closed: bool, volts: float, probes: Complexes, now_ms: float) -> tuple[bool, bool]:
    """Whether the measurement calls for a step more, and for a step less."""
    on, off = control.on, control.off
    if control.kind == VOLTAGE:
        return volts < on, volts > off
    if control.kind == TIME:
        # Rounded as in OpenDSS, whose days run from just after 0:00 to 24:00.
        whole = now_ms // _HOUR_MS
        hour = ((whole - 1) % 24 + 1 if whole else 0.0) + now_ms % _HOUR_MS / 1e3 / 3600
        hour = hour - 24 if hour > 24 else hour
        if on < off:
            return on <= hour < off, not on <= hour < off
        return on <= hour < 24, off <= hour < on
    first, conductors = control.terminal[0], control.terminal[1] // 2
    kva = 0j
    for probe in range(first, first + conductors):
        kva += probes[probe] * probes[probe + conductors].conjugate() * 1e-3
    if control.kind == POWER_FACTOR:
        factor = abs(kva.real) / abs(kva) if kva else 1.0
        factor = 2 - factor if kva.imag < 0 else factor
        return factor < on and kva.imag > (
            control.further_kvar if closed else control.first_kvar
        ), factor > off
    measured = kva.imag if control.kind == KVAR else _magnitude(control.amps, probes)
    return measured > on, measured < off


@subroutine
def _magnitude(phases: Any, probes: Complexes) -> float:
    """The mean, highest or lowest magnitude of some probes; NaN of none."""
    total, highest, lowest = 0.0, 0.0, np.inf
    for probe in range(phases[0], phases[0] + phases[1]):
        magnitude = abs(probes[probe])
        total, highest, lowest = total + magnitude, max(highest, magnitude), min(lowest, magnitude)
    return highest if phases[2] == HIGHEST else lowest if phases[2] == LOWEST else total / phases[1]
