"""The extreme voltages of IEEE 8500 under Q control, as ten plants grow and as rooftop PV spreads."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import PowerFlowError
from feedergym.envs.scenarios import Scenario, load_scenario
from feedergym.envs.scenarios.scenario import Solar
from feedergym.envs.scenarios.world import World, build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.hosting.gauges import Gauges, equipment_of
from feedergym.experiments.hosting.growth import Growth, customer_sites
from feedergym.experiments.hosting.trial import Criteria, run_trial
from feedergym.experiments.hosting.without_pv import baseline
from feedergym.experiments.paper.findings import Claim, Columns, Findings, stacked
from feedergym.experiments.paper.maps import draw_lines
from feedergym.experiments.paper.step_test import STEADY_SHARE, step_test
from feedergym.experiments.reporting.plots import HIGH, LOW

_MOVED_KM, _SAME_PLACE_KM, _WORSE_PU = 1.0, 0.3, 0.005
_MOST_PLANTS = 100
"""More would hide the map."""
_LIMITED_POWER_FACTOR = 0.95
"""The paper does not say how it limits Q. Here, the ratings allow no lower power factor in full sun."""
_EARLY = (0.1, 0.2, 0.5)
"""Further levels, as shares of the first: with limited Q, violations begin early."""
_CASES = {"penetration": "", "limited": "Plants at power factor 0.95: ", "spreading": "Spreading PV: "}
"""The name of each case's files, and what its claims begin with."""


def run(scenario: Scenario | str = "ieee8500-paper", levels: int = 10) -> Findings:
    """Let the ``q`` control settle at `levels` penetrations, in each of the three cases."""
    scenario = load_scenario(scenario, step_s=1.0, steps=100, sun={"start_s": 0.0, "ramp_s": 20.0})
    limited = scenario.updated(solar={"oversize": 1 / _LIMITED_POWER_FACTOR})
    shares = [level / levels for level in range(1, levels + 1)]
    finer = [*(early / levels for early in _EARLY), *shares]
    return (
        _findings("penetration", *growing_plants(scenario, shares))
        + _findings("limited", *growing_plants(limited, finer))
        + _findings("spreading", *spreading(limited, finer))
    )


def growing_plants(scenario: Scenario, shares: Sequence[float]) -> tuple[World, Columns]:
    """The last world, and a row for each share of the scenario's plants and their inverters."""
    rows: list[Columns] = []
    for share in shares:
        sites = [dict(site) | {"peak_kw": site.peak_kw * share} for site in scenario.solar.sites]
        with closing(VoltageControlEnv(scenario.updated(solar={"sites": sites}))) as env:
            world, test = env.world, step_test(env, "q")
        if test.failure:
            raise PowerFlowError(f"{scenario.name} at {share:.0%} of its PV: {test.failure}.")
        if not rows:
            rows.append(_row(world, 0.0, 0.0, world.base_voltage_pu, world.base_voltage_pu))
        penetration = world.inverters.peak_kw.sum() / world.network.loads.kw.sum()
        rows.append(_row(world, penetration, test.setpoints[:, 0].mean(), test.voltage_pu, test.voltage_pu))
    return world, stacked(rows)


def spreading(scenario: Scenario, penetrations: Sequence[float]) -> tuple[World, Columns]:
    """The last world, and a row for each penetration, as customers get PV as large as their load.

    They do so in an order that ``solar.seed`` draws. Each level is a trial of a hosting study, of which only
    the last tenth is judged.
    """
    world = build_world(scenario)
    equipment, load_kw = equipment_of(world), Growth(world).load_kw
    sites = customer_sites(world, Solar(placement="random"), load_kw)
    sites = [sites[k] for k in np.random.default_rng(scenario.solar.seed).permutation(len(sites))]
    reached = np.cumsum([site.peak_kw for site in sites]) / load_kw
    base, control = baseline(Gauges(world, equipment), [0]), find_controller("q")
    criteria = Criteria(0.0, 0.0, (1 - STEADY_SHARE) * scenario.steps * scenario.step_s)
    rows = [_row(world, 0.0, 0.0, world.base_voltage_pu, world.base_voltage_pu)]
    for penetration in penetrations:
        built = sites[: np.abs(reached - penetration).argmin() + 1]
        world = build_world(scenario.updated(solar={"placement": "sites", "sites": built}))
        trial, extremes = run_trial(Gauges(world, equipment), control, base, criteria)
        if extremes is None or trial.reactive_kvar is None:
            raise PowerFlowError(f"{scenario.name} has no power flow at {penetration:.0%} penetration.")
        used = trial.reactive_kvar / (trial.pv_kw * math.sqrt(scenario.solar.oversize**2 - 1))
        rows.append(_row(world, trial.pv_kw / load_kw, -used, extremes.high_pu, extremes.low_pu))
    return world, stacked(rows)


def _findings(name: str, world: World, table: Columns) -> Findings:
    limits = world.scenario.limits
    outside = (table["v_max_pu"] > limits.v_max_pu) | (table["v_min_pu"] < limits.v_min_pu)
    claims = _claims(table, outside)
    if case := _CASES[name]:
        claims = [
            replace(one, statement=case + one.statement[0].lower() + one.statement[1:]) for one in claims
        ]
    return Findings(claims, {name: _figure(world, table, outside)}, {name: table})


def _row(world: World, penetration: float, utilisation: float, high_pu: Floats, low_pu: Floats) -> Columns:
    row: dict[str, Any] = {"penetration": penetration, "mean_reactive_utilisation": utilisation}
    nodes, watched = world.network.nodes, np.flatnonzero(world.monitored)
    for side, voltage_pu, find in ("max", high_pu, np.argmax), ("min", low_pu, np.argmin):
        node = watched[find(voltage_pu[watched])]
        x, y = world.network.buses.xy_m[nodes.bus[node]] / 1000
        row |= {f"v_{side}_pu": voltage_pu[node], f"{side}_node": nodes.names[node]}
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
    if len(world.inverters) > _MOST_PLANTS:
        next(marks for marks in place.collections if marks.get_label() == "PV plant").remove()
    for side, name, colour in ("max", "highest", HIGH), ("min", "lowest", LOW):
        curve.plot(percent, table[f"v_{side}_pu"], "o-", ms=3.5, color=colour, label=f"{name} voltage")
        xy = _places(table, side)
        place.plot(*xy.T, "o", ms=6, color=colour, label=f"{name} voltage", zorder=4)
        _label_places(place, xy, percent, colour)
    curve.set(
        xlabel="penetration (% of peak load)", ylabel="voltage (pu)", title="(a) Extremes under Q control"
    )
    place.set_title("(b) Where they are, by penetration")
    for axes in curve, place:
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=4, columnspacing=1, handletextpad=0.3
        )
    return figure


def _label_places(axes: Axes, xy: Floats, percent: Floats, colour: str) -> None:
    """An arrow for each move, and beside each place, facing outwards, the penetrations spent there."""
    moves = np.flatnonzero(np.linalg.norm(np.diff(xy, axis=0), axis=1) > _SAME_PLACE_KM) + 1
    texts: dict[int, list[str]] = {}
    for stay in np.split(np.arange(len(xy)), moves):
        first, last = stay[0], stay[-1]
        place = next((k for k in texts if np.linalg.norm(xy[k] - xy[first]) <= _SAME_PLACE_KM), first)
        texts.setdefault(place, []).append(
            f"{percent[first]:.0f}" + f"–{percent[last]:.0f}" * int(last > first)
        )
        if first:
            arrow = {"arrowstyle": "->", "color": colour, "shrinkA": 4, "shrinkB": 4}
            axes.annotate("", tuple(xy[first]), tuple(xy[first - 1]), arrowprops=arrow)
    for place, spans in texts.items():
        east, south = (xy[place] - xy[list(texts)].mean(axis=0)) * [1, -1] > 0
        axes.annotate(
            ", ".join(spans) + "%", tuple(xy[place]), (4 if east else -4, -4 if south else 4),
            textcoords="offset points", ha="left" if east else "right", va="top" if south else "bottom",
            color=colour, weight="bold",
        )  # fmt: skip
