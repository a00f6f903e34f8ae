"""The step test of the generated 100,000-node system: no control, Q control, and coordinated control."""

from contextlib import closing

import numpy as np
from matplotlib.figure import Figure

from feedergym.envs.rendering import draw_map
from feedergym.envs.scenarios import Scenario, load_scenario
from feedergym.envs.scenarios.world import World
from feedergym.experiments.paper import cost
from feedergym.experiments.paper.findings import Claim, Findings, stacked
from feedergym.experiments.paper.step_test import StepTest, agent_clusters, step_test
from feedergym.experiments.reporting.plots import HIGH

_SIZE = {"nodes": 108_848, "buses": 53_011, "kW": 124_000, "kvar": 47_300}
_COUNTS = {"feeders": 12, "PVs": 42_146, "clusters": 268}
_CURTAILING = 0.005
_TITLES = {"none": "No control", "q": "Q control", "coordinated": "Coordinated Q and P control"}


def run(scenario: Scenario | str = "metro100k-paper", smaller: tuple[float, ...] = (0.01, 0.1)) -> Findings:
    """The three episodes, and the cost of the last at this size and at `smaller` shares of it."""
    scenario = load_scenario(scenario)
    costs = [cost.measure(scaled(scenario, share)) for share in smaller]
    env, ready_s = cost.ready(scenario)
    with closing(env):
        tests = [step_test(env, name) for name in _TITLES]
        costs.append(cost.of(env, tests[-1], ready_s))
    world = env.world
    network, nodes = world.network, np.flatnonzero(world.monitored)
    bus = network.nodes.bus[nodes]
    places = {"node": np.array(network.nodes.names)[nodes], "cluster": world.plan.clusters.owner[bus]}
    places |= {"x_km": network.buses.xy_m[bus, 0] / 1e3, "y_km": network.buses.xy_m[bus, 1] / 1e3}
    places |= {"distance_km": network.buses.distance_km[bus]}
    last, clusters = tests[-1], len(world.plan.clusters)
    means = {
        "time_s": last.trajectory["time_s"].repeat(clusters),
        "cluster": np.tile(np.arange(clusters), len(last.by_cluster)),
        "reactive_utilisation": last.by_cluster[:, :, 0].ravel(),
        "curtailment": last.by_cluster[:, :, 1].ravel(),
    }
    story = Findings(
        [_size_claim(world), *_claims(*tests)],
        {"map": _map(tests[0]), "profiles": _profiles(tests), "response": _response(tests)},
        {
            "nodes": places | {f"{t.controller}_pu": t.voltage_pu[nodes] for t in tests if not t.failure},
            "response": stacked(test.course() for test in tests),
            "clusters": means,
        },
    )
    return story + cost.findings(stacked(costs))


def scaled(scenario: Scenario, share: float) -> Scenario:
    """A metro scenario with this share of its nodes, clusters and inverters."""
    # A small circuit's customers are rounded district by district, so leave some room.
    count = int(0.98 * share * (scenario.solar.count or 0))
    clusters = scenario.communication.clusters
    return scenario.updated(
        feeder={"metro_scale": share * (scenario.feeder.metro_scale or 1)},
        solar={"count": count or None},
        communication={"clusters": round(share * clusters) if isinstance(clusters, int) else None},
    )


def _size_claim(world: World) -> Claim:
    network = world.network
    size = len(network.nodes), len(network.buses), network.loads.kw.sum(), network.loads.kvar.sum()
    counts = network.buses.feeder.max() + 1, len(world.inverters), len(world.plan.clusters)
    penetration = world.inverters.peak_kw.sum() / network.loads.kw.sum()
    words = "{:,} nodes, {:,} buses, {:,.0f} kW + {:,.0f} kvar, {} feeders, {:,} PVs, {} clusters"
    return Claim(
        words.format(*_SIZE.values(), *_COUNTS.values()) + ", 100% penetration",
        words.format(*size, *counts) + f", {penetration:.0%} penetration",
        "sizes and penetration within 5%, counts exact",
        np.allclose([*size, penetration], [*_SIZE.values(), 1], rtol=0.05) and counts == (*_COUNTS.values(),),
        "the generated circuit is of another size",
    )


def _claims(none: StepTest, q: StepTest, coordinated: StepTest) -> list[Claim]:
    clusters, left = len(q.world.plan.clusters), len(q.violating_clusters)
    shares = coordinated.by_cluster[-1, :, 1]
    curtailing = shares[shares > _CURTAILING]
    mean = curtailing.mean() if len(curtailing) else 0.0

    listed = ", ".join(f"{share:.1%}" for share in curtailing[:6]) or "none"

    def violations(test: StepTest) -> str:
        nodes = test.violating_nodes.sum()
        return f"{test.outcome}; {nodes:,} nodes in {len(test.violating_clusters)} clusters are outside"

    return [
        Claim(
            "Without control there are violations",
            violations(none),
            "a monitored node is outside the limits at the end",
            none.failure is None and none.violating_nodes.any(),
            none.failure or "the feeders carry this much PV unaided",
        ),
        Claim(
            "Q control fixes nearly all clusters (all but one)",
            violations(q),
            "some clusters are left, but at most 2% of them",
            q.failure is None and 0 < left <= 0.02 * clusters,
            q.failure or ("too many are left" if left else "it fixes every one"),
        ),
        Claim(
            "A small curtailment there (4%) brings every node within limits",
            f"{coordinated.outcome} with {mean:.1%} curtailed in the clusters that curtail, "
            f"{coordinated.curtailment:.3%} of all PV; {coordinated.settling}",
            "within limits for the last tenth of the episode, those clusters curtailing under 10%",
            coordinated.within_limits and 0 < mean < 0.1,
            coordinated.failure or ("it is not small" if mean else "none is needed")
            if coordinated.within_limits or coordinated.failure
            else "it has not settled by the end of the episode",
        ),
        Claim(
            "Only one cluster curtails",
            f"{len(curtailing)} of {clusters}: {listed}",
            f"exactly one curtails more than {_CURTAILING:.1%}",
            len(curtailing) == 1,
            "our weak feeder's high voltage spans several clusters, which share the curtailment"
            if len(curtailing)
            else "none needs to",
        ),
    ]


def _map(test: StepTest) -> Figure:
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_map(left, test.world, links=False)
    lines = draw_map(right, test.world, test.voltage_pu, links=False)
    figure.colorbar(lines, label="voltage (pu)", extend="both", shrink=0.8)
    for axes in left, right:
        axes.get_legend().remove()
        for collection in list(axes.collections):
            collection.set_rasterized(True)
            if collection.get_label() == "inverter":  # Nearly every customer has one.
                collection.remove()
    left.set_title(f"(a) {len(test.world.network.nodes):,} nodes in {len(test.world.plan.clusters)} clusters")
    right.set_title(f"(b) {len(test.world.inverters):,} PVs without control")
    return figure


def _profiles(tests: list[StepTest]) -> Figure:
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    world = tests[0].world
    limits, distance = world.scenario.limits, world.network.buses.distance_km[world.network.nodes.bus]
    for axes, letter, test in zip(figure.subplots(1, 3, sharey=True), "abc", tests, strict=True):
        outside = test.violating_nodes
        result = test.failure or f"{outside.sum():,} nodes outside the limits"
        for nodes, colour, size in (world.monitored & ~outside, "0.55", 0.4), (outside, HIGH, 1.0):
            axes.scatter(distance[nodes], test.voltage_pu[nodes], s=size, c=colour, lw=0, rasterized=True)
        for limit in limits.v_min_pu, limits.v_max_pu:
            axes.axhline(limit, color="0.2", lw=0.7, ls="--")
        axes.set(xlabel="distance from the source (km)", ylabel="voltage (pu)")
        axes.set_title(f"({letter}) {_TITLES[test.controller]}\n{result}")
        axes.label_outer()
    return figure


def _response(tests: list[StepTest]) -> Figure:
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    voltage, reactive, real = figure.subplots(1, 3, sharex=True)
    for test, colour in zip(tests, ("0.5", "#1d4ed8", "#15803d"), strict=True):
        course = test.trajectory
        voltage.plot(course["time_s"], course["v_max_pu"], color=colour, label=_TITLES[test.controller])
    last = tests[-1]
    voltage.axhline(last.world.scenario.limits.v_max_pu, color="0.2", lw=0.7, ls="--", label="limit")
    curtailing = last.by_cluster[-1, :, 1] > _CURTAILING
    others = np.isin(np.arange(len(curtailing)), agent_clusters(last.world)) & ~curtailing
    for axes, values in (reactive, last.by_cluster[:, :, 0]), (real, 100 * last.by_cluster[:, :, 1]):
        for chosen, colour, width, label in (
            (others, "0.7", 0.4, "other clusters"),
            (curtailing, HIGH, 1.2, "clusters left curtailing"),
        ):
            lines = axes.plot(last.trajectory["time_s"], values[:, chosen], color=colour, lw=width)
            if lines and axes is real:
                lines[0].set_label(label)
    voltage.set(title="(a) The highest voltage", ylabel="voltage (pu)")
    reactive.set(title="(b) Coordinated: each cluster's Q", ylabel="mean reactive utilisation")
    real.set(title="(c) Coordinated: each cluster's P", ylabel="mean curtailment (%)")
    for axes in voltage, reactive, real:
        axes.set_xlabel("time (s)")
    figure.legend(loc="outside lower center", ncols=6)
    return figure
