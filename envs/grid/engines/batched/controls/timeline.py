"""All controls of each episode, run against its clock from one power flow to the next.

A step's inputs hold from its start to just before its end. Each action that falls due in that time is taken
at its own instant. If it moves a device, the episode needs a new power flow before the controls look again.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.grid.engines.batched.controls.capacitor import (
    CAPACITOR_STATE,
    act_capacitor,
    look_capacitor,
)
from feedergym.envs.grid.engines.batched.controls.regulator import (
    REGULATOR_STATE,
    act_regulator,
    look_regulator,
)
from feedergym.envs.grid.engines.switchgear import MAX_ROUNDS


class Controls(NamedTuple):
    """The settings of a circuit's controls, in the order of its `Switchgear`.

    Attributes:
        origin, increment: (devices,) Those of the `Switchgear`.
    """

    regulators: NDArray[Any]
    capacitors: NDArray[Any]
    origin: Floats
    increment: Floats


class Timeline(NamedTuple):
    """The controls of a batch. Each array has a row for each episode.

    Attributes:
        settings: (batch, devices) Where the devices stand.
        manual: Which of them are commanded.
        probes: (batch + 1, probes) What the controls measure.
        now_ms, end_ms: The clock, and when the step ends. While the controls settle, it ends now.
        rounds: Of actions at this instant.
        operations: (batch, devices) Steps moved since the step began.
    """

    regulators: NDArray[Any]
    capacitors: NDArray[Any]
    settings: Floats
    manual: Mask
    probes: Complexes
    now_ms: Floats
    end_ms: Floats
    settling: Mask
    rounds: Ints
    operations: Ints

    @classmethod
    def of(cls, controls: Controls, probes: int, batch: int) -> "Timeline":
        """Room for a batch."""
        return cls(
            np.zeros((batch, len(controls.regulators)), REGULATOR_STATE),
            np.zeros((batch, len(controls.capacitors)), CAPACITOR_STATE),
            np.zeros((batch, len(controls.origin))),
            np.zeros((batch, len(controls.origin)), bool),
            np.zeros((batch + 1, probes), complex),
            now_ms=np.zeros(batch),
            end_ms=np.zeros(batch),
            settling=np.zeros(batch, bool),
            rounds=np.zeros(batch, np.int64),
            operations=np.zeros((batch, len(controls.origin)), np.int64),
        )

    def stop_timers(self, devices: Mask, reversals: bool) -> None:
        """Stop what the controls of these (batch, devices) are timing, or all but changes of direction."""
        regulators, banks = np.split(devices, [self.regulators.shape[1]], axis=1)
        idle = {"due_ms": np.inf, "wanted": 0}
        for name, value in (idle | {"first_timer": -1, "armed": False}).items():
            self.regulators[name][regulators] = value
        for name, value in idle.items():
            self.capacitors[name][banks] = value
        if reversals:
            self.regulators["reverse_due_ms"][regulators] = np.inf


@kernel
def run_controls(controls: Controls, timeline: Timeline, pending: Mask) -> int:
    """Run the `pending` episodes until a device moves, or else the step ends and they are no longer pending.

    Returns:
        How many are still pending.
    """
    regulators, unfinished = len(controls.regulators), 0
    for e in range(len(pending)):
        settings, probes, settling = timeline.settings[e], timeline.probes[e], timeline.settling[e]
        moved = False
        while pending[e] and not moved:
            now_ms, due_ms = timeline.now_ms[e], np.inf
            for device in range(len(settings)):
                if device < regulators:
                    state = timeline.regulators[e, device]
                    held = timeline.manual[e, device]
                    look_regulator(controls.regulators[device], state, settings[device], held, probes, now_ms)
                    due_ms = min(due_ms, state.reverse_due_ms)
                    for timer in range(state.timers):
                        due_ms = min(due_ms, state.due_ms[timer])
                elif not timeline.manual[e, device]:
                    bank = timeline.capacitors[e, device - regulators]
                    look_capacitor(
                        controls.capacitors[device - regulators], bank, settings[device], probes, now_ms
                    )
                    due_ms = min(due_ms, bank.due_ms)

            if not settling:  # Otherwise the clock stands still, and the nearest actions are taken at once.
                due_ms = max(due_ms, now_ms)
            timeline.rounds[e] = timeline.rounds[e] + 1 if settling or due_ms == now_ms else 0
            if due_ms >= (np.inf if settling else timeline.end_ms[e]) or timeline.rounds[e] > MAX_ROUNDS:
                pending[e] = False
                break
            timeline.now_ms[e] = now_ms = now_ms if settling else due_ms

            for device in range(len(settings)):
                before = settings[device]
                if device < regulators:
                    state = timeline.regulators[e, device]
                    after = act_regulator(controls.regulators[device], state, before, due_ms, settling)
                else:
                    bank = timeline.capacitors[e, device - regulators]
                    after = act_capacitor(
                        controls.capacitors[device - regulators], bank, before, due_ms, now_ms
                    )
                if after != before:
                    origin, increment = controls.origin[device], controls.increment[device]
                    steps = np.rint((after - origin) / increment) - np.rint((before - origin) / increment)
                    timeline.operations[e, device] += int(abs(steps))
                    settings[device], moved = after, True
        unfinished += moved
    return unfinished
