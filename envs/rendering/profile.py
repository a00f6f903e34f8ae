"""The voltage profile, drawn with matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.scenarios.world import World

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CONDUCTORS = {"secondary": "#a6a6a6", "phase 1": "#1f77b4", "phase 2": "#ff7f0e", "phase 3": "#2ca02c"}
"""The groups of nodes in a profile, with their colours."""


def conductors(world: World, nodes: Ints) -> Ints:
    """Each node's place in `CONDUCTORS`."""
    network = world.network
    phases = (network.nodes.names[node].rpartition(".")[2] for node in nodes)
    numbers = np.array([int(phase) if phase in ("1", "2", "3") else 0 for phase in phases])
    return numbers * ~network.buses.secondary[network.nodes.bus[nodes]]


def draw_profile(axes: "Axes", world: World, voltage_pu: Floats) -> None:
    """Plot the monitored voltages against distance from the source, with the limits."""
    Profile(axes, world, voltage_pu)


class Profile:
    """A profile whose voltages can be changed."""

    def __init__(self, axes: "Axes", world: World, voltage_pu: Floats) -> None:
        from matplotlib.collections import LineCollection

        network, limits = world.network, world.scenario.limits
        self._distance_km = network.buses.distance_km[network.nodes.bus]
        self._groups: list[tuple[Any, Ints, Any, Ints]] = []
        monitored = np.flatnonzero(world.monitored)
        groups, size = conductors(world, monitored), float(np.clip(250 / np.sqrt(len(monitored)), 0.5, 18))
        for group, (label, colour) in enumerate(CONDUCTORS.items()):
            if len(nodes := monitored[groups == group]):
                x, y = self._points(nodes, voltage_pu).T
                dots = axes.scatter(x, y, s=size, c=colour, lw=0, label=label, rasterized=True)
                ends = np.column_stack([network.nodes.parent[nodes], nodes])
                ends = ends[(ends[:, 0] >= 0) & world.monitored[ends[:, 0]]]
                lines = LineCollection(
                    self._points(ends, voltage_pu), colors=colour, linewidths=min(size / 6, 0.8), alpha=0.5,
                    zorder=0, rasterized=True,
                )  # fmt: skip
                axes.add_collection(lines)
                self._groups.append((dots, nodes, lines, ends))
        for limit in limits.v_min_pu, limits.v_max_pu:
            axes.axhline(limit, color="firebrick", lw=1, ls="--")
        axes.set(xlabel="distance from the source (km)", ylabel="voltage (pu)")
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=4, frameon=False, fontsize="small",
            markerscale=np.sqrt(20 / size), columnspacing=0.8, handletextpad=0.1,
        )  # fmt: skip

    def show(self, voltage_pu: Floats) -> None:
        for dots, nodes, lines, ends in self._groups:
            dots.set_offsets(self._points(nodes, voltage_pu))
            lines.set_segments(self._points(ends, voltage_pu))

    def _points(self, nodes: Ints, voltage_pu: Floats) -> Any:
        return np.stack([self._distance_km[nodes], voltage_pu[nodes]], axis=-1)
