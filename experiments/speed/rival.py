"""The batched solver alone against power-grid-model, on a feeder that both can express."""

import math
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.engines.batched.engine import BatchedEngine
from feedergym.envs.grid.extraction.feeder import load_feeder
from feedergym.envs.grid.extraction.ports import ports_at
from feedergym.envs.grid.network import Inverters
from feedergym.envs.grid.script import Script
from feedergym.experiments.speed.timing import Workload

METHODS = "iterative_current", "newton_raphson"
"""power-grid-model's methods that iterate to a tolerance."""
TOLERANCE_PU = 1e-6
OURS = "feedergym"

_KV, _SOURCE_MVA, _SOURCE_R_X, _KVAR_PER_KW = 12.47, 200.0, 0.1, 0.3
_OHM_PER_KM = {"r1": 0.3, "x1": 0.4, "r0": 0.7, "x0": 1.3}


@dataclass(frozen=True)
class _Tree:
    """Bus 0 is the source. Each other has a line from its parent, and a constant-power load on each phase."""

    parent: Ints
    length_km: Floats
    load_kw: Floats


def solvers(buses: int, batch: int, stack: ExitStack) -> tuple[dict[str, Workload], float]:
    """Each solver's cold solve of one batch of unbalanced loads, and their largest difference, in pu."""
    random = np.random.default_rng(0)
    tree = _Tree(
        np.array([random.integers(max(bus - 10, 0), bus) for bus in range(1, buses)]),
        random.uniform(0.5, 1.5, buses - 1) * 30 / buses,
        random.uniform(0.2, 1.8, (buses - 1, 3)) * 1500 / buses,
    )
    scale = random.uniform(0.5, 1.2, (batch, buses - 1, 3))
    solve = {method: _theirs(tree, scale, method) for method in METHODS} | {OURS: _ours(tree, scale, stack)}
    voltage_pu = {name: np.array(work()) for name, work in solve.items()}
    difference = max(float(np.abs(voltage_pu[method] - voltage_pu[OURS]).max()) for method in METHODS)
    return {name: Workload(work, batch) for name, work in solve.items()}, difference


def _ours(tree: _Tree, scale: Floats, stack: ExitStack) -> Any:
    x = _KV**2 / _SOURCE_MVA / math.hypot(1, _SOURCE_R_X)
    r, per_km = _SOURCE_R_X * x, " ".join(f"{name}={ohm}" for name, ohm in _OHM_PER_KM.items())
    commands = [f"New Circuit.tree bus1=b0 basekv={_KV} pu=1 r1={r} x1={x} r0={r} x0={x}"]
    for bus, (parent, km, load_kw) in enumerate(
        zip(tree.parent, tree.length_km, tree.load_kw, strict=True), 1
    ):
        commands.append(f"New Line.l{bus} bus1=b{parent} bus2=b{bus} {per_km} c1=0 c0=0 length={km} units=km")
        commands += [
            f"New Load.d{bus}_{phase} bus1=b{bus}.{phase} phases=1 kv={_KV / math.sqrt(3)} kw={kw} "
            f"kvar={kw * _KVAR_PER_KW} vminpu=0.6 vmaxpu=1.4"
            for phase, kw in enumerate(load_kw, 1)
        ]
    feeder = load_feeder(Script("tree", (*commands, f"Set VoltageBases=[{_KV}]", "CalcVoltageBases")))
    idle = Inverters(("idle",), ports_at(feeder.network, ["b1"]), np.ones(1), np.ones(1))
    batch = len(scale)
    engine = stack.enter_context(closing(BatchedEngine(Circuit(feeder.script, feeder.network, idle), batch)))
    everyone, none, loads = np.ones(batch, dtype=bool), np.zeros((batch, 1)), scale.reshape(batch, -1)

    def solve() -> Floats:
        engine.reset(everyone)
        return engine.solve(loads, none, none, everyone).voltage_pu

    return solve


def _theirs(tree: _Tree, scale: Floats, method: str) -> Any:
    import power_grid_model as pgm

    def components(kind: Any, ids: Ints, **fields: Any) -> Any:
        array = pgm.initialize_array(pgm.DatasetType.input, kind, len(ids))
        for name, value in {"id": ids, **fields}.items():
            array[name] = value
        return array

    kinds, lines, watts = pgm.ComponentType, len(tree.parent), 1e3 * tree.load_kw
    bus = np.arange(1, lines + 1)
    ohms = {name: ohm * tree.length_km for name, ohm in _OHM_PER_KM.items()}
    data = {
        kinds.node: components(kinds.node, np.arange(lines + 1), u_rated=1e3 * _KV),
        kinds.line: components(
            kinds.line, bus + lines, from_node=tree.parent, to_node=bus, from_status=1, to_status=1,
            c1=0, tan1=0, c0=0, tan0=0, **ohms,
        ),
        kinds.asym_load: components(
            kinds.asym_load, bus + 2 * lines, node=bus, status=1, type=pgm.LoadGenType.const_power,
            p_specified=watts, q_specified=watts * _KVAR_PER_KW,
        ),
        kinds.source: components(
            kinds.source, np.array([3 * lines + 1]), node=0, status=1, u_ref=1, sk=1e6 * _SOURCE_MVA,
            rx_ratio=_SOURCE_R_X, z01_ratio=1,
        ),
    }  # fmt: skip
    model: Any = pgm.PowerGridModel(data)
    update = {kinds.asym_load: {"p_specified": watts * scale, "q_specified": watts * scale * _KVAR_PER_KW}}

    def solve() -> Floats:
        result = model.calculate_power_flow(
            symmetric=False,
            error_tolerance=TOLERANCE_PU,
            max_iterations=100,
            calculation_method=method,
            update_data=update,
            threading=-1,
            output_component_types={kinds.node: ["u_pu"]},
        )
        return result[kinds.node]["u_pu"].reshape(len(scale), -1)

    return solve
