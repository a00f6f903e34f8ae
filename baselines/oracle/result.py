"""What the oracle finds."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Floats32


class Optimum(NamedTuple):
    """A local optimum, with the voltages of its AC power flow.

    Attributes:
        feasible: Whether every monitored node, and on version 1 every enforced rating, is within limits. If
            not, this is the least violation found.
        utilisation: (agents,) The first action.
        curtailment: (agents,) The second, which curtails a PV system.
        curtailed_share: `curtailed_kw` over the available power.
        violation_pu: The worst excess over the upper limit plus the worst shortfall under the lower.
    """

    feasible: bool
    utilisation: Floats
    curtailment: Floats
    curtailed_kw: float
    v_min_pu: float
    v_max_pu: float
    curtailed_share: float
    violation_pu: float

    @property
    def action(self) -> Floats32:
        """(agents, 2) As an environment takes it."""
        return np.column_stack([self.utilisation, self.curtailment]).astype(np.float32)
