"""The oracle's own power flow, and its derivatives at an operating point.

With Y the admittance matrix, A the incidence matrix of the legs of loads and inverters, u = A'V their
voltages and i(u) the currents that they draw, a small change dS in the inverters' power gives

    Y dV + A (a du + b conj(du)) = A conj(dS / u),        a = di/du,  b = di/dconj(u).

This is linear in the real and imaginary parts of dV. One factorisation serves both the change of all
voltages for a given dS and, transposed, the gradient of one voltage with respect to every inverter.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feedergym.envs.arrays import Complexes, Floats, Ints
from feedergym.envs.grid.engines.batched.equations import INVERTER, LOAD, Unsupported, read_elements
from feedergym.envs.grid.engines.batched.load_models import evaluate
from feedergym.envs.grid.engines.reference.power_flow import PowerFlow
from feedergym.envs.grid.network import GROUND
from feedergym.envs.scenarios.world import World

_TOLERANCE_PU = 1e-6
_NUDGE_PU = 1e-7
_DEAD_PU = 1e-3


def _incidence(positive: Ints, negative: Ints, nodes: int) -> sparse.csr_array:
    """(pairs, nodes) Takes voltages to ground to the voltages across these pairs."""
    ends, pairs = np.r_[positive, negative], np.tile(np.arange(len(positive)), 2)
    sign, kept = np.repeat([1.0, -1.0], len(positive)), ends != GROUND
    return sparse.csr_array((sign[kept], (pairs[kept], ends[kept])), shape=(len(positive), nodes))


class Flow:
    """A private copy of a world's circuit in OpenDSS, whose controls never act.

    Attributes:
        judged: Takes voltages to ground to the monitored nodes' judged phasors, in pu.
        inverter_legs: Likewise to the voltages across the inverters' legs, in volts.
        leg_va: (legs, inverters) Each leg's part of its inverter's rating.
    """

    def __init__(self, world: World) -> None:
        self._circuit = world.circuit
        self._flow = PowerFlow(world.circuit, _TOLERANCE_PU)
        nodes, inverters = world.network.nodes, world.inverters
        self._monitored = watched = np.flatnonzero(world.monitored)
        self._voltage_pu = np.zeros(len(nodes))
        self._start_v = nodes.phasor_v
        self._load_scale = np.ones(len(world.network.loads))
        self._commands: Sequence[str] = []
        self._settled_s: dict[str, sparse.csr_array] = {}
        # A trace of leakage gives dead and floating parts a definite voltage.
        admittance_s = world.network.admittance_s
        self._admittance_s = admittance_s + sparse.diags_array(1e-14 * abs(admittance_s.diagonal()) + 1e-12)
        per_v = sparse.diags_array(1 / nodes.judged_base_v[watched])
        self.judged = (per_v @ _incidence(watched, nodes.reference[watched], len(nodes))).tocsr()

        ports = inverters.ports
        owner, leg = np.nonzero(np.arange(3) < ports.legs[:, None])
        legs = _incidence(ports.positive[owner, leg], ports.negative[owner, leg], len(nodes))
        live = abs(legs @ nodes.phasor_v) > _DEAD_PU * np.maximum(nodes.base_v[ports.positive[owner, leg]], 1)
        self.inverter_legs, owner = legs[np.flatnonzero(live)], owner[live]
        self.leg_va = sparse.csr_array(
            (1e3 * (inverters.rating_kva / ports.legs)[owner], (np.arange(len(owner)), owner)),
            shape=(len(owner), len(inverters)),
        )
        try:
            loads = [each for each in read_elements(world.circuit).legs if each.driver != INVERTER]
        except Unsupported:  # Loads then keep their currents in the derivatives, but not in the power flow.
            loads = []
        ends = np.array([each[:2] for each in loads], np.int64).reshape(-1, 2)
        self._load_legs = _incidence(ends[:, 0], ends[:, 1], len(nodes))
        self._legs = sparse.vstack([self._load_legs, self.inverter_legs]).tocsr()
        self._curves = np.array([each.curve for each in loads], ndmin=2)
        self._rated_v = np.array([each.rated_v for each in loads])
        self._nominal_s = np.array([each.power_va for each in loads], complex) / self._rated_v**2
        self._column = np.array([each.column if each.driver == LOAD else -1 for each in loads], np.int64)

    def prepare(self, load_scale: Floats, start_v: Complexes) -> None:
        """Set the loads, and the voltages to ground from which every solve starts."""
        self._load_scale, self._start_v = load_scale, start_v
        self._flow.set_loads(load_scale)

    def move_controls(self, commands: Sequence[str]) -> bool:
        """Follow `Engine.control_commands`, before `prepare`. True if a tap or a capacitor has moved."""
        if commands == self._commands:
            return False
        names = dict.fromkeys(command.split()[1] for command in commands)
        self._settled_s = self._settled_s or {name: self._element_s(name) for name in names}
        self._flow.set_loads(np.full(len(self._load_scale), self._circuit.load_scale))
        self._flow.dss.Text.Commands(list(commands))
        self._flow.rebuild_admittances()
        self._commands = commands
        return True

    def solve(self, power_pu: Complexes) -> tuple[Floats, Complexes] | None:
        """Monitored voltages in pu and all phasors in volts, for P + jQ over rating. None if it fails."""
        flow, power_kva = self._flow, power_pu * self._circuit.inverters.rating_kva
        flow.solved_v[flow.node] = self._start_v
        flow.set_inverters(power_kva.real.copy(), power_kva.imag.copy())
        if not flow.solve():
            return None
        flow.judge(self._voltage_pu)
        return self._voltage_pu[self._monitored], flow.solved_v[flow.node]

    def jacobian(self, power_pu: Complexes, phasor_v: Complexes) -> sparse.csc_array:
        """The left side of the module's equation at a solution, with real parts before imaginary ones."""
        load_v, inverter_v = self._load_legs @ phasor_v, self.inverter_legs @ phasor_v
        magnitude_pu = abs(load_v) / self._rated_v
        load_s = self._load_s(magnitude_pu)
        # A load draws i = y(|u|) u, and an inverter i = -conj(S / u).
        bend_s = (self._load_s(magnitude_pu + _NUDGE_PU) - load_s) * magnitude_pu / (2 * _NUDGE_PU)
        direct_s = np.r_[load_s + bend_s, np.zeros(len(inverter_v))]
        mirror_s = np.r_[
            bend_s * np.exp(2j * np.angle(load_v)), np.conj(self.leg_va @ power_pu / inverter_v**2)
        ]
        a, b = (self._legs.T @ sparse.diags_array(each) @ self._legs for each in (direct_s, mirror_s))
        moved_s = sum(self._element_s(name) - settled for name, settled in self._settled_s.items())
        a = a + self._admittance_s + moved_s
        plus, minus = a + b, a - b
        return sparse.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csc")

    def close(self) -> None:
        """Free the OpenDSS context."""
        self._flow.close()

    def _load_s(self, magnitude_pu: Floats) -> Complexes:
        g, h = evaluate(self._curves, np.arange(len(magnitude_pu)), magnitude_pu)
        scale = np.append(self._load_scale, 1.0)[self._column]
        return scale * (self._nominal_s.real * g - 1j * self._nominal_s.imag * h)

    def _element_s(self, name: str) -> sparse.csr_array:
        """One element's part of the admittance matrix."""
        dss, node = self._flow.dss, self._flow.node
        dss.Circuit.SetActiveElement(name)
        ends = np.array(dss.CktElement.NodeRef())
        values = np.array(dss.CktElement.YPrim()).view(complex)
        at = np.tile(ends, len(ends)), np.repeat(ends, len(ends))
        return sparse.csr_array((values, at), shape=(len(node) + 1,) * 2)[node][:, node]


class Derivatives:
    """How the monitored voltages move, in pu, with each inverter's P + jQ over its rating."""

    def __init__(self, flow: Flow, power_pu: Complexes, phasor_v: Complexes) -> None:
        self.power_pu = power_pu
        self._factors = splu(flow.jacobian(power_pu, phasor_v), permc_spec="COLAMD", relax=1, panel_size=1)
        turn = sparse.diags_array(np.exp(-1j * np.angle(flow.judged @ phasor_v))) @ flow.judged
        self._magnitude = sparse.hstack([turn.real, -turn.imag]).tocsr()
        per_v = sparse.diags_array(1 / np.conj(flow.inverter_legs @ phasor_v))
        current = flow.inverter_legs.T @ per_v @ flow.leg_va
        self._current = sparse.block_array(
            [[current.real, current.imag], [current.imag, -current.real]]
        ).tocsr()
        self._gradients: dict[int, Floats] = {}

    def change_pu(self, power_pu: Complexes) -> Floats:
        """(monitored nodes,) The change for this change of power."""
        current_a = self._current @ np.concatenate([power_pu.real, power_pu.imag])
        return self._magnitude @ self._factors.solve(current_a)

    def gradients(self, nodes: Sequence[int]) -> Floats:
        """(nodes, 2 inverters) dV/dP and then dV/dQ of some monitored nodes."""
        if new := [node for node in nodes if node not in self._gradients]:
            adjoint = self._factors.solve(self._magnitude[new].toarray().T, trans="T")
            self._gradients.update(zip(new, (self._current.T @ adjoint).T, strict=True))
        return np.array([self._gradients[node] for node in nodes]).reshape(-1, self._current.shape[1])
