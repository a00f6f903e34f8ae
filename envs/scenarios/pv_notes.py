"""What the user should know about the model's PV systems and generators."""

import re
from collections import Counter

from feedergym.envs.grid.network import Inverters, Network
from feedergym.envs.grid.script import Script
from feedergym.envs.scenarios.placement import placement_of, rated
from feedergym.envs.scenarios.scenario import Scenario

_NEW_GENERATOR = re.compile(r"""new\s+(?:object\s*=\s*)?["']?generator\.([^\s,"']+)""", re.IGNORECASE)
_MOST_NAMED = 4


def pv_notes(scenario: Scenario, script: Script, network: Network, inverters: Inverters) -> tuple[str, ...]:
    """Those that are not agents, and what is not used of those that are."""
    own = placement_of(scenario.solar, network) == "existing"
    notes = (
        _left_out(network, inverters, own),
        _unused_properties(network, inverters) if own else None,
        _excluded_agents(scenario, network, inverters),
        None if scenario.solar.generators else _generators(script, network),
    )
    return tuple(filter(None, notes))


def _left_out(network: Network, inverters: Inverters, own: bool) -> str | None:
    unused = sorted(set(network.pv.names) - set(inverters.names))
    if not unused:
        return None
    reason = (
        "they have no rating" if own or not rated(network.pv).any() else 'solar.placement is not "existing"'
    )
    return f"{len(unused)} of the model's PV systems, such as {unused[0]}, are left out: {reason}."


def _unused_properties(network: Network, inverters: Inverters) -> str | None:
    unused = network.pv.unused_properties or {}
    counts = Counter(key for name in inverters.names for key in unused.get(name, ()))
    if not counts:
        return None
    listed = ", ".join(f"{key} (on {count:,})" for key, count in counts.items())
    return (
        f"These properties of the model's PV systems are set and not used: {listed}. The scenario's [sun] "
        "drives the arrays, and each inverter delivers what its agent asks for, at any voltage."
    )


def _excluded_agents(scenario: Scenario, network: Network, inverters: Inverters) -> str | None:
    excluded, buses = {bus.lower() for bus in scenario.limits.excluded_buses}, network.buses.names
    names = [
        name for name, bus in zip(inverters.names, inverters.ports.bus, strict=True) if buses[bus] in excluded
    ]
    if not names:
        return None
    return f"Agents at limits.excluded_buses ({len(names)}, such as {names[0]}) are not monitored."


def _generators(script: Script, network: Network) -> str | None:
    count = network.element_counts.get("generator")
    if not count:
        return None
    names = [match[1].lower() for match in map(_NEW_GENERATOR.match, script.commands) if match]
    listed = ", ".join(f'"{name}"' for name in (names if len(names) == count <= _MOST_NAMED else ["*"]))
    return (
        'Generators are not agents, and their output is part of the voltages "without PV". If they are solar '
        f"plants, make them the agents: generators = [{listed}] under [solar] in a scenario file."
    )
