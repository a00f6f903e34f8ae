"""Learning curves: from training records to a table of points, and from that to a figure."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullFormatter, SymmetricalLogLocator

from feedergym.envs.errors import InputError
from feedergym.experiments.records.atomic_files import read_json
from feedergym.experiments.reporting import plots
from feedergym.experiments.training.history import RECORD_FILE

HEADINGS = "scenario", "method", "seed", "timesteps", "return"
_PANELS_ACROSS = 3
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6d28d9"
_MARKERS = "osD^v"


class Point(NamedTuple):
    """One validation's mean return. That of a reference controller has no seed."""

    scenario: str
    method: str
    seed: int | None
    timesteps: int
    value: float


def read_points(sources: Sequence[Path]) -> list[Point]:
    """From folders of one run or of its seeds, each a method of that name, and from tables of points."""
    points: dict[tuple[object, ...], Point] = {}
    for source in sources:
        try:
            found = _of_table(source) if source.is_file() else _of_folder(source)
        except InputError:
            raise
        except (KeyError, ValueError, TypeError, csv.Error):
            found = []
        if not found:
            raise InputError(
                f"{source} holds no learning curves. Give a folder that `feedergym train` or `marl` wrote, "
                "or the CSV file that this command wrote."
            )
        for point in found:
            if points.setdefault(point[:-1], point) != point and point.seed is not None:
                raise InputError(
                    f"Two runs on {point.scenario} are named {point.method}. Rename one's folder."
                )
            if points[point[:-1]] != point:
                raise InputError(
                    f"{source} was validated on other episodes of {point.scenario} than the runs before it, "
                    "so their curves cannot be compared. Draw it on its own."
                )
    return list(points.values())


def _of_folder(folder: Path) -> list[Point]:
    points = []
    for path in sorted(folder.glob(f"seed-*/{RECORD_FILE}")) or folder.glob(RECORD_FILE):
        record = read_json(path)
        reference, seed = record["reference"], record["identity"]["recipe"]["seed"]
        for tag, value in reference["scalars"].items():
            if tag.endswith("/return"):
                scenario = tag.removeprefix("validation/").removesuffix("/return")
                points.append(Point(scenario, reference["name"], None, 0, round(value, 2)))
                points += [
                    Point(
                        scenario,
                        folder.resolve().name,
                        seed,
                        entry["timesteps"],
                        round(entry["scalars"][tag], 2),
                    )
                    for entry in record["history"]
                ]
    return points


def _of_table(path: Path) -> list[Point]:
    with path.open(newline="", encoding="utf-8") as file:
        rows = [[row[heading] for heading in HEADINGS] for row in csv.DictReader(file)]
    return [
        Point(scenario, method, int(seed) if seed else None, int(timesteps), float(value))
        for scenario, method, seed, timesteps, value in rows
    ]


def draw(points: Sequence[Point], kind: str = "png") -> bytes:
    """A panel for each scenario, with each method's mean and range over its seeds, and the reference."""
    scenarios = list(dict.fromkeys(point.scenario for point in points))
    methods = list(dict.fromkeys(point.method for point in points if point.seed is not None))
    across, down = min(len(scenarios), _PANELS_ACROSS), math.ceil(len(scenarios) / _PANELS_ACROSS)
    with plots.house_style():
        figure = Figure((1.6 + 2.9 * across, 3.2 * down), layout="constrained")
        lines: dict[str, Line2D] = {}
        for place, scenario in enumerate(scenarios):
            axes = figure.add_subplot(down, across, place + 1, title=plots.label(scenario, 36))
            _panel(axes, [point for point in points if point.scenario == scenario], methods)
            axes.set_ylabel("" if place % across else "validation return")
            lines |= {str(line.get_label()): line for line in axes.lines}
        figure.legend(lines.values(), lines.keys(), loc="outside right center")
        return plots.image(figure, kind)


def _panel(axes: Axes, points: Sequence[Point], methods: Sequence[str]) -> None:
    for place, method in enumerate(methods):
        own = [point for point in points if point.method == method and point.seed is not None]
        if timesteps := sorted({point.timesteps for point in own}):
            seeds = [[point.value for point in own if point.timesteps == at] for at in timesteps]
            low, mean, high = np.transpose([(min(each), np.mean(each), max(each)) for each in seeds])
            colour, marker = _COLOURS[place % len(_COLOURS)], _MARKERS[place % len(_MARKERS)]
            # A leading _ would hide the entry.
            axes.plot(timesteps, mean, color=colour, marker=marker, ms=3.5, label=f" {plots.label(method)}")
            axes.fill_between(timesteps, low, high, color=colour, alpha=0.15, lw=0)
    for point in points:
        if point.seed is None:
            axes.axhline(point.value, color="0.2", ls="--", lw=1, label=f" {plots.label(point.method)}")
    axes.set_yscale("symlog", linthresh=0.1)
    axes.autoscale()
    axes.yaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=0.1, subs=[1, 2, 5]))
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("timesteps (one agent's actions)")
    axes.grid(axis="y")
