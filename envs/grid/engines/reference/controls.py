"""OpenDSS's own regulator and capacitor controls, run against a clock."""

from typing import NamedTuple

from feedergym.envs.grid.engines.reference.power_flow import PowerFlow

_STATIC, _TIME = 0, 2
_REVERSE_ACTION = 1
_MAX_ROUNDS = 100
"""Rounds of actions at one instant, after which hunting controls are left where they are."""


class Positions(NamedTuple):
    """Where taps and capacitors stand: commands that put them there, and each one's step number."""

    commands: tuple[str, ...]
    steps: tuple[int, ...]


class LiveControls:
    """Moves taps and capacitors between power flows.

    A step's inputs hold from its start to just before its end. Each action that falls due in that time is
    taken at its own instant, and followed by a power flow and a fresh look by every control.

    Attributes:
        positions: The present ones.
        reversed: Whether a reversible regulator may have changed direction, which OpenDSS cannot undo.
    """

    def __init__(self, flow: PowerFlow) -> None:
        self._flow = flow
        self._dss = dss = flow.dss
        transformers = {name.lower() for name in dss.Transformers.AllNames()}
        regulated = [control.Transformer().lower() for control in dss.RegControls]
        self._transformers = [f"{'Transformer' if n in transformers else 'AutoTrans'}.{n}" for n in regulated]
        self._capacitors = sorted({control.Capacitor() for control in dss.CapControls})
        self._reversible = {
            name.lower()
            for name in [control.Name() for control in dss.RegControls]
            if any(
                self._ask(f"RegControl.{name}.{mode}").lower()[0] in "yt" for mode in ("reversible", "cogen")
            )
        }
        self.reversed = False
        self.positions = self._read_positions()

    @property
    def waiting(self) -> bool:
        """Whether any control is timing a delay."""
        return bool(self._dss.CtrlQueue.QueueSize())

    def restore(self, positions: Positions) -> None:
        """Stop every timer and put taps and capacitors at these positions."""
        dss = self._dss
        self._disarm()
        for control in dss.CapControls:
            control.Reset()
        dss.Text.Commands(list(positions.commands))
        dss.Solution.ControlMode(_TIME)
        self._flow.rebuild_admittances()
        self.positions = positions

    def settle(self) -> bool:
        """Solve, and let the controls act without delay until they are content. False if a flow fails."""
        self._set_clock(0.0)
        self._dss.Solution.ControlMode(_STATIC)
        converged = self._solve_and_sample()
        for _ in range(_MAX_ROUNDS):
            if not (converged and self._due_s()):
                break
            self._act()
            converged = self._solve_and_sample()
        self._dss.Solution.ControlMode(_TIME)
        return converged

    def advance(self, start_s: float, end_s: float) -> tuple[bool, int]:
        """Run from one time to another: whether every flow converged, and the number of operations."""
        now_s, operations, rounds = round(start_s, 3), 0, 0
        self._set_clock(now_s)
        while self._solve_and_sample():
            # OpenDSS prints its queue's times rounded, so instants are told apart to the millisecond.
            due_s = self._due_s()
            next_s = max(round(min(due_s, default=end_s), 3), now_s)
            rounds = rounds + 1 if next_s == now_s else 0
            if next_s >= round(end_s, 3) or rounds > _MAX_ROUNDS:
                return True, operations
            now_s = next_s
            self._set_clock(max(now_s, *(time_s for time_s in due_s if round(time_s, 3) <= now_s)) + 1e-5)
            operations += self._act()
            self._set_clock(now_s)
        return False, operations

    def _solve_and_sample(self) -> bool:
        if not self._flow.solve():
            return False
        self._flow.publish()
        self._dss.Solution.SampleControlDevices()
        return True

    def _act(self) -> int:
        """Take the actions that are due, and count the steps moved."""
        self._dss.Solution.DoControlActions()
        if not self._dss.YMatrix.SystemYChanged():
            return 0
        before, self.positions = self.positions, self._read_positions()
        self._flow.rebuild_admittances()
        return sum(abs(new - old) for new, old in zip(self.positions.steps, before.steps, strict=True))

    def _disarm(self) -> None:
        """Empty the queue. A capacitor control stays armed until its action has run, so run them all."""
        for control in self._dss.RegControls:
            control.Reset()
        self._dss.CtrlQueue.DoAllQueue()
        self._dss.CtrlQueue.ClearQueue()

    def _due_s(self) -> list[float]:
        """When each queued action falls due."""
        if not self.waiting:
            return []
        times_s = []
        for entry in self._dss.CtrlQueue.Queue()[1:]:
            _, hour, seconds, code, _, device = (field.strip() for field in entry.split(",")[:6])
            times_s.append(3600 * int(hour) + float(seconds))
            self.reversed |= int(code) == _REVERSE_ACTION and device.lower() in self._reversible
        return times_s

    def _set_clock(self, time_s: float) -> None:
        hour, seconds = divmod(time_s, 3600)
        self._dss.Solution.Hour(int(hour))
        self._dss.Solution.Seconds(seconds)

    def _ask(self, name: str) -> str:
        self._dss.Text.Command(f"? {name}")
        return str(self._dss.Text.Result())

    def _read_positions(self) -> Positions:
        dss = self._dss
        steps = [control.TapNumber() for control in dss.RegControls]
        commands = [f"Edit {name} taps={self._ask(f'{name}.taps')}" for name in self._transformers]
        for name in self._capacitors:
            dss.Capacitors.Name(name)
            closed = not dss.CktElement.IsOpen(1, 0)
            states = [int(state and closed) for state in dss.Capacitors.States()]
            steps.append(sum(states))
            # A capacitor control reads the terminal, not the states, to learn whether its bank is on.
            commands.append(f"Edit Capacitor.{name} states={states}")
            commands.append(f"{'Close' if any(states) else 'Open'} Capacitor.{name} 1")
        return Positions(tuple(commands), tuple(steps))
