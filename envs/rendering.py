"""Pictures of a feeder: the map and the voltage profile, and the same as text."""

from typing import TYPE_CHECKING, Any

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.comms.links import BETWEEN, INSIDE
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import FAILURE, Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_BEYOND_PU = 0.02


def render(simulation: Simulation, episode: int, mode: str) -> Any:
    """One episode's present state, as an RGB array or as text."""
    world, voltage_pu = simulation.world, simulation.voltage_pu[episode]
    watched, fleet = voltage_pu[world.monitored], simulation.fleet
    title = (
        f"{world.scenario.name}, t = {simulation.steps[episode] * world.scenario.step_s:g} s: "
        f"{watched.min():.3f} to {watched.max():.3f} pu, {fleet.p_kw[episode].sum():,.0f} of "
        f"{fleet.available_kw[episode].sum():,.0f} kW, {fleet.q_kvar[episode].sum():,.0f} kvar"
    )
    if simulation.failed[episode]:
        title = f"{world.scenario.name}: {FAILURE}; these are the voltages of the step before"
    if mode == "ansi":
        return "\n".join([title, *_text_map(world, voltage_pu), *_text_profile(world, voltage_pu)]) + "\n"

    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5.6), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    figure.colorbar(draw_map(left, world, voltage_pu), label="voltage (pu)", extend="both", shrink=0.8)
    draw_profile(right, world, voltage_pu)
    figure.suptitle(title)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()


def draw_map(
    axes: "Axes", world: World, voltage_pu: Floats | None = None, links: bool = True
) -> "ScalarMappable":
    """Draw the feeder with its inverters, and with `links` its clusters, leaders and links.

    Lines are coloured by the most extreme monitored voltage at their far bus, or without voltages by cluster.
    The axes' coordinates are the buses' own, in km.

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
        worst, limits = _bus_voltage(world, voltage_pu), world.scenario.limits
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
    peak_kw, sites = world.inverters.peak_kw, world.inverters.ports.bus
    size = np.sqrt(peak_kw / peak_kw.max()) * np.clip(500 / np.sqrt(len(peak_kw)) - 2, 0.3, 70)
    crowded = len(peak_kw) > 2000
    axes.scatter(
        x[sites], y[sites], s=size, marker="^", c="gold", edgecolors="black",
        linewidths=0 if crowded else 0.5, zorder=2 if crowded else 5, label="inverter",
    )  # fmt: skip
    start = _substations(world)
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


def _bus_voltage(world: World, voltage_pu: Floats) -> Floats:
    """At each bus, the monitored voltage farthest from the middle of the band; NaN where there is none."""
    limits = world.scenario.limits
    nodes = np.flatnonzero(world.monitored)
    nodes = nodes[np.argsort(np.abs(voltage_pu[nodes] - (limits.v_min_pu + limits.v_max_pu) / 2))]
    worst = np.full(len(world.network.buses), np.nan)
    worst[world.network.nodes.bus[nodes]] = voltage_pu[nodes]
    return worst


def _substations(world: World) -> Ints:
    """The buses that feeders leave from."""
    clusters = world.plan.clusters
    first = clusters.head[clusters.parent < 0]
    above = world.network.buses.parent[first]
    return np.where(above >= 0, above, first)


def _draw_scale_bar(axes: "Axes", extent_km: float) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    decade = 10 ** np.floor(np.log10(max(extent_km, 0.005) / 4))
    km = decade * max(k for k in (1, 2, 5) if k == 1 or k * decade <= extent_km / 4)
    label = f"{km:g} km" if km >= 1 else f"{1000 * km:g} m"
    axes.add_artist(AnchoredSizeBar(axes.transData, km, label, "lower right", pad=0.6, sep=4, frameon=False))


def _text_map(world: World, voltage_pu: Floats, width: int = 72, height: int = 22) -> list[str]:
    limits, buses = world.scenario.limits, world.network.buses
    fed = np.flatnonzero((buses.parent >= 0) & ~buses.substation)
    shown = buses.xy_m[np.concatenate([fed, buses.parent[fed], world.plan.clusters.head])]
    extent, last = np.maximum(np.ptp(shown, axis=0), 1e-9), np.array([width - 1, height - 1])
    scale = np.array([2, 1]) * (last / extent / [2, 1]).min()  # A character is twice as tall as it is wide.
    place = np.clip((buses.xy_m - shown.min(axis=0)) * scale, 0, last)

    # Points along each line, a character apart at most, take the voltage at its far bus.
    span = place[buses.parent[fed]] - place[fed]
    counts = np.ceil(np.abs(span).max(axis=1)).astype(int) + 1
    line = np.repeat(np.arange(len(fed)), counts)
    along = (np.arange(len(line)) - np.repeat(counts.cumsum() - counts, counts)) / counts[line]
    points = np.concatenate([place, place[fed[line]] + along[:, None] * span[line]])
    cell = np.rint(points).astype(int) @ [1, width]
    voltage = _bus_voltage(world, voltage_pu)
    voltage = np.append(voltage, voltage[fed[line]])

    marks = np.full(width * height, " ")
    marks[cell[len(buses) :]] = "."
    marks[cell[voltage > limits.v_max_pu]], marks[cell[voltage < limits.v_min_pu]] = "+", "-"
    outside, inverters = np.isin(marks, ("+", "-")), cell[world.inverters.ports.bus]
    marks[cell[world.plan.clusters.head]] = "L"
    marks[inverters] = np.where(outside[inverters], "@", "o")
    marks[cell[_substations(world)]] = "S"
    text = "\n".join("".join(row).rstrip() for row in marks.reshape(height, width)[::-1])
    return [
        text.strip("\n"),
        ". within limits   + too high   - too low   S substation   L leader",
        "o inverter        @ inverter where the voltage is outside the limits",
    ]


def _text_profile(world: World, voltage_pu: Floats, width: int = 41) -> list[str]:
    limits = world.scenario.limits
    voltage = voltage_pu[world.monitored]
    distance = world.network.buses.distance_km[world.network.nodes.bus[world.monitored]]
    edges = np.linspace(0, max(distance.max(), 1e-3), 9)
    stretch = np.minimum(np.digitize(distance, edges), 8)
    span = limits.v_max_pu - limits.v_min_pu
    rows = ["   up to   lowest  highest"]
    for k in np.unique(stretch):
        low, high = voltage[stretch == k].min(), voltage[stretch == k].max()
        places = (np.array([low, high, limits.v_min_pu, limits.v_max_pu]) - limits.v_min_pu) / span
        first, last, *marks = np.clip(np.rint((places + 0.5) / 2 * (width - 1)), 0, width - 1).astype(int)
        bar = np.full(width, " ")
        bar[first : last + 1], bar[marks] = "=", "|"
        rows.append(f"{edges[k]:5.2f} km  {low:7.3f}  {high:7.3f}  {''.join(bar).rstrip()}")
    return rows
