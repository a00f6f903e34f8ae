"""What was found in a feeder and derived from it, in words and as a picture."""

import math
from typing import TYPE_CHECKING

import numpy as np

from feedergym.controllers.paper import Coordinated
from feedergym.controllers.registry import setting_of
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats
from feedergym.envs.grid.network import GROUND
from feedergym.envs.observation.observer import blank_rows
from feedergym.envs.rendering import draw_map, draw_profile
from feedergym.envs.scenarios.placement import placement_of
from feedergym.envs.scenarios.world import World
from feedergym.experiments.inspection import equipment, own_series
from feedergym.experiments.inspection.operating_points import Point
from feedergym.experiments.inspection.wording import counted, some, span

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def findings(world: World, base: Point, sunny: Point | None) -> dict[str, list[str]]:
    """Sentences under headings, given the feeder without PV and in full sun."""
    sections = {
        "Feeder": _feeder(world),
        "Agents": _inverters(world) + equipment.other_agents(world),
        **own_series.findings(world.scenario),
        "Communication": _communication(world),
        "Monitored nodes": _monitored(world),
        "Ratings": equipment.ratings(world),
        "Regulators and capacitor banks": equipment.switchgear(world, base, sunny),
        "Gains of `coordinated`": _gains(world),
        "Without PV": _base_case(world)
        + equipment.loading(world, base)
        + equipment.base_overload(world, base),
        "With PV at its peak and no inverter control": _full_sun(world, sunny),
        "Notes": [note for note in world.notes if note not in world.profiles.notes],
        "Warnings": list(world.profiles.notes),
    }
    return {heading: lines for heading, lines in sections.items() if lines}


def overview(world: World, base: Point, sunny: Point | None, title: str) -> "Figure":
    """Maps of the clusters and of the base case, over the voltage profiles without and with PV."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 9.5), layout="constrained")
    (clusters, dark), (idle, lit) = figure.subplots(2, 2, height_ratios=(3, 2))
    draw_map(clusters, world, loading=sunny.loading if sunny else None)
    lines = draw_map(dark, world, world.base_voltage_pu, links=False, loading=base.loading)
    figure.colorbar(lines, label="voltage (pu)", extend="both", shrink=0.8)
    lit.sharey(idle)
    draw_profile(idle, world, world.base_voltage_pu)
    if sunny is None:
        lit.text(0.5, 0.5, "The power flow has no solution.", ha="center", transform=lit.transAxes)
    else:
        draw_profile(lit, world, sunny.voltage_pu)
    if world.equipment is None:
        clusters.set_title("Clusters, inverters and links")
        dark.set_title("Voltage without PV")
    else:
        clusters.set_title("Clusters, agents, links, and any overloads with PV at its peak")
        dark.set_title("Voltage and any overloads without PV")
    idle.set_title("Without PV")
    lit.set_title("With PV at its peak and no inverter control")
    figure.suptitle(title)
    return figure


def _feeder(world: World) -> list[str]:
    network, scenario = world.network, world.scenario
    nodes, buses, loads = network.nodes, network.buses, network.loads
    levels_kv = sorted(
        {float(f"{volts * 3**0.5 / 1e3:.4g}") for volts in np.unique(nodes.base_v[nodes.live])}
    )
    if not {"regcontrol", "capcontrol"} & network.element_counts.keys():
        controls = "No regulator or capacitor control acts."
    elif world.circuit.live_controls:
        controls = "Regulators and switched capacitors act, with their time delays."
    else:
        controls = "Regulators and switched capacitors are frozen where they settle without PV."
    level = ""
    if not math.isclose(world.circuit.load_scale, scenario.demand.scale):
        level = (
            f" The base case is at {world.circuit.load_scale:.3g} times the model's load, "
            f"{world.circuit.load_scale * loads.kw.sum():,.0f} kW: the median of its shapes."
        )
    return [
        f"{counted(len(buses), 'bus', 'buses')}, {counted(len(nodes), 'node')}, "
        f"{counted(buses.feeder.max() + 1, 'feeder')}, {counted(network.loops, 'loop')}, "
        f"{network.frequency_hz:g} Hz. The farthest bus is {buses.distance_km.max():.3g} km from its source.",
        f"Voltage bases, line to line: {', '.join(f'{kv:g}' for kv in levels_kv[::-1])} kV.",
        f"In service: {', '.join(f'{count:,} {kind}' for kind, count in network.element_counts.items())}.",
        f"Load: {loads.kw.sum():,.0f} kW and {loads.kvar.sum():,.0f} kvar, times {scenario.demand.scale:g} "
        f'(demand.source is "{scenario.demand.source}").{level}',
        controls,
    ]


def _inverters(world: World) -> list[str]:
    solar, inverters, network = world.scenario.solar, world.inverters, world.network
    pv = inverters.of_kind("pv")
    placed = counted(pv.stop - len(solar.sites), "customer")
    at = f"in proportion to their load, up to solar.penetration = {solar.penetration:g}"
    why = {
        "sites": "the sites that the scenario lists",
        "existing": "the model's own PV systems",
        "random": f"PV placed at {placed}, {at}",
        "greedy": f"PV placed at the {placed} worst for voltage, {at}",
    }[placement := placement_of(solar, network)]
    if solar.sites and placement != "sites":
        why = f"{counted(len(solar.sites), 'listed site')} and {why}"
    elif solar.placement == "auto" and placement == "random":
        why += ", since the model has no PV system in service"
    largest = (
        f"{inverters.names[k]} ({inverters.peak_kw[k]:,.1f} kW "
        f"at {network.buses.names[inverters.ports.bus[k]]})"
        for k in np.argsort(-inverters.peak_kw[pv], kind="stable")[:3]
    )
    return [
        f"{counted(pv.stop, 'inverter')}: {why}.",
        f"{inverters.peak_kw.sum():,.0f} kW at their peak, rated {inverters.rating_kva[pv].sum():,.0f} kVA. "
        f"Largest: {', '.join(largest)}.",
    ]


def _communication(world: World) -> list[str]:
    plan, links, names = world.plan, world.scenario.communication, world.network.buses.names
    stations, clusters = plan.stations, len(plan.clusters)
    agents = np.bincount(stations.cluster[: stations.agents], minlength=clusters)
    noun = "agents" if world.inverters.kinds else "inverters"
    sensors = stations.bus[stations.agents + clusters :]
    return [
        f"{counted(clusters, 'cluster')} ({noun} in each: {span(agents, ',d')}). Leaders, which also "
        f"measure, are at {some(names[bus] for bus in plan.clusters.head)}.",
        f"{counted(len(sensors), 'further sensor')}{' at ' * bool(len(sensors))}"
        f"{some(names[bus] for bus in sensors)}. Other nodes are metered every "
        f"{world.scenario.sensing.meter_period_s:g} s and inferred in between.",
        f"{counted(len(plan.links) // 2, 'link')}, with a delay of {links.node_delay_s:g} s inside a cluster "
        f"and {links.cluster_delay_s:g} s between leaders.",
    ]


def _monitored(world: World) -> list[str]:
    nodes, limits, monitored = world.network.nodes, world.scenario.limits, world.monitored
    substation = nodes.live & world.network.buses.substation[nodes.bus] & ~monitored
    referred = monitored & (nodes.reference != GROUND)
    groups = {
        "Judged line to line, being ungrounded": referred & nodes.live[nodes.reference],
        "Judged to their neutral conductor": referred & ~nodes.live[nodes.reference],
        "Not monitored, being in the substation": substation,
        "Not monitored, being neutral or dead": ~nodes.live,
        "Not monitored, because of [limits]": nodes.live & ~substation & ~monitored,
    }
    return [
        f"{monitored.sum():,} of {len(nodes):,} are held to {limits.v_min_pu:g} to {limits.v_max_pu:g} pu.",
        *(f"{what}: {chosen.sum():,}." for what, chosen in groups.items() if chosen.any()),
    ]


def _gains(world: World) -> list[str]:
    rows = blank_rows(world)[0][world.inverters.of_kind("pv")]
    view, law = View(rows, setting_of(world.scenario)), Coordinated()
    return [
        f"All inverters at their rating move the most sensitive node by {span(view.peak_dv_dp, '.3g')} pu "
        f"with real power, and by {span(view.peak_dv_dq, '.3g')} pu with reactive power.",
        f"News of a voltage takes {span(np.rint(view.network_delay) * world.scenario.step_s, 'g')} s "
        "to reach an inverter from the farthest station.",
        f"So an error of 0.01 pu moves reactive utilisation by {span(0.01 * law._q_step(view), '.2g')} "
        f"a step, and curtailment by {span(0.01 * law._p_step(view), '.2g')}.",
    ]


def _base_case(world: World) -> list[str]:
    lines, voltage_pu = _health(world, world.base_voltage_pu), world.base_voltage_pu
    if not len(world.base_violations):
        return lines
    limits = world.scenario.limits
    cures = "the set-points of regulators or the source (feeder.commands), or"
    if (voltage_pu[world.base_violations] > limits.v_max_pu).any():
        lines.append(f"For the high voltages, lower {cures} switch capacitors off.")
    if (voltage_pu[world.base_violations] < limits.v_min_pu).any():
        lines.append(
            f"For the low voltages, raise {cures} lower the load (demand.scale): midday is seldom peak."
        )
    return [
        *lines,
        "A bus that need not keep to these limits can go in limits.excluded_buses.",
        "The metrics count these violations. "
        + (
            "The built-in controllers do not curtail for them (limits.excuse_base_case)."
            if limits.excuse_base_case
            else "Controllers may curtail for them, unless limits.excuse_base_case is set to true."
        ),
    ]


def _full_sun(world: World, sunny: Point | None) -> list[str]:
    if sunny is None:
        return ["The power flow has no solution. Lower solar.penetration, or check the inverters' ratings."]
    lines = _health(world, sunny.voltage_pu)
    if sunny.voltage_pu[world.monitored].max() <= world.scenario.limits.v_max_pu:
        lines.append("A controller has no overvoltage to remove. For some, add PV or lower demand.scale.")
    return lines + equipment.loading(world, sunny)


def _health(world: World, voltage_pu: Floats) -> list[str]:
    limits, names = world.scenario.limits, world.network.nodes.names
    nodes = np.flatnonzero(world.monitored)
    nodes = nodes[np.argsort(voltage_pu[nodes], kind="stable")]
    sides = {
        f"above {limits.v_max_pu:g} pu": nodes[voltage_pu[nodes] > limits.v_max_pu][::-1],
        f"below {limits.v_min_pu:g} pu": nodes[voltage_pu[nodes] < limits.v_min_pu],
    }
    outside = [
        f"{counted(len(found), 'node')} {side}: {some(f'{names[n]} ({voltage_pu[n]:.4f})' for n in found)}."
        for side, found in sides.items()
        if len(found)
    ]
    low, high = (f"{voltage_pu[node]:.4f} pu at {names[node]}" for node in nodes[[0, -1]])
    return [f"From {low} to {high}{'' if outside else ', all within limits'}.", *outside]
