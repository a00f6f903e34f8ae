"""The look that all figures of runs and benchmarks share, and the figures of one episode."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from feedergym.envs.arrays import Floats
from feedergym.envs.rendering import clock_text, draw_map, draw_profile
from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.world import World
from feedergym.experiments.episodes.trajectory import Trajectory
from feedergym.experiments.reporting import equipment_plots

HIGH, LOW, SUN, DELIVERED = "#c2410c", "#1d4ed8", "#e0a100", "#15803d"
_DENSE_ROWS = 1000
_CLOCK_TICKS_MIN = (5, 10, 15, 30, 60, 120, 180, 360, 720, 1440)
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save figures within this, where users' names are plain text even with dollar signs."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def image(figure: Figure, kind: str = "png") -> bytes:
    """A figure as a ``png`` or ``pdf`` file."""
    figure.savefig(
        stream := io.BytesIO(),
        format=kind,
        dpi=170,
        metadata={"Software" if kind == "png" else "CreationDate": None},
    )
    return stream.getvalue()


def label(name: str, width: int = 26) -> str:
    """A user's name on one line, shortened in the middle."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= width else f"{name[: width // 3]}…{name[width // 3 - width + 1 :]}"


def time_unit(scenario: Scenario) -> tuple[float, str]:
    """The seconds in the unit that suits an episode, and the axis label."""
    duration_s = scenario.steps * scenario.step_s
    unit_s, unit = (3600, "h") if duration_s > 3 * 3600 else (60, "min") if duration_s > 900 else (1, "s")
    return unit_s, f"time ({unit})"


def label_time(axes: Axes, scenario: Scenario, trajectory: Trajectory, most_ticks: int = 8) -> str:
    """Tick an episode of version 1 by the clock, if it is long enough for that. Returns the axis label."""
    (unit_s, elapsed), duration_s = time_unit(scenario), scenario.steps * scenario.step_s
    ticks_s = [60 * minutes for minutes in _CLOCK_TICKS_MIN if 60 * minutes * most_ticks >= duration_s]
    if "start_clock_s" not in trajectory or unit_s == 1 or not ticks_s:
        return elapsed
    start_s, tick_s = float(trajectory["start_clock_s"]), ticks_s[0]
    clocks_s = np.arange(np.ceil(start_s / tick_s) * tick_s, start_s + duration_s, tick_s)
    axes.set_xticks((clocks_s - start_s) / unit_s, map(clock_text, clocks_s))
    return "time of day"


def moment(trajectory: Trajectory) -> str:
    """When the trajectory's snapshot was taken."""
    time_s = float(trajectory["snapshot_time_s"])
    if "start_clock_s" in trajectory:
        return clock_text(float(trajectory["start_clock_s"]) + time_s)
    return f"t = {time_s:g} s"


def draw_voltages(axes: Axes, scenario: Scenario, trajectory: Trajectory) -> None:
    """The highest and lowest monitored voltage over time, on the band that they must keep to."""
    unit_s, limits = time_unit(scenario)[0], scenario.limits
    time = trajectory["time_s"] / unit_s
    axes.axhspan(limits.v_min_pu, limits.v_max_pu, color="0.94", lw=0, label="within limits")
    for limit in limits.v_min_pu, limits.v_max_pu:
        axes.axhline(limit, color="0.35", lw=0.6, ls="--")
    axes.plot(time, trajectory["v_max_pu"], color=HIGH, label="highest voltage")
    axes.plot(time, trajectory["v_min_pu"], color=LOW, label="lowest voltage")
    equipment_plots.draw_trips(axes, time, trajectory)
    axes.set_xlim(0, scenario.steps * scenario.step_s / unit_s)


def draw_power(axes: Axes, scenario: Scenario, trajectory: Trajectory, unit_kw: float) -> None:
    """Delivered and curtailed real power, and the reactive power used, over time."""
    time, available = trajectory["time_s"] / time_unit(scenario)[0], trajectory["available_kw"] / unit_kw
    delivered = available - trajectory["curtailed_kw"] / unit_kw
    axes.fill_between(time, delivered, available, color=SUN, alpha=0.55, lw=0, label="curtailed")
    axes.plot(time, delivered, color=DELIVERED, label="delivered power")
    axes.plot(time, trajectory["reactive_kvar"] / unit_kw, color="#7e22ce", lw=0.9, label="reactive power")


def thin_lines(panels: Iterable[Axes], trajectory: Trajectory, width: float) -> None:
    """Draw a long episode's lines this fine, so that passing clouds do not blot them."""
    if len(trajectory["step"]) > _DENSE_ROWS:
        for line in (line for axes in panels for line in axes.lines):
            line.set_linewidth(width)


def power_unit(trajectories: Sequence[Trajectory]) -> tuple[float, str]:
    """The kilowatts in the unit that suits these episodes, and the axis label."""
    peak_kw = max(trajectory["available_kw"].max(initial=0) for trajectory in trajectories)
    return (1000, "MW, Mvar") if peak_kw >= 1000 else (1, "kW, kvar")


def timeline(world: World, trajectory: Trajectory, title: str) -> Figure:
    """An episode's voltages, power and inverter set-points over time, and on version 1 its equipment."""
    scenario = world.scenario
    rows = 2 + (world.equipment is not None) + ("battery" in world.inverters.kinds)
    figure = Figure(figsize=(10, 1.4 + 2.3 * rows), layout="constrained")
    panels = figure.subplots(rows, 2, sharex=True)
    (voltage, utilisation), (power, curtailment) = panels[:2]
    unit_s = time_unit(scenario)[0]
    unit_kw, power_label = power_unit([trajectory])
    draw_voltages(voltage, scenario, trajectory)
    draw_power(power, scenario, trajectory, unit_kw)
    traced, agents = len(trajectory["agents"]), world.inverters.of_kind("pv").stop
    which = "each inverter" if traced == agents else f"{traced} of {agents:,} inverters"
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.9, traced))
    for axes, values in (
        (utilisation, trajectory["reactive_utilisation"]),
        (curtailment, 100 * trajectory["curtailment"]),
    ):
        axes.set_prop_cycle(color=colours)
        axes.plot(trajectory["time_s"] / unit_s, values, lw=0.8)
        axes.set_title(which, fontsize="medium")
    voltage.set_ylabel("voltage (pu)")
    power.set(ylabel=power_label, ylim=(0, None))
    utilisation.set(ylabel="reactive utilisation", ylim=(-1.05, 1.05))
    top = max(105 * float(trajectory["curtailment"].max(initial=0)), 5)
    curtailment.set(ylabel="curtailment (%)", ylim=(-0.02 * top, top))
    for axes in voltage, power:
        equipment_plots.legend_above(axes)
    if world.equipment is not None:
        equipment_plots.draw_panels(panels[2:], world, trajectory["time_s"] / unit_s, trajectory)
        thin_lines(panels.flat, trajectory, 0.6)
    for axes in panels[-1]:
        axes.set_xlabel(label_time(axes, scenario, trajectory))
    figure.suptitle(title)
    return figure


def snapshot(world: World, voltage_pu: Floats, title: str, loading: Floats | None = None) -> Figure:
    """The map and the voltage profile at one moment, with the branches that `loading` overloads."""
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    lines = draw_map(left, world, voltage_pu, loading=loading)
    figure.colorbar(lines, label="voltage (pu)", extend="both", shrink=0.8)
    draw_profile(right, world, voltage_pu)
    figure.suptitle(title)
    return figure
