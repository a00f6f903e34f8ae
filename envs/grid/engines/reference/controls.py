"""OpenDSS's own regulator and capacitor controls, run against a clock."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.grid.engines.reference.power_flow import PowerFlow
from feedergym.envs.grid.engines.switchgear import MAX_ROUNDS, read_settings, read_switchgear, thresholds
from feedergym.envs.grid.script import quoted

_STATIC, _TIME = 0, 2
_TAP, _REVERSE_OR_OPEN = 0, 1  # Codes of queued actions.
_BY_VOLTAGE = 1
_NEVER = 1e30
_PRINTED_S = 1e-5  # How finely OpenDSS prints the times in its queue.
_LEAD_S = 1e-10


class ControlState(NamedTuple):
    """All that the controls remember while none is timing a delay. Each array is (devices,).

    Attributes:
        reversed: Whether a regulator is in its reverse or cogeneration mode.
        opened_s: When a bank was last opened, from which its dead time runs.
        manual: Whether the device is commanded, and its control held.
    """

    settings: Floats
    reversed: Mask
    opened_s: Floats
    manual: Mask


class _Action(NamedTuple):
    """An entry of OpenDSS's queue. It does not say whether `control` is a regulator's or a capacitor's."""

    handle: int
    due_s: float
    code: int
    control: str


class LiveControls:
    """Moves taps and capacitors between power flows.

    A step's inputs hold from its start to just before its end. Each action that falls due in that time is
    taken at its own instant, and followed by a power flow and a fresh look by every control.

    OpenDSS shows neither a regulator's direction nor when a bank was opened. Both are followed here from its
    queue of actions, and put back by way of the settings that decide them.

    Attributes:
        state: The present one. Its arrays are replaced, never changed.
        operations: (devices,) Counts the steps moved, until the caller clears it.
    """

    def __init__(self, flow: PowerFlow) -> None:
        self._flow = flow
        self._dss = dss = flow.dss
        self.switchgear = gear = read_switchgear(dss)
        self._regulators = [control.Name().lower() for control in dss.RegControls]
        self._most_taps = [control.MaxTapChange() for control in dss.RegControls]
        self._banks = {
            control.Name().lower(): (
                gear.elements.index(f"Capacitor.{control.Capacitor().lower()}"),
                (control.Mode(), *thresholds(dss, control.Name())),
            )
            for control in dss.CapControls
        }
        self._reversible = {
            name: (device, self._ask(f"RegControl.{name}", "revthreshold"))
            for device, name in enumerate(self._regulators)
            if any(self._ask(f"RegControl.{name}", mode)[0] in "YT" for mode in ("reversible", "cogen"))
        }
        self._lead_s, self.operations = 0.0, np.zeros(len(gear), np.int64)
        nothing = np.zeros(len(gear), bool)
        self.state = ControlState(gear.settled, nothing, np.full(len(gear), -_NEVER), nothing)

    @property
    def waiting(self) -> bool:
        """Whether any control is timing a delay."""
        return bool(self._dss.CtrlQueue.QueueSize())

    def restore(self, state: ControlState) -> None:
        """Stop every timer, and put the controls in this state."""
        self._disarm()
        self._lead_s = 0.0
        if (state.reversed != self.state.reversed).any():
            self._turn(state.reversed)
        self._hold(state.manual)
        self._set_opened(state.opened_s, np.ones_like(state.manual))
        self._dss.Solution.ControlMode(_TIME)
        self._place(state.settings)

    def command(self, settings: Floats, now_s: float) -> None:
        """Move devices at once and hold their controls, or with NaN release them."""
        before, manual = self.state, ~np.isnan(settings)
        settings = np.where(manual, settings, before.settings)
        if (manual == before.manual).all() and (settings == before.settings).all():
            return
        self._hold(manual)
        opened = (settings == 0) & (before.settings > 0)
        self._set_opened(np.where(opened, now_s, before.opened_s), opened)
        self._place(settings)
        self._count_from(before.settings)

    def settle(self, now_s: float) -> bool:
        """Solve, and let the controls act without delay until they are content. False if a flow fails."""
        self._set_clock(now_s)
        self._dss.Solution.ControlMode(_STATIC)
        converged = self._solve_and_sample()
        for _ in range(MAX_ROUNDS):
            if not (converged and self.waiting):
                break
            self._act(now_s)
            converged = self._solve_and_sample()
        self._dss.Solution.ControlMode(_TIME)
        return converged

    def advance(self, start_s: float, end_s: float) -> bool:
        """Run from one time to another. False if a flow fails."""
        now_s, rounds = round(start_s, 3), 0
        self._set_clock(now_s)
        while self._solve_and_sample():
            # OpenDSS prints its queue's times rounded, so instants are told apart to the millisecond.
            queue = self._queue()
            next_s = max(round(min((action.due_s for action in queue), default=end_s), 3), now_s)
            rounds = rounds + 1 if next_s == now_s else 0
            if next_s >= round(end_s, 3) or rounds > MAX_ROUNDS:
                return True
            now_s = next_s
            self._take({action for action in queue if round(action.due_s, 3) <= now_s}, now_s)
        return False

    def _solve_and_sample(self) -> bool:
        if not self._flow.solve():
            return False
        self._flow.publish()
        self._dss.Solution.SampleControlDevices()
        return True

    def _take(self, due: set[_Action], now_s: float) -> None:
        """Take the actions of this instant, with the clock just past them.

        An action queues the next tap from that clock, whose lead must thus grow, but by next to nothing.
        """
        self._lead_s += _LEAD_S
        latest_s = max(action.due_s for action in due)
        for clock_s in now_s if latest_s < now_s + _PRINTED_S else latest_s, latest_s + 2 * _PRINTED_S:
            self._set_clock(clock_s + self._lead_s)
            self._act(now_s)
            if due.isdisjoint(self._queue()):
                break
        self._lead_s *= self.waiting
        self._set_clock(now_s)

    def _act(self, now_s: float) -> None:
        """Take the actions that are due."""
        before, gear = self.state, self.switchgear
        self._run_queue(self._dss.Solution.DoControlActions)
        if not self._dss.YMatrix.SystemYChanged():
            return
        opened = (self.state.settings < before.settings) & (gear.lowest == 0) & (gear.highest == 1)
        self.state = self.state._replace(opened_s=np.where(opened, now_s, before.opened_s))
        self._flow.rebuild_admittances()
        self._count_from(before.settings)

    def _run_queue(self, run: Callable[[], object]) -> None:
        """Let OpenDSS take actions, and follow what they do to settings and directions."""
        before, gear = self.state, self.switchgear
        queued = self._queue() if self._reversible else []
        run()
        if self._dss.YMatrix.SystemYChanged():
            self.state = before._replace(settings=read_settings(self._dss, gear.elements, gear.windings))
        if queued:
            taken = set(queued) - set(self._queue())
            turns = Counter(action.control for action in taken if action.code == _REVERSE_OR_OPEN)
            for name, (bank, _) in self._banks.items():  # Its control may have a regulator control's name.
                turns[name] -= int(self.state.settings[bank] < before.settings[bank])
            turned = np.zeros_like(before.reversed)
            for name, (device, _) in self._reversible.items():
                turned[device] = turns[name] > 0
            self.state = self.state._replace(reversed=before.reversed ^ turned)

    def _disarm(self) -> None:
        """Empty the queue. A capacitor control stays armed until its action has run, so run them all."""
        for control in self._dss.RegControls:
            control.Reset()
        self._run_queue(self._dss.CtrlQueue.DoAllQueue)
        self._dss.CtrlQueue.ClearQueue()

    def _turn(self, reverse: Mask) -> None:
        """Give regulators these directions, with thresholds that any power passes, or none."""
        self._hold(np.zeros_like(reverse))
        for name, (device, _) in self._reversible.items():
            turning = reverse[device] != self.state.reversed[device]
            self._edit_threshold(name, -_NEVER if turning else _NEVER)
        self._flow.publish()
        self._dss.Solution.SampleControlDevices()
        self._disarm()
        for name, (_, threshold_kw) in self._reversible.items():
            self._edit_threshold(name, threshold_kw)

    def _hold(self, manual: Mask) -> None:
        """Give the controls of these devices settings under which they never act, and the rest their own."""
        dss, changed = self._dss, manual != self.state.manual
        for device in np.flatnonzero(changed[: len(self._regulators)]).tolist():
            name = self._regulators[device]
            dss.RegControls.Name(name)
            dss.RegControls.MaxTapChange(0 if manual[device] else self._most_taps[device])
            dss.RegControls.Reset()
            for action in self._queue():
                if (action.control, action.code) == (name, _TAP):
                    dss.CtrlQueue.Delete(action.handle)
        for name, (device, own) in self._banks.items():
            if changed[device]:
                mode, on, off = (_BY_VOLTAGE, -1.0, _NEVER) if manual[device] else own
                dss.CapControls.Name(name)
                dss.CapControls.Mode(mode)
                dss.CapControls.ONSetting(on)
                dss.CapControls.OFFSetting(off)
        self.state = self.state._replace(manual=manual)

    def _set_opened(self, opened_s: Floats, devices: Mask) -> None:
        """Reset these banks' controls. A reset counts a bank as opened one dead time before 0."""
        control = self._dss.CapControls
        for name, (device, _) in self._banks.items():
            if devices[device]:
                control.Name(name)
                dead_s = control.DeadTime()
                control.DeadTime(-opened_s[device])
                control.Reset()
                control.DeadTime(dead_s)
        self.state = self.state._replace(opened_s=opened_s)

    def _place(self, settings: Floats) -> None:
        self._dss.Text.Commands(self.switchgear.commands(settings.tolist()))
        self._flow.rebuild_admittances()
        self.state = self.state._replace(settings=settings)

    def _count_from(self, settings: Floats) -> None:
        now, before = self.switchgear.positions(np.array([self.state.settings, settings]))
        self.operations += np.abs(now - before)

    def _queue(self) -> list[_Action]:
        actions = []
        for entry in self._dss.CtrlQueue.Queue()[1:] if self.waiting else ():
            handle, hour, seconds, code, _, name = (field.strip() for field in entry.split(",", 5))
            actions.append(_Action(int(handle), 3600 * int(hour) + float(seconds), int(code), name.lower()))
        return actions

    def _set_clock(self, time_s: float) -> None:
        hour, seconds = divmod(time_s, 3600)
        self._dss.Solution.Hour(int(hour))
        self._dss.Solution.Seconds(seconds)

    def _edit_threshold(self, regulator: str, threshold_kw: float | str) -> None:
        self._dss.Text.Command(f"Edit {quoted(f'RegControl.{regulator}')} revthreshold={threshold_kw}")

    def _ask(self, element: str, name: str) -> str:
        self._dss.Circuit.SetActiveElement(element)
        return str(self._dss.Properties.Value(name))
