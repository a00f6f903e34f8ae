"""What a power-flow engine is given, and what it must do."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

from feedergym.envs.arrays import Complexes, Floats, Ints, Mask
from feedergym.envs.grid.network import Inverters, Network
from feedergym.envs.grid.script import Script

if TYPE_CHECKING:
    from feedergym.envs.grid.engines.ratings import Ratings
    from feedergym.envs.grid.engines.switchgear import Switchgear


@dataclass(frozen=True)
class Circuit:
    """A feeder with its inverters, ready for an engine.

    Attributes:
        script: Builds the feeder without the inverters, taps and capacitors at their settled positions.
        live_controls: Whether regulators and capacitors keep acting, with their time delays.
        step_s: Time that passes with each solve.
        load_scale: The load, as a multiple of `network.loads`, at which the feeder was settled.
    """

    script: Script
    network: Network
    inverters: Inverters
    live_controls: bool = False
    step_s: float = 1.0
    load_scale: float = 1.0


class Solution(NamedTuple):
    """An engine's own buffers, a row an episode; the next solve overwrites the rows that it solves.

    Attributes:
        voltage_pu: (batch, nodes) Judged voltages. A row that did not converge keeps its previous values.
        losses_kw: (batch,) Losses in lines and transformers; likewise kept.
        converged: (batch,)
        tap_operations: (batch,) Tap steps and capacitor switchings in this solve.
    """

    voltage_pu: Floats
    losses_kw: Floats
    converged: Mask
    tap_operations: Ints


class Engine(Protocol):
    """Solves a batch of independent episodes on one circuit. The next solve may overwrite what it returns."""

    @property
    def switchgear(self) -> "Switchgear":
        """The regulators and capacitor banks that move. Frozen controls have none."""

    @property
    def ratings(self) -> "Ratings":
        """The rated lines and transformers."""

    def reset(self, episodes: Mask, clock_s: Floats | float = 0.0) -> None:
        """Forget these episodes' past and commands, so that the same solves give the same bits again.

        With live controls, the next solve settles them at once and counts no operations.

        Args:
            clock_s: (batch,) or one for all: the time of day of that solve, in seconds since midnight.
        """

    def command(self, positions: Floats) -> None:
        """Hold the `switchgear` at these positions from the start of the next solve, until commanded anew.

        A commanded device goes there at once, as far as its range allows, and its own control rests.

        Args:
            positions: (batch, devices) NaN leaves a device to its own control.
        """

    def solve(self, load_scale: Floats, p_kw: Floats, q_kvar: Floats, episodes: Mask) -> Solution:
        """Advance these episodes by one step.

        Args:
            load_scale: (batch, loads) Multiplies each load's kW and kvar.
            p_kw: (batch, inverters) Real power delivered.
            q_kvar: (batch, inverters) Reactive power delivered; negative absorbs.
            episodes: (batch,) Which rows to solve.
        """

    def phasors(self, episode: int) -> Complexes:
        """Each node's voltage to ground at the last converged solve, in volts."""

    def positions(self) -> Ints:
        """(batch, devices) Where the `switchgear` stood at each episode's last converged solve."""

    def operations(self) -> Ints:
        """(batch, devices) Each one's part of the `tap_operations` of each episode's last solve."""

    def relay_errors(self) -> Floats:
        """(batch, regulators) The voltage that each control sees, after any line-drop compensation, less its
        set-point and over half its band, at the last converged solve. Beyond -1 and 1 it wants to move."""

    def loading(self) -> Floats:
        """(batch, branches) Current over rating of each of `ratings`, at the last converged solve."""

    def control_commands(self, episode: int) -> list[str]:
        """OpenDSS commands that put taps and capacitors where they were at the last converged solve."""

    def copy_from(self, other: Self) -> None:
        """Go on from where another engine of this circuit and batch size stands, as a pickled copy would."""

    def close(self) -> None:
        """Free what the engine holds. Calling it twice is harmless."""
