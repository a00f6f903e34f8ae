"""A study's curve and its map."""

from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from feedergym.envs.rendering import draw_map
from feedergym.envs.rendering.places import overloaded
from feedergym.experiments.hosting.findings import percent
from feedergym.experiments.hosting.gauges import RATING
from feedergym.experiments.hosting.study import UNCONTROLLED, Capacity, Study
from feedergym.experiments.hosting.tables import SEARCH_LIMIT
from feedergym.experiments.reporting.plots import label

_PENETRATION = "penetration (% of the model's load)"
_COLOURS = "#0050a0", "#d9730d", "#009e73", "#cc5fa7", "#56b4e9", "#6d28d9", "#92400e", "#84cc16", "#000000"
_BOUND: dict[str, Any] = {"color": "firebrick", "lw": 1, "ls": "--", "zorder": 1}


def curve(study: Study) -> Figure:
    """Each controller's capacity in every draw, over what was measured at each penetration that was tried."""
    names, band = [each.controller for each in study.finished], study.growth.world.scenario.limits
    palette = cycle(_COLOURS)
    colours = {name: "#6b7280" if name == UNCONTROLLED else next(palette) for name in names}
    bars_high = 0.6 + 0.32 * len(study.finished)
    figure = Figure(figsize=(10, 6.2 + bars_high), layout="constrained")
    panels = figure.subplot_mosaic(
        [["bars", "bars"], ["outside", "curtailed"], ["voltage", "loading"]],
        height_ratios=(bars_high, 2.7, 2.7),
    )
    _draw_capacities(panels["bars"], study, colours)
    voltages = [band.v_min_pu, band.v_max_pu]
    for key, title, unit, measures, bounds in (
        ("outside", "time that PV breaks a limit,\nin the worst episode (%)", 100, ["time_outside"],
         [study.criteria.time_outside]),
        ("curtailed", "energy curtailed (%)", 100, ["curtailed_fraction"], [study.criteria.curtailment]),
        ("voltage", "highest and lowest voltage (pu)", 1, ["v_max_pu", "v_min_pu"], voltages),
        ("loading", "highest loading of\na stated rating (%)", 100, ["max_loading"], [1]),
    ):  # fmt: skip
        axes = panels[key]
        for capacity in study.finished:
            for measure in measures:
                _draw_measure(axes, capacity, measure, unit, colours[capacity.controller])
        for bound in bounds:
            axes.axhline(unit * bound, **_BOUND)
        axes.set(xlabel=_PENETRATION, ylabel=title)
        axes.sharex(panels["bars"])
        axes.grid(True)
        axes.set_axisbelow(True)
    for key in "outside", "curtailed":
        panels[key].set_yscale("symlog", linthresh=5, linscale=1.5)
        panels[key].set_yticks(ticks := [0, 2, 5, 10, 20, 50, 100], map(str, ticks))
        panels[key].set_ylim(-0.25, 120)
        panels[key].minorticks_off()
    if not study.equipment.enforced.any():
        panels["loading"].set_ylim(0, 110)
        panels["loading"].text(
            0.5, 0.7, "No rating is stated.", ha="center", transform=panels["loading"].transAxes
        )
    last = max(max(search.trials) for each in study.finished for search in each.searches)
    panels["bars"].set_xlim(0, 103 * last)
    grey: dict[str, Any] = {"color": "0.3", "marker": "o", "ms": 4}
    keys = {
        "median draw, holds": Line2D([], [], **grey),
        "median draw, does not hold": Line2D([], [], **grey, mfc="white"),
        "other draws": Line2D([], [], color="0.3", alpha=0.3, lw=0.8),
        "limit": Line2D([], [], **_BOUND),
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=4)
    return figure


def _draw_capacities(axes: Axes, study: Study, colours: dict[str, str]) -> None:
    for row, capacity in enumerate(study.finished):
        colour, median = colours[capacity.controller], capacity.median
        axes.barh(row, 100 * median.bracket.held, height=0.6, color=colour, alpha=0.45)
        for search in capacity.searches:
            marker = "o" if search.failed else ">"
            axes.plot(
                100 * search.bracket.held,
                row,
                marker,
                ms=5,
                color=colour,
                mec="white",
                mew=0.5,
                clip_on=False,
            )
        limit = median.failed and median.failed.limit
        text = f"median {percent(median.bracket.held)}: {limit.kind if limit else SEARCH_LIMIT}"
        end = 100 * capacity.ranked[-1].bracket.held
        axes.annotate(text, (end, row), (8, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(study.finished)), [label(each.controller) for each in study.finished])
    axes.set(title="Hosting capacity: the median draw, and a dot for each draw", xlabel=_PENETRATION)
    axes.invert_yaxis()


def _draw_measure(axes: Axes, capacity: Capacity, measure: str, unit: float, colour: str) -> None:
    """A line for each draw, with a gap where a power flow failed."""
    for search in capacity.searches:
        x = 100 * np.array([*search.trials])
        y = unit * np.array([getattr(trial, measure) for trial in search.trials.values()], dtype=float)
        if search is not capacity.median:
            axes.plot(x, y, color=colour, alpha=0.3, lw=0.8)
            continue
        axes.plot(x, y, color=colour, zorder=3)
        faces = [colour if trial.holds else "white" for trial in search.trials.values()]
        axes.scatter(x, y, s=16, c=faces, edgecolors=colour, linewidths=0.9, zorder=4)


def maps(study: Study) -> Figure:
    """For each controller, its median draw just past its capacity, with a ring round what gives way."""
    columns = min(len(study.finished), 2)
    rows = -(-len(study.finished) // columns)
    figure = Figure(figsize=(2.5 + 4.6 * columns, 5 * rows), layout="constrained")
    panels, lines = figure.subplots(rows, columns, squeeze=False).ravel(), None
    for axes, capacity in zip(panels, study.finished, strict=False):
        lines = _draw_limit(axes, study, capacity) or lines
    for axes in panels[len(study.finished) :]:
        axes.set_visible(False)
    if lines is not None:
        figure.colorbar(lines, ax=panels, label="most extreme voltage (pu)", extend="both", shrink=0.8 / rows)
    return figure


def _draw_limit(axes: Axes, study: Study, capacity: Capacity) -> Any:
    """Returns the lines that are coloured by voltage, unless no power flow was solved."""
    search, name = capacity.median, capacity.controller
    limit = search.failed and search.failed.limit
    penetration = search.bracket.failed if limit and limit.where else search.bracket.held
    if not penetration:
        axes.set_title(f"{label(name)}: no power flow with any PV")
        axes.set_axis_off()
        return None
    world = replace(study.gauges(penetration, search.draw).world, equipment=study.equipment)
    high, low, loading = study.folder.extremes(name, search.draw, penetration)
    band = world.scenario.limits
    voltage_pu = np.where(high - band.v_max_pu > band.v_min_pu - low, high, low)
    lines = draw_map(axes, world, voltage_pu, links=False, loading=loading)
    verdict = "where the search ends" if not limit else "the last that has a power flow"
    if limit and limit.where:
        buses, verdict = world.network.buses, f"{limit.kind} at {label(limit.where)}"
        bus = buses.names.index(limit.bus)
        if limit.kind == RATING:  # One in a substation is drawn at the substation's point.
            bus = overloaded(world, loading * (np.array(study.equipment.ratings.elements) == limit.where))[
                0, 1
            ]
        x, y = buses.xy_m[bus] / 1000
        axes.scatter(
            x, y, s=520, facecolors="none", edgecolors="black", linewidths=2, zorder=8, clip_on=False
        )
    axes.set_title(f"{label(name)} at {percent(penetration)}:\n{verdict}")
    return lines
