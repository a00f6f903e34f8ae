"""The highest and lowest voltage of IEEE 8500 as its ten plants grow, with limited reactive power."""

from contextlib import closing
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from feedergym.envs.errors import PowerFlowError
from feedergym.envs.scenarios import Scenario, load_scenario
from feedergym.envs.scenarios.world import World
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.paper.findings import Claim, Columns, Findings, stacked
from feedergym.experiments.paper.maps import draw_lines
from feedergym.experiments.paper.step_test import step_test
from feedergym.experiments.reporting.plots import HIGH, LOW

_MOVED_KM, _WORSE_PU = 1.0, 0.005


def run(scenario: Scenario | str = "ieee8500-paper", levels: int = 10) -> Findings:
    """Scale the scenario's plants and their inverters in `levels` steps, and let the ``q`` control settle."""
    scenario = load_scenario(scenario, step_s=1.0, steps=100, sun={"start_s": 0.0, "ramp_s": 20.0})
    rows: list[Columns] = []
    for level in range(1, levels + 1):
        sites = [dict(site) | {"peak_kw": site.peak_kw * level / levels} for site in scenario.solar.sites]
        with closing(VoltageControlEnv(scenario.updated(solar={"sites": sites}))) as env:
            world, test = env.world, step_test(env, "q")
        if test.failure:
            raise PowerFlowError(f"{scenario.name} at {level / levels:.0%} of its PV: {test.failure}.")
        if not rows:
            rows.append(_row(world, 0.0, world.base_voltage_pu, 0.0))
        penetration = world.inverters.peak_kw.sum() / world.network.loads.kw.sum()
        rows.append(_row(world, penetration, test.voltage_pu, test.setpoints[:, 0].mean()))
    table, limits = stacked(rows), scenario.limits
    outside = (table["v_max_pu"] > limits.v_max_pu) | (table["v_min_pu"] < limits.v_min_pu)
    return Findings(
        _claims(table, outside), {"penetration": _figure(world, table, outside)}, {"penetration": table}
    )


def _row(world: World, penetration: float, voltage_pu: Any, utilisation: float) -> Columns:
    row: dict[str, Any] = {"penetration": penetration, "mean_reactive_utilisation": utilisation}
    nodes, watched = world.network.nodes, np.where(world.monitored, voltage_pu, np.nan)
    for side, node in ("max", np.nanargmax(watched)), ("min", np.nanargmin(watched)):
        x, y = world.network.buses.xy_m[nodes.bus[node]] / 1000
        row |= {f"v_{side}_pu": watched[node], f"{side}_node": nodes.names[node]}
        row |= {f"{side}_x_km": x, f"{side}_y_km": y}
    return row


def _places(table: Columns, side: str) -> Any:
    return np.column_stack([table[f"{side}_x_km"], table[f"{side}_y_km"]])


def _claims(table: Columns, outside: Any) -> list[Claim]:
    high, low, penetration = table["v_max_pu"], table["v_min_pu"], table["penetration"]
    first = int(outside.argmax())
    moved = {
        side: np.linalg.norm(_places(table, side) - _places(table, side)[0], axis=1).max()
        for side in ("max", "min")
    }
    return [
        Claim(
            "With limited Q, violations begin above some penetration",
            f"within limits to {penetration[first - 1]:.0%}, outside from {penetration[first]:.0%}"
            if first
            else f"{outside.sum()} of {len(outside)} levels are outside the limits",
            "the two lowest levels are within limits, and none after the first violation",
            first > 1 and outside[first:].all(),
            "no one penetration divides the levels within limits from the rest",
        ),
        Claim(
            "The highest and the lowest voltage worsen together",
            f"{low[0]:.3f} to {high[0]:.3f} pu without PV, "
            f"{low[-1]:.3f} to {high[-1]:.3f} pu at {penetration[-1]:.0%}",
            f"both are {_WORSE_PU} pu worse at the last level than without PV",
            min(high[-1] - high[0], low[0] - low[-1]) >= _WORSE_PU,
            "Q holds the highest voltage, and the lowest pays"
            if high[-1] - high[0] < _WORSE_PU
            else "PV lifts the lowest too",
        ),
        Claim(
            "Their locations move",
            f"the highest by up to {moved['max']:.1f} km, the lowest by up to {moved['min']:.1f} km",
            f"each moves by {_MOVED_KM:g} km or more",
            min(moved.values()) >= _MOVED_KM,
            "the highest stays put: with taps frozen, it is at the output of the farthest regulator, "
            "and the plants lift that node along with their own"
            if moved["max"] < _MOVED_KM
            else "the lowest stays put",
        ),
    ]


def _figure(world: World, table: Columns, outside: Any) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    curve, place = figure.subplots(1, 2)
    percent, limits = 100 * table["penetration"], world.scenario.limits
    curve.axhspan(limits.v_min_pu, limits.v_max_pu, color="0.94", lw=0, label="within limits")
    if outside.any():
        curve.axvline(percent[outside.argmax()], color="0.3", ls=":", label="first violation")
    draw_lines(place, world)
    for side, name, colour, offset in ("max", "highest", HIGH, (-42, 6)), ("min", "lowest", LOW, (-12, -15)):
        curve.plot(percent, table[f"v_{side}_pu"], "o-", ms=3.5, color=colour, label=f"{name} voltage")
        xy = _places(table, side)
        place.plot(*xy.T, "o", ms=6, color=colour, label=f"{name} voltage", zorder=4)
        moves = np.flatnonzero(np.linalg.norm(np.diff(xy, axis=0), axis=1) > 0.3) + 1
        for stay in np.split(np.arange(len(xy)), moves):
            first, last = stay[0], stay[-1]
            text = f"{percent[first]:.0f}" + (f"–{percent[last]:.0f}%" if last > first else "%")
            place.annotate(text, xy[first], offset, textcoords="offset points", color=colour, weight="bold")
            if first:
                arrow = {"arrowstyle": "->", "color": colour, "shrinkA": 4, "shrinkB": 4}
                place.annotate("", xy[first], xy[first - 1], arrowprops=arrow)
    curve.set(
        xlabel="penetration (% of peak load)", ylabel="voltage (pu)", title="(a) Extremes under Q control"
    )
    place.set_title("(b) Where they are, by penetration")
    for axes in curve, place:
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=4, columnspacing=1, handletextpad=0.3
        )
    return figure
