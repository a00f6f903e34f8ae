"""Turns an OpenDSS script into a settled feeder."""

import math
from dataclasses import dataclass, replace

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.errors import FeederError, InputError
from feedergym.envs.grid.extraction.conductors import trace_wiring
from feedergym.envs.grid.extraction.elements import enabled, read_elements
from feedergym.envs.grid.extraction.loads_and_pv import connected_inverters, read_loads, read_pv_systems
from feedergym.envs.grid.extraction.ports import customer_ports
from feedergym.envs.grid.extraction.settling import controlled_transformers, hold_steady, settle
from feedergym.envs.grid.extraction.topology import build_topology
from feedergym.envs.grid.network import GROUND, Network, judged_voltage_pu
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import Script, quoted


@dataclass(frozen=True)
class SettledFeeder:
    """A feeder in its base case: no PV, regulators and capacitors settled.

    Attributes:
        script: Builds it, with the controls off and the loads as the model has them, not scaled.
        load_scale: The multiple of `network.loads` at which it was settled.
        voltage_pu: (nodes,) Judged voltages at that load.
    """

    script: Script
    network: Network
    load_scale: float
    voltage_pu: Floats


def load_feeder(script: Script, load_scale: float = 1.0) -> SettledFeeder:
    """Compile a script, settle it at a multiple of its load, and read it into arrays.

    Whatever was disabled or assumed on the way is added to the script's notes.

    Raises:
        FeederError: If OpenDSS rejects the script or the base case does not converge.
    """
    if not (math.isfinite(load_scale) and load_scale >= 0):
        raise InputError(f"load_scale is {load_scale}. Give a multiple of the model's load, 0 or more.")
    dss = context.acquire()
    try:
        context.run(dss, script)
        if not dss.Basic.NumCircuits():
            raise FeederError(f"'{script.name}' defines no circuit. Give the file that has 'New Circuit'.")
        return _read_feeder(dss, script, float(load_scale))
    except dss.DSSException as error:
        cause = " ".join(str(error.args[-1]).split())
        raise FeederError(f"OpenDSS cannot solve feeder '{script.name}': {cause}") from None
    finally:
        context.release(dss)


def _read_feeder(dss: Context, script: Script, load_scale: float) -> SettledFeeder:
    systems = read_pv_systems(dss)
    commands, notes = hold_steady(dss)
    positions, control_notes = settle(dss, script.name, load_scale)
    notes += control_notes

    elements = read_elements(dss)
    loads = read_loads(dss, elements)
    legs = np.stack([loads.ports.positive, loads.ports.negative], axis=-1)[loads.ports.positive != GROUND]
    wiring = trace_wiring(elements, legs)
    if not wiring.live.any():
        raise FeederError(f"Feeder '{script.name}' has no voltage. Check its source and its kV.")
    coordinates = script.coordinates or _coordinates(dss, elements.bus_names)
    nodes, buses, loops = build_topology(elements, wiring, loads.ports.bus, coordinates)
    pv = connected_inverters(systems, nodes)

    if len(wiring.rebased):
        commands.append("MakeBusList")
        for bus in wiring.rebased:
            commands.append(
                f"SetkVBase bus={quoted(buses.names[bus])} kVLN={float(wiring.bus_base_v[bus]) / 1e3!r}"
            )
        notes.append(
            f"Voltage bases were missing or wrong at {len(wiring.rebased)} buses, such as "
            f"'{buses.names[wiring.rebased[0]]}'. They now follow the source and transformer ratings."
        )
    if dead := np.flatnonzero(buses.phases == 0).tolist():
        notes.append(f"Buses without supply ({len(dead)}, such as '{buses.names[dead[0]]}') are not judged.")
    if len(pv) < len(systems):
        notes.append(f"PV systems without supply ({len(systems) - len(pv)}) are left out.")
    network = Network(
        name=script.name,
        frequency_hz=dss.Solution.Frequency(),
        nodes=nodes,
        buses=buses,
        loads=replace(loads, ports=customer_ports(nodes, loads.ports)),
        pv=pv,
        regulator_buses=_regulator_buses(dss, buses.names),
        element_counts=_element_counts(dss),
        loops=loops,
        admittance_s=elements.admittance_s,
    )
    settled = replace(script.extended(*commands, *positions), notes=(*script.notes, *notes))
    return SettledFeeder(settled, network, load_scale, judged_voltage_pu(nodes, nodes.phasor_v))


def _coordinates(dss: Context, bus_names: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    """Positions that the commands themselves gave to buses."""
    coordinates = {}
    for bus, name in enumerate(bus_names):
        dss.Circuit.SetActiveBusi(bus)
        if dss.Bus.Coorddefined():
            coordinates[name] = (dss.Bus.X(), dss.Bus.Y())
    return coordinates


def _regulator_buses(dss: Context, bus_names: tuple[str, ...]) -> Ints:
    index = {name: bus for bus, name in enumerate(bus_names)}
    pairs = []
    for (element, _), windings in controlled_transformers(dss).items():
        dss.Circuit.SetActiveElement(element)
        if dss.CktElement.Enabled():
            terminals = dss.CktElement.BusNames()
            pairs.append([index[terminals[winding - 1].partition(".")[0].lower()] for winding in windings])
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def _element_counts(dss: Context) -> dict[str, int]:
    kinds = dict.fromkeys(name.partition(".")[0].lower() for name in dss.Circuit.AllElementNames())
    counts = {kind: sum(1 for _ in enabled(dss, kind)) for kind in kinds}
    return {kind: count for kind, count in counts.items() if count}
