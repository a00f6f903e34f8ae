"""An operating point as a script that plain OpenDSS solves."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.engines.reference.power_flow import SNAPSHOT
from feedergym.envs.grid.network import GROUND, Nodes
from feedergym.envs.grid.script import quoted

_CONSTANT_POWER = "model=1 status=fixed vminpu=0.05 vmaxpu=20"


def final_script(
    circuit: Circuit, load_scale: Floats, p_kw: Floats, q_kvar: Floats, control_commands: Sequence[str]
) -> str:
    """The text of a self-contained OpenDSS file that rebuilds and solves one episode's operating point.

    Args:
        circuit: The engine's circuit.
        load_scale: (loads,) Multiplies each load's kW and kvar.
        p_kw: (inverters,) Real power delivered.
        q_kvar: (inverters,) Reactive power delivered; negative absorbs.
        control_commands: From `Engine.control_commands`.
    """
    loads = circuit.network.loads
    demand = zip(
        loads.names, (loads.kw * load_scale).tolist(), (loads.kvar * load_scale).tolist(), strict=True
    )
    lines = [
        "Clear",
        "Set DefaultBaseFrequency=60",
        *circuit.script.commands,
        "",
        "! One snapshot, with taps and capacitors held where they were",
        *SNAPSHOT,
        *control_commands,
        "",
        "! Loads",
        *(f"Edit {quoted(f'Load.{name}')} kW={kw!r} kvar={kvar!r}" for name, kw, kvar in demand),
        "",
        "! Inverters, as generators that hold their power at any voltage",
        *_generators(circuit, p_kw, q_kvar),
        "",
        "Set Tolerance=1e-8 MaxIterations=1000",
        "Solve",
    ]
    return "\n".join(lines) + "\n"


def _generators(circuit: Circuit, p_kw: Floats, q_kvar: Floats) -> Iterator[str]:
    inverters, nodes = circuit.inverters, circuit.network.nodes
    ports = inverters.ports
    taken = set(re.findall(r"generator\.([^\s\"']+)", "\n".join(circuit.script.commands).lower()))
    for i, label in enumerate(inverters.names[: inverters.of_kind("battery").stop]):
        legs = ports.legs[i]
        connections = _connections(
            nodes, ports.positive[i, :legs].tolist(), ports.negative[i, :legs].tolist()
        )
        for connection in connections:
            name = re.sub(r"[^\w-]", "_", label, flags=re.ASCII)
            while name.lower() in taken:
                name += "_pv"
            taken.add(name.lower())
            kw, kvar, kva = (float(x[i]) / len(connections) for x in (p_kw, q_kvar, inverters.rating_kva))
            yield f"New Generator.{name} {connection} kW={kw!r} kvar={kvar!r} kVA={kva:.6g} {_CONSTANT_POWER}"


def _connections(nodes: Nodes, positive: list[int], negative: list[int]) -> list[str]:
    """The terminals of one generator with these legs; of one a leg if they are neither wye nor delta."""
    phases = len(positive)
    across_v = abs(
        nodes.phasor_v[positive[0]] - (0 if negative[0] == GROUND else nodes.phasor_v[negative[0]])
    )
    base_v = nodes.base_v[positive[0]]
    # A leg spans one phase, two phases 120 degrees apart, or both halves of a split winding.
    leg_kv = min((1.0, np.sqrt(3), 2.0), key=lambda ratio: abs(ratio * base_v - across_v)) * base_v / 1e3
    if len(set(negative)) == 1:
        conductors, kind, kv = [*positive, negative[0]], "wye", leg_kv * (np.sqrt(3) if phases > 1 else 1)
    elif phases == 3 and set(positive) == set(negative):
        conductors, kind, kv = positive, "delta", leg_kv
    else:
        return [_connections(nodes, [p], [n])[0] for p, n in zip(positive, negative, strict=True)]
    if phases == 1 and negative[0] != GROUND and nodes.live[negative[0]]:
        kind = "delta"
    bus = nodes.names[positive[0]].rpartition(".")[0]
    numbers = ".".join("0" if node == GROUND else nodes.names[node].rpartition(".")[2] for node in conductors)
    return [f"bus1={quoted(f'{bus}.{numbers}')} phases={phases} conn={kind} kV={kv:.6g}"]
