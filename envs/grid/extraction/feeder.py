"""Turns an OpenDSS script into a settled feeder."""

import math
from dataclasses import dataclass, replace

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.errors import FeederError, InputError
from feedergym.envs.grid.extraction.conductors import trace_wiring
from feedergym.envs.grid.extraction.elements import enabled, read_elements
from feedergym.envs.grid.extraction.ending import difference_notes, held_voltages_v
from feedergym.envs.grid.extraction.frequency import at_source_frequency
from feedergym.envs.grid.extraction.loads_and_pv import connected_inverters, read_loads, read_pv_systems
from feedergym.envs.grid.extraction.nominal_voltages import leg_ratings_v, nominal_voltages
from feedergym.envs.grid.extraction.ports import customer_ports
from feedergym.envs.grid.extraction.positions import controlled_transformers, moved, taps_and_capacitors
from feedergym.envs.grid.extraction.rehearsal import Rehearsed, rehearse
from feedergym.envs.grid.extraction.settling import hold_steady, settle
from feedergym.envs.grid.extraction.topology import build_topology
from feedergym.envs.grid.extraction.typical_load import typical_levels
from feedergym.envs.grid.network import GROUND, Network, judged_voltage_pu
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import Script, quoted


@dataclass(frozen=True)
class SettledFeeder:
    """A feeder in its base case: no PV, regulators and capacitors settled.

    Attributes:
        script: Builds it, with the controls off and the loads as the model has them, not scaled.
        load_scale: The multiple of `network.loads` at which it was settled; the mean by kW, if they differ.
        voltage_pu: (nodes,) Judged voltages at that load.
    """

    script: Script
    network: Network
    load_scale: float
    voltage_pu: Floats


def load_feeder(
    script: Script, load_scale: float = 1.0, shape_hours: tuple[float, float] | None = None
) -> SettledFeeder:
    """Compile a script, settle it at a multiple of its load, and read it into arrays.

    Whatever was disabled or assumed on the way is added to the script's notes.

    Args:
        shape_hours: If given, loads also follow their own shapes, to a typical moment between these hours.

    Raises:
        FeederError: If OpenDSS rejects the script or the base case does not converge.
    """
    if not (math.isfinite(load_scale) and load_scale >= 0):
        raise InputError(f"load_scale is {load_scale}. Give a multiple of the model's load, 0 or more.")
    dss = context.acquire()
    try:
        rehearsed = rehearse(dss, script, at_own_load=load_scale == 1 and shape_hours is None)
        if not dss.Basic.NumCircuits():
            raise FeederError(f"'{script.name}' defines no circuit. Give the file that has 'New Circuit'.")
        return _read_feeder(dss, rehearsed, float(load_scale), shape_hours)
    except dss.DSSException as error:
        cause = " ".join(str(error.args[-1]).split())
        raise FeederError(f"OpenDSS cannot solve feeder '{script.name}': {cause}") from None
    finally:
        context.release(dss)


def _read_feeder(
    dss: Context, rehearsed: Rehearsed, load_scale: float, shape_hours: tuple[float, float] | None
) -> SettledFeeder:
    script = at_source_frequency(dss, rehearsed.script)
    systems = read_pv_systems(dss)
    commands, notes = hold_steady(dss)
    unsettled = taps_and_capacitors(dss)
    levels, mean_level, load_notes = _shape_levels(dss, shape_hours)
    positions, control_notes = settle(dss, script.name, load_scale, levels)
    notes += load_notes + control_notes

    elements = read_elements(dss)
    loads = read_loads(dss, elements)
    legs = np.stack([loads.ports.positive, loads.ports.negative], axis=-1)[loads.ports.positive != GROUND]
    wiring = trace_wiring(elements, legs)
    if not wiring.live.any():
        raise FeederError(f"Feeder '{script.name}' has no voltage. Check its source and its kV.")
    coordinates = script.coordinates or _coordinates(dss, elements.bus_names)
    nominal_v, nominal_notes = nominal_voltages(elements, wiring, loads.ports, leg_ratings_v(dss))
    nodes, buses, loops = build_topology(elements, wiring, nominal_v, loads.ports.bus, coordinates)
    pv = connected_inverters(systems, nodes)

    if len(wiring.rebased):
        commands.append("MakeBusList")
        for bus in wiring.rebased:
            commands.append(
                f"SetkVBase bus={quoted(buses.names[bus])} kVLN={float(wiring.bus_base_v[bus]) / 1e3!r}"
            )
        notes.append(
            f"Voltage bases were missing or wrong at {len(wiring.rebased)} buses, such as "
            f"'{buses.names[wiring.rebased[0]]}'. The bases now follow the source and transformer ratings."
        )
    notes += nominal_notes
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
    if rehearsed.voltages_v:  # This comes last, since it changes the engine's circuit.
        dss.Text.Commands(moved({}, unsettled | rehearsed.unkept))
        notes += difference_notes(rehearsed.voltages_v, held_voltages_v(dss))
    settled = replace(script.extended(*commands, *positions), notes=(*script.notes, *notes))
    return SettledFeeder(settled, network, load_scale * mean_level, judged_voltage_pu(nodes, nodes.phasor_v))


def _shape_levels(dss: Context, hours: tuple[float, float] | None) -> tuple[Floats | None, float, list[str]]:
    """Each load's multiplier at a typical moment of its shape, their mean by kW, and a note."""
    if hours is None:
        return None, 1.0, []
    dss.Solution.SolveDirect()  # Elements can be read only once they have been solved.
    loads = read_loads(dss, read_elements(dss))
    if not (loads.shapes and loads.kw.any()):
        return None, 1.0, []
    levels = typical_levels(loads, hours)
    mean = max(float(np.average(levels, weights=np.abs(loads.kw))), 0.0)
    note = (
        f"The base case has the loads where their shapes put them at a typical moment between hours "
        f"{hours[0]:.3g} and {hours[1]:.3g}: {mean:.0%} of their stated kW, before demand.scale."
    )
    return levels, mean, [note]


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
