"""What a row tells of an inverter whose reactive power has a limit inside its rating's circle."""

import numpy as np

from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Mask

INSIDE_CIRCLE = 1e-5
"""How far ``P^2 + Q_limit^2`` must lie below 1 to show such a limit, and not float32's rounding."""


def is_capped(view: View) -> Mask:
    """Where Q has a limit below the rating's. A limit of 0 counts once a request has come to nothing."""
    if view.response.reactive_first:
        return np.ones(view.reactive_limit.shape, dtype=bool)
    shown = (view.reactive_limit > 0) | ((view.reactive_utilisation != 0) & (view.reactive_power == 0))
    return shown & (view.real_power**2 + view.reactive_limit**2 < 1 - INSIDE_CIRCLE)


def reactive_caps(view: View) -> tuple[Floats, Floats]:
    """That limit on delivered and on absorbed Q, over the rating. Where none shows, it is the nameplate's.

    A row shows it only for the direction in use. A law that turns to the other therefore gets less than it
    asked for in one step, and never more. Under a limit of 0 it should go on asking, as if there were none.
    """
    unseen, delivering = _nameplate_cap(view), view.reactive_utilisation > 0
    cap = np.where(is_capped(view), view.reactive_limit, unseen)
    return np.where(delivering, cap, unseen), np.where(delivering, unseen, cap)


def utilisation_for(view: View, reactive: Floats, real: Floats) -> Floats:
    """The action's first number that asks for this Q beside this P, both over the rating."""
    cap = np.where(reactive > 0, *reactive_caps(view))
    circle = 1.0 if view.response.reactive_first else np.sqrt(np.maximum(1 - real**2, 1e-4))
    return reactive / np.minimum(circle, np.where(cap > 0, cap, _nameplate_cap(view) or 1.0))


def _nameplate_cap(view: View) -> float:
    """The standard's capability. The paper's inverter has none besides its circle."""
    return view.response.reactive_pu if view.response.reactive_first else np.inf
