"""Between two plants on EPRI Ckt5, load and penetration move voltages, but hardly their sensitivities."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.grid.datasets import feeder_script
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.paper import EXPERIMENTS, lemmas
from feedergym.experiments.paper.findings import Claim, Findings, stacked
from feedergym.experiments.paper.operating_points import power_flows

_BUSES = ("74428", "46395")
_LOADS = {0.4: ":", 0.7: "--", 1.0: "-"}
_PENETRATIONS = {0.0: "#1d4ed8", 0.5: "#15803d", 1.0: "#c2410c"}
_CASES = tuple(itertools.product(_LOADS, _PENETRATIONS))
_NUDGE_KW = 10.0
_HARDLY = 0.1


def run() -> Findings:
    """The model's exactness, Lemma 2's error on the public feeders, and the invariance on Ckt5."""
    scripts = [feeder_script(name) for name in EXPERIMENTS["sensitivity"].feeders]
    return lemmas.branch_model() + lemmas.common_path(scripts) + invariance()


def invariance() -> Findings:
    """Central differences in OpenDSS along the first phase of the path, the plants sharing the PV equally."""
    sites = [{"bus": bus, "peak_kw": 5000.0} for bus in _BUSES]
    world = build_world(
        load_scenario("ckt5", solar={"placement": "sites", "sites": sites}, demand={"scale": 0.7})
    )
    network, ports = world.network, world.inverters.ports
    path = _path(network.nodes.parent, *ports.positive[:, 0])
    along_km = np.append(0, np.abs(np.diff(network.buses.distance_km[network.nodes.bus[path]])).cumsum())
    voltages, slopes = [], []
    with power_flows(world.circuit) as solve:
        for load, penetration in _CASES:
            p_kw = np.full(2, penetration * network.loads.kw.sum() / 2)
            voltages.append(solve(load, p_kw)[path])
            slopes.append(
                [(solve(load, p_kw + n) - solve(load, p_kw - n))[path] for n in _NUDGE_KW * np.eye(2)]
            )
    voltage, per_mw = np.array(voltages), np.array(slopes) * 1e3 / (2 * _NUDGE_KW)
    lemma = np.array([world.sensitivity.voltage_change(ports, p, np.zeros(2))[path] for p in 1e3 * np.eye(2)])

    differences, their_slopes = _variation(np.diff(voltage)), _variation(np.diff(per_mw))
    claim = Claim(
        "On Ckt5, neighbours' voltage differences change with load and penetration, "
        "and their sensitivities do not",
        f"over {len(_CASES)} cases the differences vary by {differences:.0%}, their sensitivities by "
        f"{their_slopes:.1%}; a voltage moves by up to {np.ptp(voltage, axis=0).max():.3f} pu",
        f"the sensitivities depart from their mean by under {_HARDLY:.0%} of the largest, "
        "and by under a fifth of what the differences do",
        their_slopes < min(_HARDLY, differences / 5),
        "losses and the voltage level, which Lemma 2 leaves out, change with the operating point",
    )
    table = stacked(
        {"load_scale": load, "penetration": penetration, "node": [network.nodes.names[n] for n in path]}
        | {"along_km": along_km, "voltage_pu": voltage[case]}
        | {f"pu_per_mw_at_{bus}": per_mw[case, k] for k, bus in enumerate(_BUSES)}
        | {f"lemma_2_at_{bus}": lemma[k] for k, bus in enumerate(_BUSES)}
        for case, (load, penetration) in enumerate(_CASES)
    )
    return Findings([claim], {"ckt5": _figure(along_km, voltage, per_mw, lemma)}, {"ckt5": table})


def _path(parent: Ints, first: int, second: int) -> Ints:
    """The nodes from one to the other."""
    up, down = [first], [second]
    while parent[up[-1]] >= 0:
        up.append(parent[up[-1]])
    while down[-1] not in up:
        down.append(parent[down[-1]])
    return np.array(up[: up.index(down[-1])] + down[::-1])


def _variation(values: Floats) -> float:
    """The largest departure from the mean over the first axis, as a share of the largest magnitude."""
    return np.abs(values - values.mean(axis=0)).max() / np.abs(values).max()


def _figure(along_km: Floats, voltage: Floats, per_mw: Floats, lemma: Floats) -> Figure:
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    level, difference, sensitivity = figure.subplots(1, 3, sharex=True)
    for case, (load, penetration) in enumerate(_CASES):
        style: dict[str, Any] = {"color": _PENETRATIONS[penetration], "ls": _LOADS[load], "lw": 1}
        level.plot(along_km, voltage[case], **style)
        difference.plot(along_km, 1e3 * (voltage[case] - voltage[case, 0]), **style)
        sensitivity.plot(along_km, 1e3 * (per_mw[case].T - per_mw[case, :, 0]), **style)
    for bus, slope in zip(_BUSES, 1e3 * (lemma - lemma[:, :1]), strict=True):
        sensitivity.plot(along_km, slope, "o", ms=3, mfc="none", mew=0.6, color="black")
        place = along_km[-2], slope[-2]
        sensitivity.annotate(f"power at {bus}", place, (-4, 6), textcoords="offset points", ha="right")
    level.set(title="(a) Voltage", ylabel="pu")
    difference.set(title=f"(b) Difference from bus {_BUSES[0]}", ylabel="0.001 pu")
    sensitivity.set(title="(c) Sensitivity of that difference", ylabel="0.001 pu per MW")
    for axes in level, difference, sensitivity:
        axes.set_xlabel(f"km from bus {_BUSES[0]} towards {_BUSES[1]}")
    keys = [Line2D([], [], color=c, label=f"{share:.0%} penetration") for share, c in _PENETRATIONS.items()]
    keys += [Line2D([], [], color="0.3", ls=ls, label=f"{share:.0%} load") for share, ls in _LOADS.items()]
    keys.append(Line2D([], [], marker="o", ms=3, mfc="none", color="black", lw=0, label="Lemma 2"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return figure
