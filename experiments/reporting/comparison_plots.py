"""Figures that compare the controllers of a benchmark on one scenario. Call them within `house_style`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from feedergym.envs.rendering import draw_map
from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.world import World
from feedergym.experiments.benchmark.columns import CURTAILED, VIOLATION, WITHIN, TableColumn
from feedergym.experiments.benchmark.estimates import Estimate, bootstrap
from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.episodes.trajectory import Trajectory
from feedergym.experiments.reporting import equipment_plots, plots
from feedergym.experiments.reporting.looks import add_legend, look

_BEYOND_PU = 0.04


def trade_off(results: Results, scenario: str) -> Figure:
    """Time within limits and the violation integral, each against curtailment."""
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    shown = [c for c in results.controllers if results.values(scenario, c, CURTAILED.metric)]
    for axes, column in zip(figure.subplots(1, 2), (VIOLATION, WITHIN), strict=True):
        for controller in shown:
            x, y = ([results.estimate(scenario, controller, c.metric)] for c in (CURTAILED, column))
            (across, x_error), (up, y_error) = _bars(x, CURTAILED), _bars(y, column)
            axes.errorbar(across, up, y_error, x_error, ls="", elinewidth=0.8, **look(results, controller))
        axes.set(xlabel="curtailed energy (%)")
        right = max(axes.get_xlim()[1], 1)
        if right > 25:  # One wasteful controller must not squeeze the others into a corner.
            axes.set_xscale("asinh", linear_width=3)
            ticks = [0, 2, 5, 10, 20, 50, 100]
            axes.set_xticks(ticks, map(str, ticks))
            axes.xaxis.set_minor_locator(NullLocator())
            axes.set_xlim(-0.5, 1.1 * right)
        else:
            axes.set_xlim(-0.04 * right, right)
        _scale(axes, column, [v for c in shown for v in results.values(scenario, c, column.metric).values()])
    add_legend(figure, results, shown)
    return figure


def degradation(results: Results, scenario: Scenario) -> Figure:
    """Time within limits, violation and curtailment as the delays grow, and as packets are lost."""
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    name, links = scenario.name, scenario.communication
    points = results.sweep(name)
    shown = [c for c in results.controllers if any(results.cells(point, c) for point in points)]
    for row, kind in zip(figure.subplots(2, 3), ("delay", "loss"), strict=True):
        levels = {name: 1.0 if kind == "delay" else links.packet_loss}
        levels |= {point: stress.level for point, stress in points.items() if stress.kind == kind}
        x = np.log(list(levels.values())) if kind == "delay" else 100 * np.array(list(levels.values()))
        for axes, column in zip(row, (WITHIN, VIOLATION, CURTAILED), strict=True):
            for place, controller in enumerate(shown):
                y, error = _bars(_sweep(results, list(levels), controller, column), column)
                aside = 0.008 * np.ptp(x) * (place - (len(shown) - 1) / 2)
                axes.errorbar(x + aside, y, error, lw=1, elinewidth=0.5, **look(results, controller, 5))
            if kind == "delay":
                axes.set_xticks(x, [f"{level * links.cluster_delay_s:g}" for level in levels.values()])
            else:
                axes.set_xticks(x)
            axes.set_xlabel("delay between clusters (s)" if kind == "delay" else "packet loss (%)")
            values = [v for p in levels for c in shown for v in results.values(p, c, column.metric).values()]
            _scale(axes, column, values)
    add_legend(figure, results, shown)
    return figure


def timelines(scenario: Scenario, trajectories: dict[str, Trajectory]) -> Figure:
    """One episode under each controller: voltages, power and any equipment, all on the same scales."""
    columns = 3 if len(trajectories) in (5, 6, 9) else min(len(trajectories), 4)
    rows = -(-len(trajectories) // columns)
    strips = equipment_plots.strips(list(trajectories.values()))
    legend = 0.2 * bool(strips)
    height = (2.5 + 0.8 * len(strips)) * rows + 0.35 + legend
    figure = Figure(figsize=(10, height))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0.065,
        right=0.985,
        top=1 - (0.55 + legend) / height,
        bottom=0.42 / height,
        wspace=0.12,
        hspace=0.3 * 2.5 / (2.5 + len(strips)),
    )
    unit_kw, power_label = plots.power_unit(list(trajectories.values()))
    limits, courses = scenario.limits, trajectories.values()
    low = min(course["v_min_pu"].min(initial=limits.v_min_pu) for course in courses) - 0.008
    high = max(course["v_max_pu"].max(initial=limits.v_max_pu) for course in courses) + 0.008
    low, high = max(low, limits.v_min_pu - _BEYOND_PU), min(high, limits.v_max_pu + 3 * _BEYOND_PU)
    peak = max(
        course[key].max(initial=1e-3) for course in courses for key in ("available_kw", "reactive_kvar")
    )
    for place, (controller, trajectory) in enumerate(trajectories.items()):
        ratios = 3, 2, *[2] * len(strips)
        stack = grid[place].subgridspec(len(ratios), 1, height_ratios=ratios, hspace=0.12)
        voltage, power, *further = panels = [figure.add_subplot(stack[k]) for k in range(len(ratios))]
        plots.draw_voltages(voltage, scenario, trajectory)
        plots.draw_power(power, scenario, trajectory, unit_kw)
        for axes, strip in zip(further, strips, strict=True):
            strip.draw(axes, trajectory["time_s"] / plots.time_unit(scenario)[0], trajectory)
            axes.set(ylim=strip.limits)
            axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        plots.thin_lines(panels, trajectory, 0.4)
        voltage.set(ylim=(low, high))
        lowest, highest = trajectory["v_min_pu"].min(initial=low), trajectory["v_max_pu"].max(initial=high)
        if lowest < low or highest > high:
            note = f"off the scale, to {lowest if lowest < low else highest:.2f} pu"
            voltage.text(
                0.98,
                0.03,
                note,
                transform=voltage.transAxes,
                ha="right",
                va="bottom",
                fontsize=7,
                bbox={"fc": "white", "lw": 0, "pad": 1},
            )
        voltage.set_title(plots.label(controller), y=1, pad=3)
        power.set(ylim=(0, 1.08 * peak / unit_kw))
        voltage.yaxis.set_major_locator(MaxNLocator(5, steps=(1, 5, 10)))
        power.yaxis.set_major_locator(MaxNLocator(3))
        for axes, text in zip(panels, ("pu", power_label, *(strip.unit for strip in strips)), strict=True):
            axes.set(xlim=voltage.get_xlim(), xticks=[])
            axes.tick_params(labelsize=8, labelleft=place % columns == 0)
            axes.set_ylabel(text if place % columns == 0 else "", fontsize=8)
        panels[-1].xaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 5, 6, 10)))
        time_label = plots.label_time(panels[-1], scenario, trajectory, 4)
        if place + columns >= len(trajectories):
            panels[-1].set_xlabel(time_label, labelpad=2)
    handles = {each.get_label(): each for axes in figure.axes for each in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=list(handles.values()), loc="upper center", ncols=6, borderaxespad=0.2)
    return figure


def maps(world: World, trajectories: dict[str, Trajectory]) -> Figure:
    """The feeder at the same sunny moment under each controller."""
    width, height = np.ptp(world.network.buses.xy_m[~world.network.buses.substation], axis=0) + 1e-9
    tall = float(np.clip(8.4 / len(trajectories) * height / width, 1.8, 4))
    figure = Figure(figsize=(10, tall + 1.1), layout="constrained")
    panels = figure.subplots(1, len(trajectories), squeeze=False)[0]
    for axes, (controller, trajectory) in zip(panels, trajectories.items(), strict=True):
        voltage_pu = trajectory["snapshot_pu"].astype(float)
        lines = draw_map(axes, world, voltage_pu, links=False, loading=trajectory.get("peak_loading"))
        lines.set_linewidth(0.7 * np.asarray(lines.get_linewidth()))  # type: ignore[attr-defined]
        axes.get_legend().remove()
        watched = voltage_pu[world.monitored]
        title = f"{plots.label(controller)}\n{watched.min():.3f} to {watched.max():.3f} pu"
        if "max_loading" in trajectory:
            title += f", loading {trajectory['max_loading'].max(initial=0):.0%}"
        axes.set_title(title)
        axes.set_frame_on(False)
    figure.colorbar(lines, ax=panels, label="voltage (pu)", extend="both", pad=0.015)
    handles = {each.get_label(): each for axes in panels for each in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=list(handles.values()), loc="outside lower center", ncols=len(handles))
    return figure


def _sweep(
    results: Results, points: list[str], controller: str, column: TableColumn
) -> list[Estimate | None]:
    """An estimate at each point, from the seeds that were run at all of them."""
    seeds = set.intersection(*(set(results.cells(point, controller)) for point in points))
    by_seed = (results.values(point, controller, column.metric) for point in points)
    return [bootstrap([value for seed, value in values.items() if seed in seeds]) for values in by_seed]


def _bars(estimates: list[Estimate | None], column: TableColumn) -> tuple[Any, Any]:
    """Means, and the distances down and up to the ends of their intervals."""
    mean, low, high = column.scale * np.array([e[:3] if e else [np.nan] * 3 for e in estimates]).T
    return mean, [mean - low, high - mean]


def _scale(axes: Axes, column: TableColumn, values: list[float]) -> None:
    axes.grid(True)
    axes.set_axisbelow(True)
    if column is WITHIN:
        axes.set(ylabel="time within limits (%)", ylim=(-4, 104))
    elif column is CURTAILED:
        top = max(axes.get_ylim()[1], 1)
        axes.set(ylabel="curtailed energy (%)", ylim=(-0.04 * top, top))
    else:
        # Logarithmic over at most five decades, and linear below them so that zero has a place.
        positive = [value for value in values if value > 0] or [1.0]
        linear = 10 ** np.floor(np.log10(max(min(positive), max(positive) / 1e4)))
        axes.set_yscale("symlog", linthresh=linear, linscale=0.6)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.set(ylabel="violation integral (pu s)", ylim=(-0.25 * linear, 2 * max(positive)))
