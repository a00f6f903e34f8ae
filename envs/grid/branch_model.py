"""The paper's DER-explicit model of a single-phase radial network, and its two lemmas.

Everything is in per unit. Branch i, of impedance r_i + j x_i, feeds bus i from its parent and carries the
squared current l_i, so it loses r_i l_i + j x_i l_i. R_ki and X_ki add up r and x over the branches that the
paths from the source to k and to i share. With p + j q for generation minus demand, the model is

    voltage:  V_k^2 = V_0^2 + 2 sum_i (R_ki p_i + X_ki q_i) - 2 sum_i (R'_ki r_i + X'_ki x_i) l_i
    current:  l_k = (P_k^2 + Q_k^2) / V_k^2
    flow:     P_k + j Q_k = -(p_k + j q_k) + sum over m below k of (-(p_m + j q_m) + (r_m + j x_m) l_m)

It departs from the printed text in four ways, of which the first three are needed for it to be exact:

- R'_ki is R_ki less *half* of r_i when branch i lies on the path to k, k's own branch included, and likewise
  X'_ki. The paper takes off all of r_i, and not for k itself. A branch's loss is spread along the branch, so
  it passes through half of that impedance on average.
- Generation is subtracted from demand in the flow. The printed loss equation adds the two.
- The flow gathers every bus below k. The appendix gathers only k's children.
- The unknown is l_i rather than the loss r_i l_i, so that a branch may have no resistance.

R and X are never formed: a product with either is a sum over subtrees and then a sum along paths.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, coo_array, diags_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.errors import InputError, PowerFlowError

_TOLERANCE_PU = 1e-13
_MAX_ITERATIONS = 1000


class BranchFlow(NamedTuple):
    """An operating point, by bus: its voltage, and its branch's squared current and delivered power."""

    voltage_pu: Floats
    current_squared_pu: Floats
    p_pu: Floats
    q_pu: Floats


class BranchModel:
    """A tree of series impedances. Every method takes time linear in the number of buses.

    Args:
        parent: Each bus's parent, in any order; -1 for a bus whose branch starts at the source.
        r_pu: Resistance of the branch that feeds each bus.
        x_pu: Its reactance.
    """

    def __init__(self, parent: Ints, r_pu: Floats, x_pu: Floats) -> None:
        parent = np.asarray(parent)
        size = parent.size
        if parent.ndim != 1 or parent.dtype.kind != "i" or ((parent < -1) | (parent >= size)).any():
            raise InputError("parent must list each bus's parent by index, with -1 for the source.")
        children = np.flatnonzero(parent >= 0)
        feeds = coo_array((np.ones(len(children)), (parent[children], children)), shape=(size, size))
        if connected_components(feeds, directed=False)[0] != size - len(children):
            raise InputError("parent contains a loop. Every bus must lead to the source, which is -1.")
        self._incidence = (eye_array(size) - feeds).tocsc()
        self._sums = splu(self._incidence, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        self.r_pu, self.x_pu = self._per_bus(r_pu, "r_pu"), self._per_bus(x_pu, "x_pu")

    def common_path_change(self, p_pu: Floats, q_pu: Floats) -> Floats:
        """Lemma 2: R p + X q, the voltage change from extra injections without losses and near 1 pu."""
        p_pu, q_pu = self._per_bus(p_pu, "p_pu"), self._per_bus(q_pu, "q_pu")
        return self._along_path(self.r_pu * self._over_subtree(p_pu) + self.x_pu * self._over_subtree(q_pu))

    def common_path(self, bus: int) -> tuple[Floats, Floats]:
        """One bus's row of R and of X, which Lemma 2 takes for dV/dP and dV/dQ."""
        on_path = self._over_subtree(self._unit(bus))
        return self._along_path(self.r_pu * on_path), self._along_path(self.x_pu * on_path)

    def voltage_squared(
        self, p_pu: Floats, q_pu: Floats, current_squared_pu: Floats, source_pu: float = 1.0
    ) -> Floats:
        """The voltage equation: each V^2, explicit in the net injections, given the squared currents."""
        drop = self._loss_drop(self._per_bus(current_squared_pu, "current_squared_pu"))
        return source_pu**2 + 2 * (self.common_path_change(p_pu, q_pu) - drop)

    def solve(self, p_pu: Floats, q_pu: Floats, source_pu: float = 1.0) -> BranchFlow:
        """The operating point for these net injections, by iterating the model from zero losses.

        Raises:
            PowerFlowError: If the network cannot carry the power.
        """
        p_pu, q_pu = self._per_bus(p_pu, "p_pu"), self._per_bus(q_pu, "q_pu")
        current = np.zeros_like(p_pu)
        for _ in range(_MAX_ITERATIONS):
            squared = self.voltage_squared(p_pu, q_pu, current, source_pu)
            if not (squared > 0).all():
                break
            p = self._over_subtree(self.r_pu * current - p_pu) - self.r_pu * current
            q = self._over_subtree(self.x_pu * current - q_pu) - self.x_pu * current
            previous, current = current, (p**2 + q**2) / squared
            if np.abs(current - previous).max() <= _TOLERANCE_PU * max(1.0, current.max()):
                return BranchFlow(np.sqrt(squared), current, p, q)
        raise PowerFlowError("The branch model does not converge. Lower the injections or the impedances.")

    def sensitivities(self, flow: BranchFlow, bus: int) -> tuple[Floats, Floats]:
        """Lemma 1: every bus's exact dV/dP and dV/dQ for generation at one bus j.

        The voltage equation gives, as printed,

            V_k dV_k/dp_j = R_kj - sum_i (R'_ki r_i + X'_ki x_i) dl_i/dp_j,

        and the current equation gives

            dl_i/dp_j = -2 (l_i / V_i) dV_i/dp_j + (2 / V_i^2) (-P_i [j is i or below i]
                        + sum over m below i of (P_i r_m + Q_i x_m) dl_m/dp_j).

        For q_j, X_kj replaces R_kj and Q_i the first P_i. The printed loss derivative lacks both factors of
        2, lets the injection act on branches that do not carry it, and has the wrong sign on the sum. The
        two equations depend on each other, so they are solved together, as one sparse system.
        """
        incidence, diagonal = self._incidence, diags_array
        identity = eye_array(len(self.r_pu))
        below = identity - incidence
        r, x = diagonal(self.r_pu), diagonal(self.x_pu)
        p, q, current = diagonal(flow.p_pu), diagonal(flow.q_pu), diagonal(flow.current_squared_pu)
        # The unknowns are the changes of P, Q, V^2 and l; each row involves only a bus and its neighbours.
        jacobian = block_array(
            [
                [incidence, None, None, -below @ r],
                [None, incidence, None, -below @ x],
                [2 * r, 2 * x, incidence.T, r @ r + x @ x],
                [-2 * p, -2 * q, current, diagonal(flow.voltage_pu**2)],
            ],
            format="csc",
        )
        injection = np.kron(np.eye(4, 2), -self._unit(bus)[:, None])
        by_p, by_q = np.split(splu(jacobian).solve(injection), 4)[3].T
        common_r, common_x = self.common_path(bus)
        return (
            (common_r - self._loss_drop(by_p)) / flow.voltage_pu,
            (common_x - self._loss_drop(by_q)) / flow.voltage_pu,
        )

    def _loss_drop(self, current_squared: Floats) -> Floats:
        """sum_i (R'_ki r_i + X'_ki x_i) l_i for every k."""
        r, x = self.r_pu, self.x_pu
        as_loads = self.common_path_change(r * current_squared, x * current_squared)
        return as_loads - self._along_path((r**2 + x**2) * current_squared) / 2

    def _over_subtree(self, values: Floats) -> Floats:
        return self._sums.solve(values)

    def _along_path(self, values: Floats) -> Floats:
        return self._sums.solve(values, "T")

    def _unit(self, bus: int) -> Floats:
        if not 0 <= bus < len(self.r_pu):
            raise InputError(f"There is no bus {bus}. Give an index from 0 to {len(self.r_pu) - 1}.")
        return (np.arange(len(self.r_pu)) == bus).astype(float)

    def _per_bus(self, values: Floats, name: str) -> Floats:
        values = np.asarray(values, dtype=float)
        if values.shape != self._incidence.shape[:1] or not np.isfinite(values).all():
            raise InputError(f"{name} needs a finite number for each of {self._incidence.shape[0]} buses.")
        return values
