"""What is excused of a voltage, so that controllers do not curtail for what PV did not cause."""

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.sensing import EXCUSED_MARGIN_PU, WatchedNodes
from feedergym.envs.grid.engine import Engine


def allowance_pu(base_pu: Floats, v_max_pu: float) -> Floats:
    """(..., nodes, 2) What comes off a high reading and is added to a low one, from voltages without PV.

    Without PV every node is then reported at least `EXCUSED_MARGIN_PU` below the upper limit. Stations fade
    the allowance of a node that is within limits without PV as it nears the limit, so a violation that PV
    causes is reported in full.

    Nothing is added to a low reading: reactive power can mend it, and agents that did not see it would absorb
    away the rise that PV gives it. Only a world that release 0.1.0 pickled has such an allowance.
    """
    high = np.maximum(base_pu - v_max_pu + EXCUSED_MARGIN_PU, 0)
    return np.stack([high, np.zeros_like(high)], axis=-1)


class BaseCase:
    """A second power flow, with the true loads and no PV, which renews allowances as loads change.

    It is privileged: no real station could solve it. It is solved when the meters are read, and stations
    learn of it when those readings arrive.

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
            self._pending_pu[read] = allowance_pu(voltage_pu[read][:, watch.entry_node], watch.limits_pu[1])
            first = read & (steps == 0)
            self.allowance_pu[first] = self._pending_pu[first]
