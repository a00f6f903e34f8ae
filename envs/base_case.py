"""What is excused of a voltage, so that controllers do not curtail for what PV did not cause."""

import numpy as np

from feedergym.envs.comms.meters import EXCUSED_MARGIN_PU
from feedergym.envs.grid.arrays import Floats, Ints, Mask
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
    """A second power flow, with the same loads and no PV, which keeps allowances right as loads change.

    Attributes:
        allowance_pu: (batch, watched nodes, 2) Overwritten in place.
    """

    def __init__(
        self, engine: Engine, batch: int, inverters: int, nodes: Ints, limits_pu: tuple[float, float]
    ) -> None:
        self.engine, self._nodes, self._limits_pu = engine, nodes, limits_pu
        self._idle = np.zeros((batch, inverters))
        self.allowance_pu = np.zeros((batch, len(nodes), 2))

    def follow(self, load_scale: Floats, episodes: Mask) -> None:
        """Advance these episodes by one step. Where the load has no solution, the last one stands."""
        voltage_pu = self.engine.solve(load_scale, self._idle, self._idle, episodes).voltage_pu
        self.allowance_pu[episodes] = allowance_pu(voltage_pu[episodes][:, self._nodes], *self._limits_pu)
