"""A plain map, for figures that mark places on it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from feedergym.envs.scenarios.world import World


def draw_lines(axes: Axes, world: World) -> None:
    """The feeder in grey, with its inverters and its substation."""
    buses = world.network.buses
    xy = buses.xy_m / 1000
    fed = np.flatnonzero((buses.parent >= 0) & ~buses.substation)
    segments: Any = np.stack([xy[buses.parent[fed]], xy[fed]], axis=1)
    axes.add_collection(LineCollection(segments, colors="0.72", linewidths=0.2 + 0.3 * buses.phases[fed]))
    x, y = xy[world.inverters.ports.bus].T
    axes.scatter(
        x,
        y,
        s=30,
        marker="^",
        c="gold",
        ec="black",
        lw=0.5,
        zorder=3,
        label="PV plant",
    )
    x, y = xy[world.plan.clusters.head[0]]
    axes.scatter(
        x,
        y,
        s=110,
        marker="*",
        c="white",
        ec="black",
        zorder=3,
        label="substation",
    )
    axes.set(xlabel="km", ylabel="km")
    axes.set_aspect("equal", adjustable="datalim")
