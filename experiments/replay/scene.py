"""What does not change in a replay: the feeder, its agents and their links, as the page draws them."""

from typing import Any

import numpy as np

from feedergym.envs.arrays import Ints
from feedergym.envs.comms.routes import timing
from feedergym.envs.comms.settings import Communication
from feedergym.envs.grid.engines.switchgear import Switchgear
from feedergym.envs.rendering.pictures import BATTERY, OVERLOAD, UNENFORCED, voltage_stops
from feedergym.envs.rendering.places import fed_buses, on_map, substations
from feedergym.envs.rendering.profile import CONDUCTORS, conductors
from feedergym.envs.scenarios.world import World


def shown_nodes(world: World) -> tuple[Ints, Ints]:
    """The energised nodes from the source outwards, and the place among them of each one's parent, or -1."""
    buses, nodes = world.network.buses, world.network.nodes
    rank = np.zeros(len(buses), np.int64)
    rank[buses.order] = np.arange(len(buses.order))
    shown = np.flatnonzero(nodes.live)
    shown = shown[np.argsort(rank[nodes.bus[shown]], kind="stable")]
    place = np.full(len(nodes) + 1, -1)  # The last entry answers for the parent -1.
    place[shown] = np.arange(len(shown))
    parent = place[nodes.parent[shown]]
    return shown, np.where(parent < np.arange(len(shown)), parent, -1)


def scene(world: World, gear: Switchgear) -> dict[str, Any]:
    """The constants of the page's script."""
    scenario, buses, plan = world.scenario, world.network.buses, world.plan
    (nodes, parent), names = shown_nodes(world), world.network.nodes.names
    xy_m = buses.xy_m[on_map(world, np.arange(len(buses)))]
    return {
        "steps": scenario.steps,
        "step_s": scenario.step_s,
        "limits": [scenario.limits.v_min_pu, scenario.limits.v_max_pu],
        "scope": scenario.communication.scope,
        "colours": {
            "voltage": voltage_stops(scenario.limits),
            "conductors": list(CONDUCTORS.items()),
            "battery": BATTERY,
            "overload": OVERLOAD,
            "unenforced": UNENFORCED,
        },
        "buses": {
            "names": buses.names,
            "xy_m": (xy_m - xy_m.min(axis=0)).round(1).T,
            "parent": buses.parent,
            "phases": buses.phases,
            "distance_km": buses.distance_km.round(4),
            "fed": fed_buses(world),
            "substations": substations(world),
        },
        "nodes": {
            "bus": world.network.nodes.bus[nodes],
            "number": [names[node].rpartition(".")[2] for node in nodes],
            "parent": parent,
            "monitored": world.monitored[nodes].astype(int),
            "conductor": conductors(world, nodes),
        },
        "branches": _branches(world),
        "agents": {
            "kinds": world.inverters.agent_kinds,
            "rating_kva": world.inverters.rating_kva,
            "peak_kw": world.inverters.peak_kw,
        },
        "devices": _devices(world, gear),
        "stations": {
            "names": plan.stations.names,
            "bus": plan.stations.bus,
            "cluster": plan.stations.cluster,
        },
        "cluster_group": plan.group,
        "links": {
            "sender": plan.links.sender,  # Link l ^ 1 is the reverse of link l, which gives the receiver.
            "delay": plan.timing.steps_of(plan.links),
            "usual_delay": timing(Communication(), scenario.step_s).steps_of(plan.links),
        },
    }


def _branches(world: World) -> dict[str, Any] | None:
    if (equipment := world.equipment) is None:
        return None
    fed, (first, second) = equipment.fed, equipment.buses.T
    return {
        "names": equipment.ratings.elements,
        "from": np.where(fed == first, second, first),
        "to": np.where(fed == first, first, second),
        "enforced": equipment.enforced.astype(int),
    }


def _devices(world: World, gear: Switchgear) -> list[dict[str, Any]]:
    """The regulators and banks that move, each with its agent if it is one."""
    nodes, agents = world.network.nodes, len(world.inverters)
    bus_of = dict(zip(nodes.names, nodes.bus.tolist(), strict=True))
    return [
        {
            "name": name.partition("_")[2],
            "kind": name.partition("_")[0],
            "bus": bus_of[gear.outputs[device][0]],
            "agent": agents - len(gear) + device if world.scenario.switching else None,
        }
        for device, name in enumerate(gear.names)
    ]
