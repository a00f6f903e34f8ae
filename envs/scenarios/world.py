"""A scenario made concrete: the solved feeder, its inverters, communication and profiles."""

import functools
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.base_case import allowance_pu
from feedergym.envs.comms.plan import Plan, make_plan
from feedergym.envs.errors import InputError
from feedergym.envs.grid import datasets
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.extraction.feeder import SettledFeeder, load_feeder
from feedergym.envs.grid.extraction.generators import with_generators_as_pv
from feedergym.envs.grid.extraction.storage import Cells, without_storage
from feedergym.envs.grid.network import GROUND, Inverters, Network
from feedergym.envs.grid.parsing import size_estimate
from feedergym.envs.grid.parsing.reader import parse_commands, read_script
from feedergym.envs.grid.script import Script
from feedergym.envs.grid.sensitivity import Sensitivity
from feedergym.envs.grid.synthetic.generator import generate
from feedergym.envs.grid.synthetic.metro import generate_metro
from feedergym.envs.scenarios.agents import all_agents
from feedergym.envs.scenarios.batteries import place_batteries
from feedergym.envs.scenarios.equipment import Equipment, equip
from feedergym.envs.scenarios.placement import place_inverters
from feedergym.envs.scenarios.profiles import Profiles
from feedergym.envs.scenarios.pv_notes import pv_notes
from feedergym.envs.scenarios.scenario import Feeder, Limits, Scenario, check_delays
from feedergym.envs.size_limits import (
    MAX_AGENTS,
    MAX_ENVIRONMENT_NODES,
    MAX_NODES,
    require_batch,
    require_within,
)
from feedergym.envs.suggestions import indices_of

_CONTROLS = ("regcontrol", "capcontrol")
_LEAST_METRO_NODES = 100_000


@dataclass(frozen=True, eq=False)
class World:
    """All that a scenario's episodes share. It is read-only, and pickles without reference to any file.

    Attributes:
        base_voltage_pu: (nodes,) Judged voltages without PV, at the load where the controls were settled.
        monitored: (nodes,) The nodes held to the limits.
        allowance_pu: (nodes, 2) What is excused in that base case: see `base_case.allowance_pu`.
        faulty: The agent that each of the scenario's faults strikes.
        equipment: What version 1 needs to know of branches, regulators and banks.
        cells: The batteries' powers, energies and efficiencies.
        notes: What was assumed or left out, in words for the user.
    """

    scenario: Scenario
    circuit: Circuit = field(repr=False)
    base_voltage_pu: Floats = field(repr=False)
    monitored: Mask = field(repr=False)
    allowance_pu: Floats = field(repr=False)
    sensitivity: Sensitivity = field(repr=False)
    plan: Plan = field(repr=False)
    profiles: Profiles = field(repr=False)
    faulty: Ints = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    equipment: Equipment | None = field(default=None, repr=False)
    cells: Cells | None = field(default=None, repr=False)

    def __deepcopy__(self, memo: dict[int, object]) -> "World":
        return self  # Gymnasium deep-copies constructor arguments.

    @property
    def network(self) -> Network:
        return self.circuit.network

    @property
    def inverters(self) -> Inverters:
        return self.circuit.inverters

    @property
    def checksums(self) -> dict[str, str]:
        """SHA-256 of every feeder and profile file that was read."""
        return self.circuit.script.checksums | self.profiles.checksums

    @property
    def base_violations(self) -> Ints:
        """The monitored nodes that are outside the limits without any PV, worst first."""
        excess = _excess_pu(self.base_voltage_pu, self.scenario.limits).max(axis=1)
        nodes = np.flatnonzero(self.monitored & (excess > 0))
        return nodes[np.argsort(-excess[nodes], kind="stable")]


def build_world(scenario: Scenario, environments: int = 1) -> World:
    """Load and settle the feeder, place the inverters and lay out the communication.

    Args:
        environments: How many will share it, so that too many are refused before the feeder is compiled.
    """
    links, limits = scenario.communication, scenario.limits
    check_delays(scenario, f"scenario {scenario.name!r}")
    require_batch(environments, _LEAST_METRO_NODES * (scenario.feeder.metro_scale or 0))
    script = feeder_script(scenario.feeder)
    _require_small(script, scenario, environments)
    if scenario.solar.generators:
        script = with_generators_as_pv(script, scenario.solar.generators, scenario.solar.oversize)
    script, units = without_storage(script) if scenario.storage else (script, [])
    feeder, sensitivity = _solve(_Source(script), scenario.demand.scale, _shape_hours(scenario))
    network = feeder.network
    chosen = _chosen_nodes(network, limits)
    pv = place_inverters(scenario.solar, network, sensitivity, feeder.voltage_pu, chosen)
    live = scenario.feeder.controls == "live" and any(map(network.element_counts.get, _CONTROLS))
    settled, equipment = feeder.script, None
    if scenario.environment_version:
        settled, equipment = equip(scenario, settled, network, live)
    batteries, cells, battery_notes = place_batteries(scenario.storage, units, network, pv)
    monitored = _monitored(network, limits, chosen, all_agents(network, pv, batteries, None))
    inverters = all_agents(
        network, pv, batteries, equipment.switchgear if equipment and scenario.switching else None
    )
    require_within("agents", len(inverters), MAX_AGENTS, "Lower solar.count, or have fewer batteries.")
    circuit = Circuit(settled, network, inverters, live, scenario.step_s, feeder.load_scale)

    allowance = np.zeros((len(network.nodes), 2))
    if limits.excuse_base_case:
        allowance = allowance_pu(feeder.voltage_pu, limits.v_max_pu)
    influential = np.argmax(sensitivity.own(inverters.ports)[0] * inverters.peak_kw)
    faulty = [fault.inverter or inverters.names[influential] for fault in scenario.faults]
    sun, demand = scenario.sun.embedded(Path()), scenario.demand.embedded(Path())
    # The other agents have no sun, and must not move the clouds' centre: a variant keeps its weather.
    lit = replace(inverters, ports=inverters.ports.take(np.arange(len(inverters)) * (inverters.peak_kw > 0)))
    profiles = Profiles(
        sun, demand, network, lit, scenario.steps * scenario.step_s, scenario.step_s, scenario.split
    )
    return World(
        scenario=scenario.model_copy(update={"sun": sun, "demand": demand}),
        circuit=circuit,
        base_voltage_pu=feeder.voltage_pu,
        monitored=monitored,
        allowance_pu=allowance,
        sensitivity=sensitivity,
        plan=make_plan(
            circuit, links, scenario.sensing, monitored, allowance, (limits.v_min_pu, limits.v_max_pu)
        ),
        profiles=profiles,
        faulty=indices_of(faulty, inverters.names, "inverter", "faults"),
        equipment=equipment,
        cells=cells,
        notes=settled.notes
        + (equipment.notes if equipment else ())
        + pv_notes(scenario, script, network, pv)
        + battery_notes
        + _switching_notes(scenario, equipment)
        + _time_notes(scenario, network)
        + profiles.notes,
    )


def feeder_script(feeder: Feeder) -> Script:
    """The circuit that a scenario names, with its changes."""
    if feeder.path is not None:
        script = read_script(Path(feeder.path))
    elif feeder.public is not None:
        script = datasets.feeder_script(feeder.public)
    elif feeder.design is not None:
        script = generate(feeder.design)
    else:
        script = generate_metro(scale=feeder.metro_scale or 1.0)
    if feeder.commands:
        return script.followed_by(parse_commands(feeder.commands, "feeder.commands", None))
    return script


def _require_small(script: Script, scenario: Scenario, environments: int) -> None:
    """Judge the size from the commands, if they are so many that it could be too large."""
    commands = script.commands
    if len(commands) * size_estimate.MOST_NODES_A_COMMAND > min(
        MAX_NODES, MAX_ENVIRONMENT_NODES / environments
    ):
        require_batch(environments, size_estimate.named_nodes(script))
    solar = scenario.solar
    if len(commands) > MAX_AGENTS:
        own_pv = solar.placement in ("auto", "existing") and not solar.sites
        agents = ("new pvsystem.",) * own_pv + ("new storage.",) * bool(scenario.storage)
        systems = sum(command[:13].lower().startswith(agents) for command in commands)
        require_within("agents", systems, MAX_AGENTS, "Split the circuit at a substation.")


def _shape_hours(scenario: Scenario) -> tuple[float, float] | None:
    """The hours of the day that episodes cover, if their loads follow the model's shapes."""
    if scenario.demand.source != "feeder":
        return None
    earliest_h, latest_h = scenario.sun.hours
    return earliest_h, min(latest_h + scenario.steps * scenario.step_s / 3600, earliest_h + 24)


@dataclass(frozen=True)
class _Source:
    """A script as a cache key."""

    script: Script

    def __hash__(self) -> int:
        return hash(self.script.commands)


@functools.lru_cache(maxsize=3)
def _solve(
    source: _Source, load_scale: float, shape_hours: tuple[float, float] | None
) -> tuple[SettledFeeder, Sensitivity]:
    feeder = load_feeder(source.script, load_scale, shape_hours)
    require_batch(1, len(feeder.network.nodes))
    return feeder, Sensitivity(feeder.network)


def _excess_pu(voltage_pu: Floats, limits: Limits) -> Floats:
    return np.column_stack([voltage_pu - limits.v_max_pu, limits.v_min_pu - voltage_pu])


def _kept_nodes(network: Network, limits: Limits) -> Mask:
    excluded = indices_of(limits.excluded_buses, network.buses.names, "bus", "limits.excluded_buses")
    return network.nodes.live & ~np.isin(network.nodes.bus, excluded)


def _chosen_nodes(network: Network, limits: Limits) -> Mask:
    """The nodes that are monitored wherever the agents are."""
    buses = ~network.buses.substation
    if limits.monitored == "customers":
        buses = buses & np.isin(np.arange(len(buses)), network.loads.ports.bus)
    return _kept_nodes(network, limits) & buses[network.nodes.bus]


def _monitored(network: Network, limits: Limits, chosen: Mask, inverters: Inverters) -> Mask:
    """Those nodes and the agents' terminals, unless the user has excluded their bus by name."""
    terminals = np.append(inverters.ports.positive, inverters.ports.negative)
    monitored = chosen.copy()
    monitored[terminals[terminals != GROUND]] = True
    monitored &= _kept_nodes(network, limits)
    if not monitored.any():
        raise InputError(
            "No node is monitored. The feeder needs energised buses past its substation that [limits] keeps."
        )
    return monitored


def _switching_notes(scenario: Scenario, equipment: Equipment | None) -> tuple[str, ...]:
    if not scenario.switching or (equipment and equipment.switchgear):
        return ()
    if scenario.feeder.controls == "frozen":
        raise InputError('[switching] needs live controls. Set feeder.controls = "live", or leave it out.')
    return ("The feeder has no regulator or capacitor control, so [switching] adds no agent.",)


def _time_notes(scenario: Scenario, network: Network) -> tuple[str, ...]:
    notes = []
    shaped, source = int((network.loads.shape >= 0).sum()), scenario.demand.source
    if shaped and source != "feeder" and scenario.feeder.path is not None:
        notes.append(
            f'The load shapes of {shaped:,} loads are not used: demand.source is "{source}". '
            'To follow them, set it to "feeder" in a scenario file.'
        )
    elif source == "feeder" and not shaped:
        notes.append('demand.source is "feeder", but no load has a shape, so loads are constant.')
    elif source == "feeder" and scenario.feeder.controls == "frozen" and len(network.regulator_buses):
        notes.append(
            "Regulators stay where they settle in the base case, whatever the shapes do afterwards. "
            'To have them follow the load, set feeder.controls to "live".'
        )
    return tuple(notes)
