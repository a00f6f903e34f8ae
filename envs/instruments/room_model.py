"""Where a control room stands, and its linear model of the feeder."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from feedergym.envs.arrays import Floats, Floats32, Ints
from feedergym.envs.comms.plan import Plan
from feedergym.envs.comms.routes import delay_graph
from feedergym.envs.control_room import Model
from feedergym.envs.instruments.sections import Sections
from feedergym.envs.scenarios.equipment import equip
from feedergym.envs.scenarios.world import World


def place_room(plan: Plan) -> tuple[int, Floats]:
    """The leader that reaches the most agents, and those soonest; and its delay in steps to each station."""
    agents, ticks = plan.stations.agents, plan.timing.ticks_of(plan.links).astype(float)
    tree = delay_graph(len(plan.stations), plan.links, ticks, plan.routes.relays[0])
    delay = dijkstra(tree, indices=agents + np.arange(len(plan.clusters)))
    reached = np.isfinite(delay[:, :agents])
    leader = np.lexsort([np.where(reached, delay[:, :agents], 0).sum(axis=1), -reached.sum(axis=1)])[0]
    return agents + int(leader), np.ceil(delay[leader] / plan.timing.ticks_per_step)


def room_model(world: World, sections: Sections | None) -> Model:
    """The constants of this world's control room."""
    inverters, names, limits = world.inverters, world.plan.stations.names, world.scenario.limits
    rises = np.zeros((2, len(world.network.nodes), len(inverters)), dtype=np.float32)
    for agent in range(len(inverters)):
        rating = inverters.rating_kva * (np.arange(len(inverters)) == agent)
        rises[0, :, agent] = world.sensitivity.voltage_change(inverters.ports, rating, 0 * rating)
        rises[1, :, agent] = world.sensitivity.voltage_change(inverters.ports, 0 * rating, rating)
    per_kva = np.zeros((0, len(inverters))) if sections is None else sections.per_kva.toarray()
    (site, delay), (regulator, relays) = place_room(world.plan), _regulators(world)
    return Model(
        site=names[site],
        stations=names,
        rating_kva=inverters.rating_kva.copy(),
        v_min_pu=limits.v_min_pu,
        v_max_pu=limits.v_max_pu,
        dv_dp=rises[0],
        dv_dq=rises[1],
        regulator=regulator,
        relay_dp=relays[0],
        relay_dq=relays[1],
        section_share=np.ascontiguousarray(per_kva * inverters.rating_kva, dtype=np.float32),
        delay=delay,
        timeout=world.plan.timing.timeout_steps,
    )


def _regulators(world: World) -> tuple[Ints, Floats32]:
    """Each node's nearest live regulator; and the (2, regulators, agents) rises of their relays in pu."""
    nodes, inverters = world.network.nodes, world.inverters
    # One more entry answers for the parent -1.
    regulator, above = np.full(len(nodes) + 1, -1), np.append(nodes.parent, -1)
    if not world.circuit.live_controls:
        return regulator[:-1], np.zeros((2, 0, len(inverters)), dtype=np.float32)
    equipment = world.equipment or equip(world.scenario, world.circuit.script, world.network, True)[1]
    index, phasor_v = {name: node for node, name in enumerate(nodes.names)}, np.append(nodes.phasor_v, 0)
    rises = np.zeros((2, len(equipment.relays), len(inverters)), dtype=np.float32)
    for number, relay in enumerate(equipment.relays):
        outputs = [index[name] for name in equipment.switchgear.outputs[number] if name in index]
        regulator[outputs], above[outputs] = number, outputs
        reading = (relay.per_volt * phasor_v[relay.nodes]).sum().real
        if reading > 0:
            rises[:, number] = (
                inverters.rating_kva * world.sensitivity.response(inverters.ports, relay) / reading
            )
    for _ in range(len(nodes).bit_length()):
        above = above[above]
    return regulator[above[:-1]], rises
