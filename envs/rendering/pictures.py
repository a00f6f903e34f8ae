"""The map, drawn with matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.comms.links import BETWEEN, INSIDE
from feedergym.envs.rendering.places import agent_buses, bus_voltage, fed_buses, overloaded, substations
from feedergym.envs.scenarios.scenario import Limits
from feedergym.envs.scenarios.world import World

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

BATTERY, OVERLOAD, UNENFORCED = "#0f766e", "#e600c8", "#8b5cf6"
OVERLOAD_ZORDER = 2.5
"""Nothing below this on a map changes from step to step."""
_BEYOND_PU = 0.02
_OTHER_AGENTS = {"battery": ("s", BATTERY), "regulator": ("D", "black"), "capacitor": ("o", "#0050a0")}
"""Their markers, which are hollow so that an inverter or a leader at the same bus shows through."""
_OVERLOADS = {False: (UNENFORCED, "over a default rating"), True: (OVERLOAD, "overloaded")}
"""The colour and label of branches beyond their rating, by whether that is enforced."""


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
    overloads = [enforced for enforced in _OVERLOADS if len(overloaded(world, loading, enforced))]
    drawing = FeederMap(axes, world, voltage_pu is not None, links, overloads)
    if voltage_pu is not None:
        drawing.show_voltages(voltage_pu)
    drawing.show_overloads(loading)
    return drawing.lines


class FeederMap:
    """A map whose voltages and overloads can be changed.

    Args:
        by_voltage: Whether the lines will show voltages, and not clusters.
        overloads: The kinds that it can mark: True for enforced ratings, and False for default ones.
    """

    def __init__(
        self, axes: "Axes", world: World, by_voltage: bool, links: bool, overloads: list[bool]
    ) -> None:
        from matplotlib import colormaps
        from matplotlib.collections import LineCollection

        buses, clusters = world.network.buses, world.plan.clusters
        self._axes, self._world, self._xy, self._fed = axes, world, buses.xy_m / 1000, fed_buses(world)
        xy, fed = self._xy, self._fed
        self._detail = detail = float(np.clip(25 / np.sqrt(max(len(fed), 1)), 0.15, 1.0))
        segments: Any = np.stack([xy[buses.parent[fed]], xy[fed]], axis=1)
        self._segments, self._widths = segments, detail * (0.8 + 0.9 * buses.phases[fed])
        self.lines = LineCollection(segments, linewidths=self._widths, capstyle="round", zorder=3)
        colours: Any = colormaps["tab20"](7 * np.arange(len(clusters)) % 20)[clusters.owner[fed]]
        self.lines.set(**_voltage_colours(world.scenario.limits) if by_voltage else {"color": colours})
        axes.add_collection(self.lines)
        if links and by_voltage:
            pale = 0.7 + 0.3 * colours
            axes.add_collection(
                LineCollection(segments, colors=pale, linewidths=15 * detail, capstyle="round", zorder=1)
            )
        if links:
            self._draw_links()
        self._draw_agents()
        self._overloads = {enforced: self._overload_marks(*_OVERLOADS[enforced]) for enforced in overloads}
        start = substations(world)
        axes.scatter(
            xy[start, 0],
            xy[start, 1],
            s=130,
            marker="*",
            c="white",
            edgecolors="black",
            zorder=6,
            label="substation",
        )
        axes.update_datalim([xy[start[0]] - 0.002, xy[start[0]] + 0.002])  # A lone bus has no extent.
        axes.set(xticks=[], yticks=[])
        _draw_scale_bar(axes, float(np.ptp(xy[np.append(fed, start)], axis=0).max()))
        axes.set_aspect("equal", adjustable="datalim")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False, fontsize="small")

    def show_voltages(self, voltage_pu: Floats) -> None:
        """Colour the lines, with the most extreme on top."""
        worst, limits = bus_voltage(self._world, voltage_pu)[self._fed], self._world.scenario.limits
        order = np.argsort(np.nan_to_num(np.abs(worst - (limits.v_min_pu + limits.v_max_pu) / 2)))
        self.lines.set_segments(self._segments[order])
        self.lines.set(linewidth=self._widths[order], array=np.ma.masked_invalid(worst[order]))

    def show_overloads(self, loading: Floats | None) -> None:
        for enforced, (lines, dots) in self._overloads.items():
            ends = self._xy[overloaded(self._world, loading, enforced)]
            lines.set_segments(ends)
            dots.set_offsets(ends[:, 1])

    def _draw_links(self) -> None:
        from matplotlib.collections import LineCollection

        plan = self._world.plan
        ends: Any = self._xy[
            plan.stations.bus[np.column_stack([plan.links.sender, plan.links.receiver])[::2]]
        ]
        for kind, label, style in (INSIDE, "link", ":"), (BETWEEN, "leaders' link", "--"):
            chosen = ends[plan.links.kind[::2] == kind]
            if 0 < len(chosen) < 3000:
                self._axes.add_collection(
                    LineCollection(
                        chosen, colors="0.35", linewidths=0.5, linestyles=style, zorder=2, label=label
                    )
                )
        x, y = self._xy[plan.clusters.head].T
        self._axes.scatter(
            x, y, s=8 + 14 * self._detail, marker="s", c="0.15", lw=0, zorder=4, label="leader"
        )

    def _draw_agents(self) -> None:
        world = self._world
        peak_kw, (x, y) = world.inverters.peak_kw[world.inverters.of_kind("pv")], self._xy.T
        sizes = np.sqrt(peak_kw / peak_kw.max()) * np.clip(500 / np.sqrt(len(peak_kw)) - 2, 0.3, 70)
        sites, crowded = agent_buses(world, "pv"), len(peak_kw) > 2000
        self._axes.scatter(
            x[sites], y[sites], s=sizes, marker="^", c="gold", edgecolors="black",
            linewidths=0 if crowded else 0.5, zorder=2 if crowded else 5, label="inverter",
        )  # fmt: skip
        for kind, (marker, colour) in _OTHER_AGENTS.items():
            if len(sites := agent_buses(world, kind)):
                size = float(np.clip(500 / np.sqrt(len(sites)), 4, 130 if kind == "battery" else 75))
                self._axes.scatter(
                    x[sites], y[sites], s=size, marker=marker, facecolors="none", edgecolors=colour,
                    linewidths=min(size / 40, 1.3), zorder=7, label=kind,
                )  # fmt: skip

    def _overload_marks(self, colour: str, label: str) -> tuple[Any, Any]:
        """Lines and dots, as yet nowhere. A transformer or a switch has no length, and needs a dot."""
        from matplotlib.collections import LineCollection

        width = 3 + 5 * self._detail
        lines = LineCollection([], colors=colour, linewidths=width, capstyle="round", zorder=OVERLOAD_ZORDER)
        self._axes.add_collection(lines)
        size = (1.8 * width) ** 2
        return lines, self._axes.scatter([], [], s=size, c=colour, lw=0, zorder=OVERLOAD_ZORDER, label=label)


def voltage_stops(limits: Limits) -> list[tuple[float, str]]:
    """Voltages and their colours: muted inside the limits, with a jump to strong blue below and red above."""
    low, high = limits.v_min_pu, limits.v_max_pu
    return [
        (low - _BEYOND_PU, "#081d58"), (low, "#1c4fe0"),
        (low, "#58b7c9"), ((low + high) / 2, "#6fae72"), (high, "#dcb13c"),
        (high, "#f0301d"), (high + _BEYOND_PU, "#67000d"),
    ]  # fmt: skip


def _voltage_colours(limits: Limits) -> dict[str, Any]:
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    stops = voltage_stops(limits)
    norm = Normalize(stops[0][0], stops[-1][0])
    shares = [(float(norm(voltage_pu)), colour) for voltage_pu, colour in stops]
    return {
        "norm": norm,
        "cmap": LinearSegmentedColormap.from_list("voltage", shares, 1024).with_extremes(bad="0.8"),
    }


def _draw_scale_bar(axes: "Axes", extent_km: float) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    decade = 10 ** np.floor(np.log10(max(extent_km, 0.005) / 4))
    km = decade * max(k for k in (1, 2, 5) if k == 1 or k * decade <= extent_km / 4)
    label = f"{km:g} km" if km >= 1 else f"{1000 * km:g} m"
    axes.add_artist(AnchoredSizeBar(axes.transData, km, label, "lower right", pad=0.6, sep=4, frameon=False))
