"""Version 1's equipment over time: loading, taps and capacitors, batteries and trips."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from feedergym.envs.arrays import Floats
from feedergym.envs.rendering.pictures import BATTERY, OVERLOAD, UNENFORCED
from feedergym.envs.scenarios.world import World
from feedergym.experiments.episodes.trajectory import Trajectory

_MOST_NAMED = 12
_LOADINGS = "max_loading", "unenforced_loading"


class Strip(NamedTuple):
    """A low panel of which each episode in a comparison gets one, with the same limits."""

    draw: Callable[[Axes, Floats, Trajectory], None]
    unit: str
    limits: tuple[float, float]


def strips(trajectories: Sequence[Trajectory]) -> list[Strip]:
    """Those that these episodes of one scenario have something for."""
    first = trajectories[0]
    if "max_loading" not in first:
        return []
    found = [Strip(_draw_loading, "loading (%)", (0, max(map(_loading_top, trajectories))))]
    if len(first["devices"]):
        positions = np.concatenate([course["position"] for course in trajectories])
        found.append(
            Strip(_draw_positions, "position", (positions.min(initial=0) - 1, positions.max(initial=0) + 1))
        )
    if first["capacity_kwh"]:
        found.append(Strip(_draw_charge, "charge (%)", (0, 105)))
    return found


def draw_panels(panels: Any, world: World, time: Floats, trajectory: Trajectory) -> None:
    """Fill a row of two axes with loading and positions, and a second with the batteries if there are any."""
    assert world.equipment is not None
    loading, positions = panels[0]
    _draw_loading(loading, time, trajectory)
    loading.set(ylabel="loading (%)", ylim=(0, _loading_top(trajectory)))
    if world.equipment.enforced.any():
        worst = np.where(world.equipment.enforced, trajectory["peak_loading"], -1).argmax()
        loading.lines[-1].set_label(f"worst loading; peak at {trajectory['branches'][worst]:.22}")
    else:
        loading.lines[-1].remove()
    legend_above(loading, fontsize="small")

    names, devices = trajectory["devices"], len(world.equipment.switchgear)
    _draw_positions(positions, time, trajectory)
    positions.set_ylabel("tap, or steps in service")
    positions.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if not devices:
        positions.set_title("no regulator or bank can move", size="medium")
        positions.set_yticks([])
    elif devices <= _MOST_NAMED:
        short = [f"{name[:3]}. {name.partition('_')[2]:.12}" for name in names]
        legend_above(positions, positions.lines, short, fontsize="small")
    else:
        positions.set_title(f"{len(names)} of {devices:,} regulators and banks (dashed)", size="medium")

    if world.cells is not None:
        charge, power = panels[1]
        _draw_charge(charge, time, trajectory)
        charge.set(ylabel="state of charge (%)", ylim=(0, 105))
        charge.set_title(f"all batteries, {trajectory['capacity_kwh']:,.0f} kWh", size="medium")
        power.axhline(0, color="0.35", lw=0.6)
        power.plot(time, trajectory["charging_kw"], color=BATTERY, lw=0.9)
        most_kw = 1.05 * world.cells.power_kw.sum()
        power.set(ylabel="power (kW)", ylim=(-most_kw, most_kw))
        power.set_title("all batteries; positive charges", size="medium")


def draw_trips(axes: Axes, time: Floats, trajectory: Trajectory) -> None:
    """Mark along the top of the axes when inverters tripped, if any did."""
    if "trips" in trajectory and len(when := time[trajectory["trips"] > 0]):
        top = np.full(len(when), 0.98)
        axes.plot(when, top, "kv", ms=4, mew=0, transform=axes.get_xaxis_transform(), label="trip")


def legend_above(axes: Axes, *entries: Any, **style: Any) -> None:
    """Put the legend where the title would be."""
    axes.legend(
        *entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, borderaxespad=0.1, columnspacing=1,
        handlelength=1.5, **style,
    )  # fmt: skip


def _loading_top(trajectory: Trajectory) -> float:
    return 110 * max(trajectory[key].max(initial=1) for key in _LOADINGS if key in trajectory)


def _draw_loading(axes: Axes, time: Floats, trajectory: Trajectory) -> None:
    percent = 100 * trajectory["max_loading"]
    axes.axhline(100, color="0.35", lw=0.6, ls="--")
    if (percent > 100).any():
        axes.fill_between(time, 100, percent.clip(100), color=OVERLOAD, alpha=0.6, lw=0, label="overload")
    if "unenforced_loading" in trajectory:
        free = 100 * trajectory["unenforced_loading"]
        axes.plot(time, free, color=UNENFORCED, lw=0.9, label="not enforced")
    axes.plot(time, percent, color="0.2", lw=0.9, label="worst loading")


def _draw_positions(axes: Axes, time: Floats, trajectory: Trajectory) -> None:
    colours = mpl.colormaps["tab10"]
    for k, (name, position) in enumerate(zip(trajectory["devices"], trajectory["position"].T, strict=True)):
        style = "--" if name.startswith("capacitor") else "-"
        axes.plot(time, position, style, color=colours(k % 10), lw=0.9, drawstyle="steps-pre")


def _draw_charge(axes: Axes, time: Floats, trajectory: Trajectory) -> None:
    percent = 100 * trajectory["stored_kwh"] / trajectory["capacity_kwh"]
    axes.fill_between(time, percent, color=BATTERY, alpha=0.4, lw=0, label="state of charge")
    axes.plot(time, percent, color=BATTERY, lw=0.9)
