"""The step test of IEEE 8500: Q control alone, the coordinated control, and both laws as printed."""

from contextlib import closing

import numpy as np
from matplotlib.figure import Figure

from feedergym.envs.rendering import draw_map, draw_profile
from feedergym.envs.scenarios import Scenario
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.paper.findings import Claim, Columns, Findings, stacked
from feedergym.experiments.paper.step_test import StepTest, agent_clusters, spread_within, step_test

_CONSENSUS = 0.02


def run(scenario: Scenario | str = "ieee8500-paper") -> Findings:
    """One episode of each controller."""
    with closing(VoltageControlEnv(scenario)) as env:
        tests = {name: step_test(env, name) for name in ("none", "q", "coordinated", "as-printed")}
    world, controlled = env.world, list(tests.values())[1:]
    network, owner = world.network, world.plan.clusters.owner
    nodes = np.flatnonzero(world.monitored)
    bus = network.nodes.bus[nodes]
    places = {"node": np.array(network.nodes.names)[nodes], "cluster": owner[bus]}
    places |= {"x_km": network.buses.xy_m[bus, 0] / 1e3, "y_km": network.buses.xy_m[bus, 1] / 1e3}
    places |= {"distance_km": network.buses.distance_km[bus]}
    return Findings(
        _claims(*tests.values()),
        {"clusters": _clusters(tests["q"]), "response": _response(controlled), "profiles": _profiles(tests)},
        {
            "response": stacked(test.course() for test in tests.values()),
            "utilisation": stacked(map(_utilisation, controlled)),
            "nodes": places | {f"{n}_pu": t.voltage_pu[nodes] for n, t in tests.items() if not t.failure},
        },
    )


def _claims(none: StepTest, q: StepTest, coordinated: StepTest, printed: StepTest) -> list[Claim]:
    cluster = agent_clusters(q.world)
    utilisation, curtailment = coordinated.setpoints.T
    q_spread, p_spread = spread_within(utilisation, cluster), np.ptp(curtailment)
    means = ", ".join(f"{value:.2f}" for value in coordinated.by_cluster[-1, np.unique(cluster), 0])
    course, limits = coordinated.trajectory, q.world.scenario.limits
    high, low = course["v_max_pu"] > limits.v_max_pu, course["v_min_pu"] < limits.v_min_pu
    when = [f"at {course['time_s'][side.argmax()]:.1f} s" if side.any() else "never" for side in (high, low)]
    steady = "every monitored node within limits for the last tenth of the episode"
    return [
        Claim(
            "Q control alone cannot hold the limits",
            f"{q.outcome}; without control {none.outcome}",
            "a monitored node is outside the limits at the end",
            q.failure is None and q.violating_nodes.any(),
            q.failure or "Q is enough for these plants",
        ),
        Claim(
            "The highest voltage violates first; as Q pushes it down, the lowest violates, at about 12 s",
            f"the highest {when[0]}, the lowest {when[1]}",
            "both violate, in that order",
            high.any() and low.argmax() > high.argmax(),
            "curtailment relieves Q before the lowest voltage reaches its limit",
        ),
        Claim(
            "Coordinated P control brings every node within limits",
            f"{coordinated.outcome} with {coordinated.curtailment:.1%} curtailed; {coordinated.settling}",
            steady,
            coordinated.within_limits,
            coordinated.failure or "it has not settled by the end of the episode",
        ),
        Claim(
            "Curtailment reaches one value, and reactive utilisation one in each cluster",
            f"curtailments within {p_spread:.4f}; "
            f"utilisations within {q_spread:.4f} of their cluster's ({means})",
            f"both within {_CONSENSUS}",
            coordinated.failure is None and max(p_spread, q_spread) <= _CONSENSUS,
            "each agent's own voltage error pulls against the consensus term",
        ),
        Claim(
            "The laws do so as printed, with our gains",
            f"{printed.outcome} with {printed.curtailment:.1%} curtailed",
            f"{steady}, curtailing at most 5 points more than coordinated",
            printed.within_limits and printed.curtailment <= coordinated.curtailment + 0.05,
            "nothing releases the Q integrator, so curtailing frees capacity that absorbs yet more, "
            "and the weights make curtailment slow to come back",
        ),
    ]


def _utilisation(test: StepTest) -> Columns:
    course = test.trajectory
    return {
        "controller": test.controller,
        "time_s": course["time_s"].repeat(len(course["agents"])),
        "inverter": np.tile(course["agents"], len(course["time_s"])),
        "real_utilisation": 1 - course["curtailment"].ravel(),
        "reactive_utilisation": course["reactive_utilisation"].ravel(),
    }


def _clusters(test: StepTest) -> Figure:
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_map(left, test.world)
    lines = draw_map(right, test.world, test.voltage_pu, links=False)
    figure.colorbar(lines, label="voltage (pu)", extend="both", shrink=0.8)
    left.set_title(f"(a) The {len(test.world.plan.clusters)} clusters and their links")
    right.set_title(f"(b) Q control alone: {test.outcome}")
    return figure


def _profiles(tests: dict[str, StepTest]) -> Figure:
    solved = [test for test in tests.values() if not test.failure]
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = figure.subplots(1, len(solved), sharey=True, squeeze=False)[0]
    for axes, letter, test in zip(panels, "abcd", solved, strict=False):
        draw_profile(axes, test.world, test.voltage_pu)
        axes.get_legend().remove()
        axes.set_title(f"({letter}) {test.controller}")
        axes.label_outer()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, markerscale=3)
    return figure


def _response(tests: list[StepTest]) -> Figure:
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    grid = figure.subplots(3, len(tests), sharex=True, sharey="row")
    cluster = agent_clusters(tests[0].world)
    colours = "#0f766e", "#7e22ce", "#e0a100", "#db2777"
    for (voltage, real, reactive), letter, test in zip(grid.T, "abc", tests, strict=True):
        test.draw_voltages(voltage)
        voltage.set_title(f"({letter}) {test.controller}")
        course = test.trajectory
        for number, label in enumerate(np.unique(cluster)):
            style = {"color": colours[number % len(colours)], "lw": 0.8}
            real.plot(course["time_s"], 1 - course["curtailment"][:, cluster == label], **style)
            lines = reactive.plot(
                course["time_s"], course["reactive_utilisation"][:, cluster == label], **style
            )
            lines[0].set_label(f"plants in cluster {label}")
        reactive.set_xlabel("time (s)")
    grid[0, 0].set_ylabel("voltage (pu)")
    grid[1, 0].set(ylabel="real power utilisation", ylim=(-0.03, 1.03))
    grid[2, 0].set_ylabel("reactive power utilisation")
    keys = grid[0, -1].get_legend_handles_labels()[0] + grid[2, 0].get_legend_handles_labels()[0]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return figure
