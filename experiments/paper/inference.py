"""Voltage inference after a large change: below bus 72 of IEEE 123, and over all of IEEE 8500."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.inference import infer, interpolation
from feedergym.envs.grid.network import Network
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import World, build_world
from feedergym.experiments.paper.findings import Claim, Findings, stacked
from feedergym.experiments.paper.operating_points import power_flows

_STARTS = ((0.2, 0.0), (0.3, 0.1), (0.4, 0.0), (0.2, 0.2))
"""The output at buses 72 and 95 when the meters are read, over the total load. The paper gives none."""
_EVENT = np.array([-0.2, 0.4])
_LOAD_DROP = 0.2
_PAPER_PU = 0.01
_FORMS = {
    "stale": ("last meter reading", "0.5"),
    "as_printed": ("ratio form as printed", "#c2410c"),
    "numerator_fixed": ("numerator fixed", "#e0a100"),
    "ratio": ("fixed and guarded", "#1d4ed8"),
    "weighted": ("weighted changes", "#15803d"),
}


def run() -> Findings:
    """Both feeders."""
    return ieee123() + everywhere(build_world(load_scenario("ieee8500-paper")))


def ieee123() -> Findings:
    """The paper's event, with sensors at buses 72 and 95 only, from four starting outputs."""
    solar = {"placement": "sites", "sites": [{"bus": bus, "peak_kw": 2500.0} for bus in ("72", "95")]}
    world = build_world(load_scenario("ieee123", solar=solar, demand={"scale": 1.0}))
    network, ports = world.network, world.inverters.ports
    names, plan = np.array(network.nodes.names), interpolation(network, ports.positive.ravel())
    nodes = np.flatnonzero(_below(network, ports.bus[0])[network.nodes.bus])
    nodes = nodes[np.lexsort((network.nodes.bus[nodes], [name[-1] for name in names[nodes]]))]
    phase = np.array([int(name[-1]) - 1 for name in names[nodes]])
    near, far = ports.positive[:, phase]
    between = np.isin(network.nodes.bus[nodes], _way_up(network, ports.bus[1]))
    parts = []
    with power_flows(world.circuit) as solve:
        for start in _STARTS:
            then = solve(1.0, np.array(start) * network.loads.kw.sum())
            now = solve(1 - _LOAD_DROP, (start + _EVENT) * network.loads.kw.sum())
            share = (then[nodes] - then[near]) / (then[far] - then[near])
            parts.append(
                {
                    "start_72": start[0],
                    "start_95": start[1],
                    "node": names[nodes],
                    "between_sensors": between.astype(int),
                    "true_pu": now[nodes],
                    "stale_pu": then[nodes],
                    "as_printed_pu": now[near] + (now[far] - then[near]) * share,
                    "numerator_fixed_pu": now[near] + (now[far] - now[near]) * share,
                    "ratio_pu": infer(plan, then, now, "ratio")[nodes],
                    "weighted_pu": infer(plan, then, now)[nodes],
                }
            )
    table = stacked(parts)
    errors = {form: np.abs(table[f"{form}_pu"] - table["true_pu"]) for form in _FORMS}
    below = {form: error.max() for form, error in errors.items()}
    on_path = {form: error[table["between_sensors"] == 1].max() for form, error in errors.items()}
    paper = f"at most {1.5 * _PAPER_PU:g} pu at every node below bus 72"
    claims = [
        Claim(
            "Inference errs by about 1% on IEEE 123, as printed",
            f"{below['as_printed']:.3f} pu below bus 72, {on_path['as_printed']:.3f} pu between the sensors; "
            f"the stale reading errs by {below['stale']:.3f} pu",
            paper,
            below["as_printed"] <= 1.5 * _PAPER_PU,
            "its numerator mixes two instants, and its denominator can be near zero",
        ),
        Claim(
            "Inference errs by about 1% with the ratio form fixed and guarded",
            f"{below['ratio']:.4f} pu below bus 72, {on_path['ratio']:.4f} pu between the sensors; "
            f"{below['numerator_fixed']:.3f} pu without the guard",
            paper,
            below["ratio"] <= 1.5 * _PAPER_PU,
            "on a lateral, a node's reading says little about where it joins the sensors' path",
        ),
        Claim(
            "Inference errs by about 1% with weighted changes in place of the ratio",
            f"{below['weighted']:.4f} pu over the {len(nodes)} nodes below bus 72",
            paper,
            below["weighted"] <= 1.5 * _PAPER_PU,
            "no sensor sees the load change on a lateral",
        ),
    ]
    summary = {
        "form": list(_FORMS),
        "below_72_pu": list(below.values()),
        "between_sensors_pu": list(on_path.values()),
    }
    figure = _ieee123_figure(parts[0], phase == 0, on_path, below)
    return Findings(claims, {"ieee123": figure}, {"ieee123": table, "ieee123_worst_error": summary})


def everywhere(world: World) -> Findings:
    """Every monitored node, from the scenario's own sensors, when all PV starts and the load drops by 20%."""
    measured, load = world.plan.stations.nodes, world.scenario.demand.scale
    plan = interpolation(world.network, np.unique(measured[measured >= 0]))
    with power_flows(world.circuit) as solve:
        then, now = solve(load, 0.0), solve((1 - _LOAD_DROP) * load, world.inverters.peak_kw)
    estimates = {"stale": then, "ratio": infer(plan, then, now, "ratio"), "weighted": infer(plan, then, now)}
    errors = {form: np.abs(estimate - now)[world.monitored] for form, estimate in estimates.items()}
    worst, nodes = {form: error.max() for form, error in errors.items()}, world.monitored.sum()
    claim = Claim(
        f"Inference covers all of IEEE 8500 from {len(world.plan.clusters)} clusters",
        f"over {nodes:,} nodes, "
        f"{worst['weighted']:.4f} pu at worst and {errors['weighted'].mean():.4f} pu on "
        f"average; ratio form {worst['ratio']:.4f} pu, stale reading {worst['stale']:.3f} pu",
        f"weighted changes err by at most {_PAPER_PU} pu",
        worst["weighted"] <= _PAPER_PU,
        "no sensor sees the load change behind a service transformer",
    )
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for form, error in errors.items():
        label = f"{_FORMS[form][0]}: at worst {worst[form]:.4f} pu"
        axes.semilogx(np.sort(error), np.linspace(0, 100, nodes), color=_FORMS[form][1], label=label)
    axes.set(xlabel="error (pu)", ylabel="nodes with a smaller error (%)", xlim=(1e-5, None))
    axes.set_title(f"IEEE 8500, {nodes:,} nodes: PV starts and the load drops by {_LOAD_DROP:.0%}")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid()
    figure.legend(loc="outside lower center")
    table = {"node": np.array(world.network.nodes.names)[world.monitored], "true_pu": now[world.monitored]}
    table |= {f"{form}_pu": estimate[world.monitored] for form, estimate in estimates.items()}
    return Findings([claim], {"ieee8500": figure}, {"ieee8500": table})


def _below(network: Network, head: int) -> Mask:
    inside = np.arange(len(network.buses) + 1) == head  # The extra entry answers for the parent -1.
    for bus in network.buses.order:
        inside[bus] |= inside[network.buses.parent[bus]]
    return inside[:-1]


def _way_up(network: Network, bus: int) -> Ints:
    way = [bus]
    while network.buses.parent[way[-1]] >= 0:
        way.append(network.buses.parent[way[-1]])
    return np.array(way)


def _ieee123_figure(
    case: dict[str, Any], shown: Mask, on_path: dict[str, Floats], below: dict[str, Floats]
) -> Figure:
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    profile, bars = figure.subplots(1, 2, width_ratios=(3, 2))
    buses = np.array([int(name.partition(".")[0]) for name in case["node"][shown]])
    order = np.argsort(buses)
    labels = buses[order].astype(str)
    profile.plot(labels, case["true_pu"][shown][order], color="black", label="true voltage")
    for form, marker in ("stale", "s"), ("as_printed", "x"), ("ratio", "+"), ("weighted", "o"):
        label, colour = _FORMS[form]
        profile.plot(
            labels, case[f"{form}_pu"][shown][order], marker, ms=5, mfc="none", color=colour, label=label
        )
    profile.set(
        xlabel="bus", ylabel="voltage (pu)", title="(a) Phase 1 after the event, from the first start"
    )
    profile.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3)
    rows = np.arange(len(_FORMS))
    for offset, worst, colour, label in (
        (-0.2, on_path, "0.7", "between 72 and 95"),
        (0.2, below, "0.25", "all below 72"),
    ):
        drawn = bars.barh(rows + offset, list(worst.values()), 0.38, color=colour, label=label, log=True)
        bars.bar_label(drawn, fmt="%.2g", padding=2, fontsize="small")
    bars.set_yticks(rows, [label for label, _ in _FORMS.values()])
    bars.set(
        xlabel="error (pu)",
        title="(b) Worst error, all phases and starts",
        xlim=(1e-4, 4 * max(below.values())),
    )
    bars.xaxis.set_major_formatter("{x:g}")
    bars.invert_yaxis()
    bars.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return figure
