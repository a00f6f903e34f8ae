"""One circuit's power flow in one OpenDSS context.

OpenDSS solves ``Y V = I(V)`` by repeated substitution. `PowerFlow` steps that iteration itself: OpenDSS
supplies the factored ``Y`` and the currents of the loads, sources and other devices, and the inverters'
currents ``conj(S / V)`` are added to its vector. So an inverter holds its power at any voltage, a new
set-point never touches ``Y``, and nothing but the voltages carries over from one solve to the next.
"""

import weakref
from typing import Any

import numpy as np
from dss_python_backend import ffi, lib

from feedergym.envs.arrays import Complexes, Floats, Ints
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.errors import FeederError
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.engines.reference import kernels
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.opendss.thread_workaround import pin_environment

pin_environment()

SNAPSHOT = ("Set ControlMode=Off", "Set LoadMult=1")
"""After these commands no control acts, and a load of any status draws the kW and kvar it is given."""

_ITERATION = "GetPCInjCurr", "Set_LoadsNeedUpdating", "SolveSystem"
_DEAD_PU = 1e-3
_WHOLE_MATRIX = 2
_SET = 0
_AVOID_FULL_RECALC = 2


class _LoadSetter:
    """Writes one property of many loads in a single call, leaving the admittance matrix as it is."""

    def __init__(
        self, dss: context.Context, handles: list[Any], name: str, load: Ints, nominal: Floats
    ) -> None:
        self._load = load
        self._nominal = nominal[load]
        self._power = np.full(len(load), np.nan)
        self._pointer = ffi.from_buffer("double[]", self._power)
        self._handles = ffi.new("void*[]", [handles[i] for i in load])
        self._property = [known.lower() for known in dss.Element.AllPropertyNames()].index(name) + 1

    def __call__(self, scale: Floats, flags: int = _AVOID_FULL_RECALC) -> bool:
        changes = kernels.scale_loads(scale, self._load, self._nominal, self._power)
        if changes > 0:
            lib.Batch_Float64Array(self._handles, len(self._load), self._property, _SET, self._pointer, flags)
        return changes >= 0


class PowerFlow:
    """A compiled circuit whose loads and inverters can be set and solved quickly.

    Attributes:
        dss: The OpenDSS context.
        solved_v: Voltages from which the next solve starts, in OpenDSS's order with ground first.
        node: Position in `solved_v` of each of the network's nodes.
        remembers: Whether a device keeps state between solves that only compiling again clears.
    """

    def __init__(self, circuit: Circuit, tolerance: float) -> None:
        self.dss = dss = context.acquire()
        self.close = weakref.finalize(self, context.release, dss)
        self.close.atexit = False
        self._handle = dss._api_util.ctx
        self._tolerance = tolerance
        context.run(dss, circuit.script.extended(*SNAPSHOT))
        self._setters = self._bind_loads(circuit)
        dss.Solution.Solve()
        dss.Solution.MaxIterations(1)
        self._bind_nodes(circuit)
        self._bind_inverters(circuit)
        self._source_current = np.zeros_like(self.solved_v)
        self._map_vectors()
        dss.YMatrix.ZeroInjCurr()
        dss.YMatrix.GetSourceInjCurrents()
        self._source_current[:] = self._current
        self._branches: tuple[Ints, Complexes] | None = None
        self._listed: Ints | None = None
        self.remembers = any(generator.Model() == 3 for generator in dss.Generators)

    def set_loads(self, load_scale: Floats) -> bool:
        """Scale each load. False if a multiplier is not finite."""
        finite = True
        for setter in self._setters:
            finite &= setter(load_scale)
        return finite

    def set_inverters(self, p_kw: Floats, q_kvar: Floats) -> None:
        """Set the power that each inverter delivers."""
        kernels.share_power(p_kw, q_kvar, self._owner, self._share, self._leg_va)

    def solve(self) -> bool:
        """Iterate from `solved_v` until no phasor moves by more than the tolerance; update it on success."""
        return self._iterate()

    def rebuild_admittances(self) -> None:
        """Bring ``Y`` up to date after taps or capacitors have moved."""
        self.dss.YMatrix.BuildYMatrixD(_WHOLE_MATRIX, True)
        self._map_vectors()
        self._branches = None

    def publish(self) -> None:
        """Make OpenDSS's elements report currents and powers at `solved_v`.

        They cache these until OpenDSS counts a new solution, so it is made to run one iteration.
        """
        if lib.ctx_YMatrix_Get_SystemYChanged(self._handle):
            self.rebuild_admittances()
        self._voltage[:] = self.solved_v
        self.dss.Solution.SolveNoControl()
        self._voltage[:] = self.solved_v

    def judge(self, voltage_pu: Floats) -> None:
        """Write the judged voltages at `solved_v`."""
        kernels.judge(self.solved_v, self._judged, self._judged_base_v, voltage_pu)

    def losses_kw(self) -> float:
        """Real power absorbed by all series elements at `solved_v`, which is OpenDSS's ``Circuit.Losses``."""
        if self._branches is None:
            self._branches = _branch_admittances(self.dss)
        return kernels.absorbed_kw(self.solved_v, *self._branches)

    def currents_a(self, elements: tuple[str, ...]) -> Floats:
        """The largest phase current at the first terminal of these lines and transformers, at `solved_v`."""
        self.publish()
        branches = self.dss.PDElements
        if self._listed is None:
            place = {name.lower(): index for index, name in enumerate(branches.AllNames())}
            self._listed = np.array([place[name.lower()] for name in elements], np.int64)
        return np.array(branches.AllMaxCurrents())[self._listed]

    def _bind_loads(self, circuit: Circuit) -> list[_LoadSetter]:
        """Restate every load as kW and kvar. From then on kW alone scales it, at a constant power factor."""
        dss, loads = self.dss, circuit.network.loads
        if not len(loads):
            return []
        index = {name.lower(): i for i, name in enumerate(dss.Loads.AllNames(), start=1)}
        load_class = dss.Basic.SetActiveClass("Load")
        handles = [
            lib.Obj_GetHandleByIdx(self._handle, load_class, index[name.lower()]) for name in loads.names
        ]
        dss.Circuit.SetActiveElement(f"Load.{loads.names[0]}")
        reactive = np.abs(loads.kw) <= 1e-9 * np.abs(loads.kvar)
        for name, nominal in ("kw", loads.kw), ("kvar", loads.kvar):
            _LoadSetter(dss, handles, name, np.arange(len(loads)), nominal)(np.ones(len(loads)), flags=0)
        # Given a negative kW alone, OpenDSS turns the sign of the kvar round.
        stated = reactive | (loads.kw < 0)
        groups = ("kw", np.flatnonzero(~reactive), loads.kw), ("kvar", np.flatnonzero(stated), loads.kvar)
        setters = [_LoadSetter(dss, handles, *group) for group in groups if len(group[1])]
        for setter in setters:
            setter(np.full(len(loads), circuit.load_scale), flags=0)
        return setters

    def _bind_nodes(self, circuit: Circuit) -> None:
        nodes = circuit.network.nodes
        position = {name.lower(): i for i, name in enumerate(self.dss.Circuit.YNodeOrder(), start=1)}
        if strays := position.keys() ^ set(nodes.names):
            raise FeederError(
                f"The script and the network of {circuit.network.name} disagree on node {min(strays)}. "
                "Take both from the same `load_feeder` call."
            )
        self.node = np.array([position[name] for name in nodes.names], dtype=np.int64)
        self._node_or_ground = np.append(self.node, 0)
        self._judged = np.column_stack([self.node, self._node_or_ground[nodes.reference]])
        self._judged_base_v = np.where(nodes.judged_base_v > 0, nodes.judged_base_v, 1.0)
        self._weight = np.zeros(len(nodes) + 1)
        self._weight[self.node] = np.maximum(nodes.base_v, 1.0) ** -2.0
        self.solved_v = np.zeros(len(nodes) + 1, dtype=np.complex128)
        self.solved_v[self.node] = nodes.phasor_v
        self._previous = self.solved_v.copy()

    def _bind_inverters(self, circuit: Circuit) -> None:
        """List the inverters' legs, leaving out those with no voltage to work against."""
        ports = circuit.inverters.ports
        owner, leg = np.nonzero(np.arange(3) < ports.legs[:, None])
        ends = self._node_or_ground[np.column_stack([ports.positive[owner, leg], ports.negative[owner, leg]])]
        across = self.solved_v[ends[:, 0]] - self.solved_v[ends[:, 1]]
        energised = np.abs(across) * np.sqrt(self._weight[ends[:, 0]]) > _DEAD_PU
        self._owner = owner[energised]
        self._legs = np.ascontiguousarray(ends[energised])
        self._share = 1.0 / ports.legs[self._owner]
        self._leg_va = np.zeros(len(self._owner), dtype=np.complex128)

    def _map_vectors(self) -> None:
        """View OpenDSS's voltage and current vectors, which move whenever it builds ``Y``."""
        size = self.solved_v.nbytes
        self._voltage = np.frombuffer(ffi.buffer(self.dss.YMatrix.VVector(), size), dtype=np.complex128)
        self._current = np.frombuffer(ffi.buffer(self.dss.YMatrix.IVector(), size), dtype=np.complex128)
        pointers = self._handle, *(ffi.addressof(lib, f"ctx_YMatrix_{name}") for name in _ITERATION)
        solver = kernels.Solver._make(int(ffi.cast("intptr_t", pointer)) for pointer in pointers)
        vectors = kernels.Vectors(
            self._voltage, self._previous, self._weight, self._current, self._source_current, self._legs,
            self._leg_va,
        )  # fmt: skip
        self._iterate = Bound(kernels.iterate, solver, float(self._tolerance), self.solved_v, vectors)


def _branch_admittances(dss: context.Context) -> tuple[Ints, Complexes]:
    """The terms of the series elements' ``Re(V^H Y V)``, in the form that `absorbed_kw` takes.

    The voltages at an element's first end are taken relative to its other end. Otherwise rounding in a
    busbar, with next to no impedance, would amount to kilowatts.
    """
    by_order: dict[int, tuple[list[Any], list[Any]]] = {}
    more = dss.PDElements.First()
    while more:
        if not dss.PDElements.IsShunt():
            nodes = dss.CktElement.NodeRef()
            group = by_order.setdefault(len(nodes), ([], []))
            group[0].append(nodes)
            group[1].append(np.asarray(dss.CktElement.YPrim()))
        more = dss.PDElements.Next()
    terms, siemens = [np.zeros((0, 4), dtype=np.int64)], [np.zeros(0, dtype=np.complex128)]
    for order, (references, primitives) in by_order.items():
        nodes, half = np.array(references, dtype=np.int64), order // 2
        matrix = np.concatenate(primitives).view(np.complex128).reshape(-1, order, order).transpose(0, 2, 1)
        first, other = slice(half), slice(half, 2 * half)
        matrix[:, :, other] += matrix[:, :, first]
        matrix[:, other, :] += matrix[:, first, :]
        pairs = np.stack([nodes, np.zeros_like(nodes)], axis=-1)
        pairs[:, first, 1] = nodes[:, other]
        folded = np.triu(matrix) + np.tril(matrix, -1).conj().transpose(0, 2, 1)
        element, row, column = np.nonzero(folded)
        terms.append(np.hstack([pairs[element, row], pairs[element, column]]))
        siemens.append(folded[element, row, column])
    return np.concatenate(terms), np.concatenate(siemens)
