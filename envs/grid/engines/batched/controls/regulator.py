"""A regulator's control. Times are in whole milliseconds, and voltages in volts at the control's relay."""

from typing import Any

import numpy as np

from feedergym.envs.arrays import Complexes, Ints
from feedergym.envs.compiled.kernels import subroutine

_TIMERS = 32
_FARTHEST = 100

REGULATOR = np.dtype(
    [
        # Where its measurements are among the probes: (first, count) of each kind.
        *((name, np.int64, 2) for name in ("volts", "amps", "terminal")),
        *((name, np.int64) for name in ("local_volts", "most_taps")),
        # Forward, and then in the reverse or cogeneration mode.
        *((name, np.float64, 2) for name in ("set_point", "band", "drop_z")),
        ("settling_taps", np.int8, _FARTHEST + 1),
        ("drop_rx", np.complex128, 2),
        *((name, np.float64) for name in ("limit", "pu_per_volt", "increment", "lowest", "highest")),
        *((name, np.float64) for name in ("delay_ms", "tap_delay_ms", "reverse_delay_ms", "reverse_w")),
        *((name, np.bool_) for name in ("highest_phase", "inverse_time", "opposed", "by_magnitudes")),
        *((name, np.bool_) for name in ("reversible", "cogeneration", "to_neutral")),
    ],
    align=True,
)
"""The settings. `terminal` has each conductor's voltage and then its current, and `opposed` says that the
tapped winding is not the regulated one."""

REGULATOR_STATE = np.dtype(
    [
        ("due_ms", np.float64, _TIMERS),
        ("reverse_due_ms", np.float64),
        ("wanted", np.float64),
        ("relay_error", np.float64),
        ("timers", np.int64),
        ("first_timer", np.int64),
        ("armed", np.bool_),
        ("reversed", np.bool_),
    ],
    align=True,
)
"""An idle timer is due at infinity, as are all after the first `timers`. `wanted` is the change of the tap
ratio that is still to be made.

As in OpenDSS, a return to the band stops only the timer of the first tap, `first_timer`. One between two taps
runs on, and moves a tap if another is wanted by then. So a regulator can have several.
"""


def settling_taps(increment: float) -> Ints:
    """70% of each number of taps, rounded down as in OpenDSS: in extended precision, where there is one."""
    real: Any = np.longdouble if np.finfo(np.longdouble).nmant == 63 else np.float64
    return (real("0.7") * (np.arange(_FARTHEST + 1) * increment).astype(real) / increment).astype(np.int64)


@subroutine
def look_regulator(
    control: Any, state: Any, tap: float, held: bool, probes: Complexes, now_ms: float
) -> None:
    """Compare the voltage with the band, and unless it is `held`, start or stop timers."""
    mode = int(state.reversed)
    volts, local_volts = _compensated(control, mode, probes)
    backwards = state.reversed and not control.cogeneration
    volts = volts / tap if backwards else volts
    error = control.set_point[mode] - volts
    state.relay_error = -2 * error / control.band[mode]
    if held or control.most_taps == 0:
        state.wanted = 0.0
        return
    if control.reversible:
        _watch_direction(control, state, probes, now_ms)
    if state.reversed and control.to_neutral:
        if not state.armed:
            state.wanted = np.rint((1.0 - tap) / control.increment) * control.increment
            if state.wanted:
                _start_timer(state, now_ms + control.tap_delay_ms)
                state.armed = True
        return

    if 0.0 < control.limit < local_volts:
        error = control.limit - local_volts
    elif abs(error) <= control.band[mode] / 2:
        if state.armed and state.first_timer >= 0:
            state.due_ms[state.first_timer] = np.inf
        state.first_timer = -1 if state.armed else state.first_timer
        state.wanted, state.armed = 0.0, False
        return
    wanted = np.rint(error * control.pu_per_volt / control.increment) * control.increment
    state.wanted = wanted = -wanted if control.opposed or backwards else wanted
    if not state.armed and (tap < control.highest if wanted > 0 else wanted < 0 and tap > control.lowest):
        delay_ms = control.delay_ms
        if control.inverse_time:
            delay_ms = np.rint(delay_ms / min(10.0, 2 * abs(control.set_point[0] - volts) / control.band[0]))
        state.first_timer, state.armed = _start_timer(state, now_ms + delay_ms), True


@subroutine
def act_regulator(control: Any, state: Any, tap: float, due_ms: float, settling: bool) -> float:
    """Take the actions that are due by then, and return the new tap ratio.

    While `settling`, a regulator goes 70% of the way at once. Otherwise it moves one tap at a time.
    """
    if state.reverse_due_ms <= due_ms:
        state.reverse_due_ms, state.reversed = np.inf, not state.reversed
    timer = 0
    while timer < state.timers:
        if state.due_ms[timer] > due_ms:
            timer += 1
            continue
        state.due_ms[timer] = np.inf
        state.first_timer = -1 if timer == state.first_timer else state.first_timer
        if state.wanted:
            distance = min(int(abs(state.wanted) / control.increment + 0.5), _FARTHEST)
            taps = control.settling_taps[distance] if settling else 1
            move = np.sign(state.wanted) * (min(max(taps, 1), control.most_taps) * control.increment)
            tap = min(max(tap + move, control.lowest), control.highest)
            state.wanted -= move
        if settling or abs(state.wanted) < 0.9 * control.increment:
            state.wanted, state.armed = 0.0, False
        else:
            timer = min(timer, _start_timer(state, due_ms + control.tap_delay_ms))  # It may be due at once.
    while state.timers and state.due_ms[state.timers - 1] == np.inf:
        state.timers -= 1
    return tap


@subroutine
def _start_timer(state: Any, due_ms: float) -> int:
    """Start the first idle timer. Only a regulator that hunts for minutes on end could use up the last."""
    timer = 0
    while timer < _TIMERS - 1 and state.due_ms[timer] < np.inf:
        timer += 1
    state.due_ms[timer], state.timers = due_ms, max(state.timers, timer + 1)
    return timer


@subroutine
def _watch_direction(control: Any, state: Any, probes: Complexes, now_ms: float) -> None:
    """Time how long the power has flowed against the regulator's direction."""
    first, conductors = control.terminal[0], control.terminal[1] // 2
    inflow_w = 0.0
    for probe in range(first, first + conductors):
        inflow_w += (probes[probe] * probes[probe + conductors].conjugate()).real
    against = (-inflow_w if state.reversed else inflow_w) > control.reverse_w
    state.reverse_due_ms = min(state.reverse_due_ms, now_ms + control.reverse_delay_ms) if against else np.inf


@subroutine
def _compensated(control: Any, mode: int, probes: Complexes) -> tuple[float, float]:
    """The voltage after line-drop compensation, and the one at the regulator itself."""
    first, phase = control.volts[0], 0
    for other in range(1, control.volts[1]):
        gap = abs(probes[first + other]) - abs(probes[first + phase])
        phase = other if (gap > 0 if control.highest_phase else gap < 0) else phase
    volts = probes[first + phase]
    local_volts = abs(probes[control.local_volts] if control.local_volts >= 0 else volts)
    if not control.amps[1]:
        return abs(volts), local_volts
    amps = probes[control.amps[0] + phase]
    if control.by_magnitudes:
        return abs(abs(volts) - abs(amps) * control.drop_z[mode]), local_volts
    return abs(volts + control.drop_rx[mode] * amps), local_volts
