"""What is excused of a voltage, so that controllers do not curtail for what PV did not cause."""

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.sensing import EXCUSED_MARGIN_PU, WatchedNodes
from feedergym.envs.grid.engine import Engine


def allowance_pu(base_pu: Floats, v_min_pu: float, v_max_pu: float) -> Floats:
    """(..., nodes, 2) What comes off a high reading and is added to a low one, from voltages without PV.

    Without PV every node is then reported at least `EXCUSED_MARGIN_PU` inside the limits, where the built-in
    controllers rest. Stations fade the allowance of a node that is within limits without PV as it nears the
    limit, so a violation that PV causes is reported in full.
    """
    excess = np.stack([base_pu - v_max_pu, v_min_pu - base_pu], axis=-1)
    return np.maximum(excess + EXCUSED_MARGIN_PU, 0)


class BaseCase:
    """A second power flow, with the metered loads and no PV, which renews allowances as loads change.

    It is solved when the meters are read, and stations learn of it when those readings arrive.

    Attributes:
        allowance_pu: (batch, watched nodes, 2) What stations now use. Overwritten in place.
    """

    def __init__(self, engine: Engine, batch: int, inverters: int, watch: WatchedNodes) -> None:
        self.engine, self._watch = engine, watch
        self._idle = np.zeros((batch, inverters))
        self.allowance_pu = np.zeros((batch, len(watch.entry_node), 2))
        self._pending_pu = np.zeros_like(self.allowance_pu)

    def follow(self, load_scale: Floats, steps: Ints, clock_s: Floats, episodes: Mask) -> None:
        """Deliver and take what is due at these steps. A load with no solution gets the settled base case."""
        watch = self._watch
        sent = steps - watch.meter_delay_steps
        arrived = episodes & (sent > 0) & (sent % watch.meter_steps == 0)
        self.allowance_pu[arrived] = self._pending_pu[arrived]
        read = episodes & (steps % watch.meter_steps == 0)
        if read.any():
            self.engine.reset(read, clock_s)  # Live controls then settle at once.
            voltage_pu = self.engine.solve(load_scale, self._idle, self._idle, read).voltage_pu
            self._pending_pu[read] = allowance_pu(voltage_pu[read][:, watch.entry_node], *watch.limits_pu)
            first = read & (steps == 0)
            self.allowance_pu[first] = self._pending_pu[first]
