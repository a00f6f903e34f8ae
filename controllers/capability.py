"""What a row tells of an inverter whose reactive power has a limit inside its rating's circle."""

import numpy as np

from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Mask

INSIDE_CIRCLE = 1e-5
"""How far ``P^2 + Q_limit^2`` must lie below 1 to show such a limit, and not float32's rounding."""


def is_capped(view: View) -> Mask:
    """Where Q has a limit below the rating's. A limit of 0 counts once a request has come to nothing."""
    shown = (view.reactive_limit > 0) | ((view.reactive_utilisation != 0) & (view.reactive_power == 0))
    return shown & (view.real_power**2 + view.reactive_limit**2 < 1 - INSIDE_CIRCLE)


def reactive_caps(view: View) -> tuple[Floats, Floats]:
    """That limit on delivered and on absorbed Q, over the rating; infinite where none shows.

    A row shows it only for the direction in use. A law that turns to the other therefore gets less than it
    asked for in one step, and never more. Under a limit of 0 it should go on asking, as if there were none.
    """
    cap, delivering = np.where(is_capped(view), view.reactive_limit, np.inf), view.reactive_utilisation > 0
    return np.where(delivering, cap, np.inf), np.where(delivering, np.inf, cap)
