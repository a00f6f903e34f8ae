"""A regulator's or a bank's moves. It stays under manual control, and moves only for a need that lasts."""

import numpy as np

from feedergym.controllers.adaptive_v1.tuning import Tuning
from feedergym.controllers.memory import Arrays
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats

_HIGH_PU, _LOW_PU = 0.008, 0.004  # A voltage this near its limit is a need.
_ROOM_PU = 0.02  # What a low voltage beyond the device must have to spare before a step down.
_BANK = 0.3  # A bank's urge grows this much more slowly, so that regulators go first.
_ASTRAY = (
    8.0  # A relay's error, in half-bands, that is a need in itself. It guards a regulator that is cut off.
)
_FORGOTTEN_S = 1000.0


def move(view: View, memory: Arrays, law: Tuning) -> Floats:
    """1 to raise the voltage, -1 to lower it, and 0 to stay. The nearest regulator's urge grows fastest."""
    high, low = view.network_max - view.v_max_pu, view.v_min_pu - view.network_min
    for_high = np.where(view.is_regulator > 0, view.max_regulated, _BANK * view.max_shared_x)
    for_low = np.where(view.is_regulator > 0, view.min_regulated, _BANK * view.min_shared_x)
    down = for_high * (high > -_HIGH_PU) * (low < np.where(for_low > 0, -_ROOM_PU, -_LOW_PU))
    up = for_low * np.select([low > 0, (low > -_LOW_PU) & ((high < 0) | (for_high == 0))], [10, 3])
    up = up + view.is_regulator * (view.regulator_low < -_ASTRAY) * (high < -_ROOM_PU)
    down = down + view.is_regulator * (view.regulator_high > _ASTRAY) * (up == 0)

    urge_s = memory["urge_s"] * np.exp(-view.step_s / _FORGOTTEN_S) + (up - down) * view.step_s
    moves = np.abs(urge_s) >= law.tap_wait_s
    memory["urge_s"] = urge_s * ~moves
    return np.sign(urge_s) * moves
