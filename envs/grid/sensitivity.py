"""How voltages respond to injected power: common-path resistance and reactance, phase by phase.

On a single-phase tree, the impedance that the paths from the source to two nodes have in common is their
entry in Z, the inverse of the admittance matrix. Taking Z as the definition carries the paper's Lemma 2 to
coupled phases, transformers, regulators, loops and several sources. Around the base case's voltages V, a
leg that delivers dS injects dI = conj(dS / V_leg), and

    dV = Z dI,        d|V| = Re(conj(V) dV) / |V|.

As in the lemma, every other load keeps its current and taps stay put. Z is never formed. Eliminating a
tree from its leaves makes no fill, so each product is one sweep towards the source and one back.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags_array

from feedergym.envs.arrays import Complexes, Floats, Ints
from feedergym.envs.grid.network import GROUND, Network, Ports
from feedergym.envs.grid.sparse_inverse import SymmetricFactors


class Probe(NamedTuple):
    """A reading that changes by the real part of these weights times the changes of these nodes' phasors."""

    nodes: Ints
    per_volt: Complexes


class Sensitivity:
    """Changes of judged voltage, in pu, with the kW and kvar that devices deliver."""

    def __init__(self, network: Network) -> None:
        nodes = network.nodes
        admittance = (network.admittance_s + network.admittance_s.T) / 2
        # A trace of leakage gives dead and floating parts a definite voltage.
        leakage = diags_array(1e-14 * np.abs(admittance.diagonal()) + 1e-12)
        at_bus = coo_array((np.ones(len(nodes)), (np.arange(len(nodes)), nodes.bus))).tocsr()
        self._impedance = SymmetricFactors(admittance + leakage, wanted=at_bus @ at_bus.T)
        # Node arrays carry one more entry, so that GROUND indexes it.
        self._phasor_v = np.append(nodes.phasor_v, 0)
        self._live = np.append(nodes.live, False)
        self._reference = np.append(nodes.reference, GROUND)
        judged_v = self._phasor_v - self._phasor_v[self._reference]
        self._pu_per_volt = (
            self._live * np.exp(-1j * np.angle(judged_v)) / np.append(nodes.judged_base_v, 1.0)
        )

    def voltage_change(self, ports: Ports, p_kw: Floats, q_kvar: Floats) -> Floats:
        """(nodes,) The change at every node when the devices deliver this much more; 0 where not live."""
        current_a = self._amperes_per_kw(ports) * np.reshape(p_kw - 1j * np.asarray(q_kvar), (-1, 1))
        injected_a = np.zeros_like(self._phasor_v)
        np.add.at(injected_a, ports.positive, current_a)
        np.subtract.at(injected_a, ports.negative, current_a)
        change_v = self._solve(injected_a)
        return (self._pu_per_volt * (change_v - change_v[self._reference])).real[:-1]

    def own(self, ports: Ports) -> tuple[Floats, Floats]:
        """(devices,) dV/dP and dV/dQ of each device alone, averaged over the live nodes that it touches."""
        terminals = np.concatenate([ports.positive, ports.negative], axis=1)
        repeated = np.tril(terminals[:, :, None] == terminals[:, None, :], -1).any(axis=2)
        counted = self._live[terminals] & ~repeated
        device, column = np.nonzero(counted)
        node = terminals[device, column][:, None]
        reference, positive, negative = self._reference[node], ports.positive[device], ports.negative[device]
        z = self._entries
        transfer_ohm = z(node, positive) - z(node, negative) - z(reference, positive) + z(reference, negative)
        response = np.zeros(len(ports), dtype=complex)
        per_leg = self._pu_per_volt[node] * transfer_ohm * self._amperes_per_kw(ports)[device]
        np.add.at(response, device, per_leg.sum(axis=1))
        response /= np.maximum(counted.sum(axis=1), 1)
        return response.real.copy(), response.imag.copy()

    def gradient(self, ports: Ports, node: int) -> tuple[Floats, Floats]:
        """(devices,) dV/dP and dV/dQ of one node with respect to every device."""
        probe = Probe(np.array([node, self._reference[node]]), self._pu_per_volt[node] * np.array([1, -1]))
        by_kw, by_kvar = self.response(ports, probe)
        return by_kw, by_kvar

    def response(self, ports: Ports, probe: Probe) -> Floats:
        """(2, devices) The change of a reading with each device's kW and kvar, by reciprocity."""
        weights = np.zeros_like(self._phasor_v)
        np.add.at(weights, *probe)
        seen = self._solve(weights)
        response = ((seen[ports.positive] - seen[ports.negative]) * self._amperes_per_kw(ports)).sum(axis=1)
        return np.array([response.real, response.imag])

    def _amperes_per_kw(self, ports: Ports) -> Complexes:
        """(devices, 3) Each leg's current for 1 kW from its device; 1 kvar gives -j times as much."""
        leg_v = self._phasor_v[ports.positive] - self._phasor_v[ports.negative]
        working = self._live[ports.positive] & (leg_v != 0)
        return np.divide(1e3 / ports.legs[:, None], leg_v.conj(), out=np.zeros_like(leg_v), where=working)

    def _solve(self, current_a: Complexes) -> Complexes:
        return np.append(self._impedance.solve(current_a[:-1]), 0)

    def _entries(self, rows: Ints, columns: Ints) -> Complexes:
        rows, columns = np.broadcast_arrays(rows, columns)
        both = (rows != GROUND) & (columns != GROUND)
        entries = np.zeros(rows.shape, dtype=complex)
        entries[both] = self._impedance.inverse_at(rows[both], columns[both])
        return entries
