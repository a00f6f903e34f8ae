"""The map and the voltage profile, drawn with matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.comms.links import BETWEEN, INSIDE
from feedergym.envs.rendering.places import agent_buses, bus_voltage, overloaded, substations
from feedergym.envs.scenarios.world import World

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

BATTERY, OVERLOAD, UNENFORCED = "#0f766e", "#e600c8", "#8b5cf6"
_BEYOND_PU = 0.02
_OTHER_AGENTS = {"battery": ("s", BATTERY), "regulator": ("D", "black"), "capacitor": ("o", "#0050a0")}
"""Their markers, which are hollow so that an inverter or a leader at the same bus shows through."""


def draw_map(
    axes: "Axes",
    world: World,
    voltage_pu: Floats | None = None,
    links: bool = True,
    loading: Floats | None = None,
) -> "ScalarMappable":
    """Draw the feeder with its agents, and with `links` its clusters, leaders and links.

    Lines are coloured by the most extreme monitored voltage at their far bus, or without voltages by cluster.
    The axes' coordinates are the buses' own, in km.

    Args:
        loading: (branches,) On version 1, marks those that are beyond their rating.

    Returns:
        The lines, for a colour bar.
    """
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection

    buses, plan = world.network.buses, world.plan
    xy = buses.xy_m / 1000
    x, y = xy.T
    fed = np.flatnonzero((buses.parent >= 0) & ~buses.substation)
    detail = float(np.clip(25 / np.sqrt(max(len(fed), 1)), 0.15, 1.0))
    cluster_colours: Any = colormaps["tab20"](7 * np.arange(len(plan.clusters)) % 20)
    if voltage_pu is not None:
        worst, limits = bus_voltage(world, voltage_pu), world.scenario.limits
        fed = fed[np.argsort(np.nan_to_num(np.abs(worst[fed] - (limits.v_min_pu + limits.v_max_pu) / 2)))]
    segments: Any = np.stack([xy[buses.parent[fed]], xy[fed]], axis=1)
    lines = LineCollection(
        segments, linewidths=detail * (0.8 + 0.9 * buses.phases[fed]), capstyle="round", zorder=3
    )
    if voltage_pu is None:
        lines.set_color(cluster_colours[plan.clusters.owner[fed]])
    else:
        lines.set(array=np.ma.masked_invalid(worst[fed]), **_voltage_colours(world))
    axes.add_collection(lines)

    if links:
        if voltage_pu is not None:
            pale = 0.7 + 0.3 * cluster_colours[plan.clusters.owner[fed]]
            axes.add_collection(
                LineCollection(segments, colors=pale, linewidths=15 * detail, capstyle="round", zorder=1)
            )
        ends: Any = xy[plan.stations.bus[np.column_stack([plan.links.sender, plan.links.receiver])[::2]]]
        for kind, label, style in (INSIDE, "link", ":"), (BETWEEN, "leaders' link", "--"):
            chosen = ends[plan.links.kind[::2] == kind]
            if 0 < len(chosen) < 3000:
                axes.add_collection(
                    LineCollection(
                        chosen, colors="0.35", linewidths=0.5, linestyles=style, zorder=2, label=label
                    )
                )
        heads = plan.clusters.head
        axes.scatter(
            x[heads], y[heads], s=8 + 14 * detail, marker="s", c="0.15", lw=0, zorder=4, label="leader"
        )
    peak_kw, sites = world.inverters.peak_kw[world.inverters.of_kind("pv")], agent_buses(world, "pv")
    size = np.sqrt(peak_kw / peak_kw.max()) * np.clip(500 / np.sqrt(len(peak_kw)) - 2, 0.3, 70)
    crowded = len(peak_kw) > 2000
    axes.scatter(
        x[sites], y[sites], s=size, marker="^", c="gold", edgecolors="black",
        linewidths=0 if crowded else 0.5, zorder=2 if crowded else 5, label="inverter",
    )  # fmt: skip
    _draw_equipment(axes, world, loading, detail)
    start = substations(world)
    axes.scatter(
        x[start], y[start], s=130, marker="*", c="white", edgecolors="black", zorder=6, label="substation"
    )
    axes.update_datalim([xy[start[0]] - 0.002, xy[start[0]] + 0.002])  # A lone bus has no extent.
    axes.set(xticks=[], yticks=[])
    _draw_scale_bar(axes, float(np.ptp(xy[np.append(fed, start)], axis=0).max()))
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False, fontsize="small")
    return lines


def draw_profile(axes: "Axes", world: World, voltage_pu: Floats) -> None:
    """Plot the monitored voltages against distance from the source, with the limits."""
    from matplotlib.collections import LineCollection

    network, limits = world.network, world.scenario.limits
    nodes = np.flatnonzero(world.monitored)
    bus = network.nodes.bus[nodes]
    phase = np.array([network.nodes.names[node].rpartition(".")[2] for node in nodes])
    secondary = network.buses.secondary[bus] | ~np.isin(phase, ("1", "2", "3"))
    size = float(np.clip(250 / np.sqrt(len(nodes)), 0.5, 18))
    groups = [(secondary, "secondary", "0.65")]
    groups += [
        (~secondary & (phase == p), f"phase {p}", c) for p, c in zip("123", ("C0", "C1", "C2"), strict=True)
    ]
    for chosen, label, colour in groups:
        if chosen.any():
            distance = network.buses.distance_km[bus[chosen]]
            axes.scatter(
                distance, voltage_pu[nodes[chosen]], s=size, c=colour, lw=0, label=label, rasterized=True
            )
            child = nodes[chosen & (network.nodes.parent[nodes] >= 0)]
            ends = np.column_stack([network.nodes.parent[child], child])
            ends = ends[world.monitored[ends[:, 0]]]
            segments: Any = np.dstack([network.buses.distance_km[network.nodes.bus[ends]], voltage_pu[ends]])
            axes.add_collection(
                LineCollection(
                    segments,
                    colors=colour,
                    linewidths=min(size / 6, 0.8),
                    alpha=0.5,
                    zorder=0,
                    rasterized=True,
                )
            )
    for limit in limits.v_min_pu, limits.v_max_pu:
        axes.axhline(limit, color="firebrick", lw=1, ls="--")
    axes.set(xlabel="distance from the source (km)", ylabel="voltage (pu)")
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=4, frameon=False, fontsize="small",
        markerscale=np.sqrt(20 / size), columnspacing=0.8, handletextpad=0.1,
    )  # fmt: skip


def _draw_equipment(axes: "Axes", world: World, loading: Floats | None, detail: float) -> None:
    """Batteries, regulators and banks that are agents, and overloaded branches."""
    from matplotlib.collections import LineCollection

    xy = world.network.buses.xy_m / 1000
    for kind, (marker, colour) in _OTHER_AGENTS.items():
        if len(sites := agent_buses(world, kind)):
            size = float(np.clip(500 / np.sqrt(len(sites)), 4, 130 if kind == "battery" else 75))
            axes.scatter(
                xy[sites, 0], xy[sites, 1], s=size, marker=marker, facecolors="none", edgecolors=colour,
                linewidths=min(size / 40, 1.3), zorder=7, label=kind,
            )  # fmt: skip
    width = 3 + 5 * detail
    for enforced, colour, label in (
        (False, UNENFORCED, "over a default rating"),
        (True, OVERLOAD, "overloaded"),
    ):
        ends: Any = xy[overloaded(world, loading, enforced)]
        if len(ends):
            axes.add_collection(
                LineCollection(ends, colors=colour, linewidths=width, capstyle="round", zorder=2.5)
            )
            # A transformer or a switch has no length, and needs a dot.
            x, y = ends[:, 1].T
            axes.scatter(x, y, s=(1.8 * width) ** 2, c=colour, lw=0, zorder=2.5, label=label)


def _voltage_colours(world: World) -> dict[str, Any]:
    """Muted inside the limits, with a jump to strong blue below them and strong red above."""
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    limits = world.scenario.limits
    norm = Normalize(limits.v_min_pu - _BEYOND_PU, limits.v_max_pu + _BEYOND_PU)
    low, high = float(norm(limits.v_min_pu)), float(norm(limits.v_max_pu))
    stops = [(0, "#081d58"), (low, "#1c4fe0"), (low, "#58b7c9"), (0.5, "#6fae72")]
    stops += [(high, "#dcb13c"), (high, "#f0301d"), (1, "#67000d")]
    return {
        "norm": norm,
        "cmap": LinearSegmentedColormap.from_list("voltage", stops, 1024).with_extremes(bad="0.8"),
    }


def _draw_scale_bar(axes: "Axes", extent_km: float) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    decade = 10 ** np.floor(np.log10(max(extent_km, 0.005) / 4))
    km = decade * max(k for k in (1, 2, 5) if k == 1 or k * decade <= extent_km / 4)
    label = f"{km:g} km" if km >= 1 else f"{1000 * km:g} m"
    axes.add_artist(AnchoredSizeBar(axes.transData, km, label, "lower right", pad=0.6, sep=4, frameon=False))
