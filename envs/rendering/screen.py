"""The frames of a video: one figure, of which only what changes is drawn again."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedergym.envs.arrays import Floats
from feedergym.envs.rendering.pictures import OVERLOAD_ZORDER, FeederMap
from feedergym.envs.rendering.profile import Profile
from feedergym.envs.scenarios.world import World

_MARGIN_PU, _WIDENING_PU = 0.03, 0.05


class Screen:
    """The map beside the profile. A frame depends on what it shows, and not on the frames before it."""

    def __init__(self, world: World) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        self._world, self._figure = world, Figure(figsize=(12, 5.6), dpi=100, layout="constrained")
        figure, equipment = self._figure, world.equipment
        self._canvas = FigureCanvasAgg(figure)
        left, self._right = figure.subplots(1, 2, width_ratios=(3, 2))
        overloads = [] if equipment is None else np.unique(equipment.enforced).tolist()
        self._map = FeederMap(left, world, by_voltage=True, links=True, overloads=overloads)
        figure.colorbar(self._map.lines, label="voltage (pu)", extend="both", shrink=0.8)
        self._profile = Profile(self._right, world, world.base_voltage_pu)
        self._right.set_ylim(self._span_pu(world.base_voltage_pu))
        self._right.locator_params("y", steps=[1, 2, 5, 10])  # Every span then has labels of one width.
        self._title = figure.suptitle("room\nfor two lines" if equipment else "room", parse_math=False)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        left.set_aspect("auto")  # It has its limits now, and keeps them.

        on_top = [artist for artist in left.collections if artist.get_zorder() >= OVERLOAD_ZORDER]
        self._changing = [*on_top, *self._right.collections, *self._right.lines, self._title]
        self._changing.sort(key=lambda artist: artist.get_zorder())
        for artist in self._changing:
            artist.set_animated(True)
        self._backgrounds: dict[tuple[float, float], Any] = {}

    def frame(self, title: str, voltage_pu: Floats, loading: Floats | None) -> NDArray[np.uint8]:
        """(560, 1200, 3) A new array."""
        self._title.set_text(title)
        self._map.show_voltages(voltage_pu)
        self._map.show_overloads(loading)
        self._profile.show(voltage_pu)
        self._right.set_ylim(span := self._span_pu(voltage_pu))
        if span not in self._backgrounds:
            self._canvas.draw()
            self._backgrounds[span] = self._canvas.copy_from_bbox(self._figure.bbox)
        self._canvas.restore_region(self._backgrounds[span])
        for artist in self._changing:
            self._figure.draw_artist(artist)
        return np.asarray(self._canvas.buffer_rgba()).take([0, 1, 2], axis=2)

    def _span_pu(self, voltage_pu: Floats) -> tuple[float, float]:
        """The profile's axis. It stands still, unless a voltage is well outside the limits."""
        limits, shown = self._world.scenario.limits, voltage_pu[self._world.monitored]
        low, high = limits.v_min_pu - _MARGIN_PU, limits.v_max_pu + _MARGIN_PU
        below, above = (
            math.ceil(max(gap, 0) / _WIDENING_PU) for gap in (low - shown.min(), shown.max() - high)
        )
        return low - below * _WIDENING_PU, high + above * _WIDENING_PU
