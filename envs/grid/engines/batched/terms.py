"""Admittances and measurements that depend on where taps and capacitors stand.

Each is a sum of *terms*: a constant times a weight, and the weight a function of one device's setting. A
transformer's admittances are ``A + B / t + C / t^2`` at the tap ratio t. A bank has a term for each number of
steps in service, whose weight is 1 at that number and 0 at the others. Term 0 always weighs 1.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Indices, Ints, indices
from feedergym.envs.compiled.kernels import inlined, subroutine
from feedergym.envs.compiled.simd import Vector, fma, fnma, if_equal
from feedergym.envs.compiled.simd_arrays import load, spread, store
from feedergym.envs.compiled.simd_views import LaneView
from feedergym.envs.grid.engines.switchgear import Switchgear
from feedergym.envs.grid.network import GROUND
from feedergym.envs.grid.opendss.context import Context

_FITTED_TAPS = np.array([0.5, 1.0, 2.0])
_ROUNDING = 1e-14

Summands = list[tuple[int, int, complex]]
"""A phasor as the sum of ``weight[term] * constant * voltage[node]``, each summand (node, term, constant)."""


class Sums(NamedTuple):
    """Phasors that are linear in the slots' voltages. Sum k has the summands from `start[k]` on."""

    start: Indices
    slot: Indices
    term: Indices
    constant: Floats

    @classmethod
    def of(cls, sums: list[Summands], slot: Ints) -> "Sums":
        """For kernels that keep each node in this slot."""
        node, term, constant = np.array([each for one in sums for each in one], complex).reshape(-1, 3).T
        return cls(
            indices(np.cumsum([0, *map(len, sums)])),
            indices(slot[node.real.astype(np.int64)]),
            indices(term.real.astype(np.int64)),
            parts(constant),
        )


class Admittances:
    """The terminals and admittances of a circuit's elements, while OpenDSS holds it.

    Attributes:
        term_start: The terms of device k run from ``term_start[k]`` to ``term_start[k + 1]``.
        change: (row node, column node, term, constant) of what the settings add to the settled admittances.
    """

    def __init__(self, dss: Context, node_of: Ints, switchgear: Switchgear) -> None:
        self.dss, self._node_of, self._gear = dss, node_of, switchgear
        self.term_start = [1]
        self.change: list[tuple[int, int, int, complex]] = []
        self._varying: dict[str, dict[int, Complexes]] = {}
        for device, element in enumerate(switchgear.elements):
            nodes, settled_s = self.nodes(element), self._admittance(element)
            matrices = dict(enumerate(self._matrices(device), self.term_start[-1]))
            self._varying[element.lower()] = matrices
            self.term_start.append(self.term_start[-1] + len(matrices))
            for term, matrix in [(0, -settled_s), *matrices.items()]:
                for row, column in np.argwhere(matrix).tolist():
                    if GROUND not in (nodes[row], nodes[column]):
                        self.change.append((nodes[row], nodes[column], term, matrix[row, column]))

    def nodes(self, element: str) -> list[int]:
        """The node of each conductor, terminal by terminal. The element becomes OpenDSS's active one."""
        self.dss.Circuit.SetActiveElement(element)
        return self._node_of[self.dss.CktElement.NodeRef()].tolist()

    def at_bus(self, bus: str) -> list[int]:
        """A bus's nodes, in OpenDSS's order."""
        names = enumerate(self.dss.Circuit.YNodeOrder(), 1)
        return [int(self._node_of[k]) for k, name in names if name.lower().rpartition(".")[0] == bus]

    def currents(self, element: str, conductors: Iterable[int]) -> list[Summands]:
        """The currents into these conductors of a passive element."""
        nodes = self.nodes(element)
        matrices = self._varying.get(element.lower()) or {0: self._admittance(element)}
        return [
            [
                (node, term, value)
                for term, matrix in matrices.items()
                for node, value in zip(nodes, matrix[conductor].tolist(), strict=True)
                if value and node != GROUND
            ]
            for conductor in conductors
        ]

    def _matrices(self, device: int) -> Complexes:
        gear, found = self._gear, []
        tapped = device < gear.regulators
        for setting in _FITTED_TAPS if tapped else range(int(gear.highest[device]) + 1):
            self.dss.Text.Commands(gear.moving(device, setting))
            found.append(self._admittance(gear.elements[device]))
        self.dss.Text.Commands(gear.moving(device, gear.settled[device]))
        if not tapped:
            return np.array(found)
        fitted = np.tensordot(np.linalg.inv(np.vander(1 / _FITTED_TAPS, increasing=True)), found, 1)
        return np.where(np.abs(fitted) > _ROUNDING * np.abs(fitted).max(axis=0), fitted, 0)

    def _admittance(self, element: str) -> Complexes:
        dss = self.dss
        if dss.YMatrix.SystemYChanged():
            dss.YMatrix.BuildYMatrixD(2, False)
        dss.Circuit.SetActiveElement(element)
        values = np.array(dss.CktElement.YPrim()).view(complex)
        return values.reshape(2 * (round(len(values) ** 0.5),)).T


def voltage(positive: int, negative: int = GROUND) -> Summands:
    """The voltage between two nodes."""
    return [(node, 0, sign) for node, sign in ((positive, 1), (negative, -1)) if node != GROUND]


def parts(values: Complexes) -> Floats:
    """(values, 2) Real and imaginary parts."""
    return np.stack([values.real, values.imag], axis=1)


@subroutine
def weigh(term_start: Indices, regulators: int, settings: LaneView, weights: Floats) -> None:
    """Write each term's weight, lane by lane."""
    store(weights, 0, 1.0)
    for device in range(len(term_start) - 1):
        setting, first = settings[device], term_start[device]
        power = spread(weights, 1.0)
        for term in range(first, term_start[device + 1]):
            if device < regulators:
                store(weights, term, power)
                power = power / setting
            else:
                store(weights, term, if_equal(setting, float(term - first), 1.0, 0.0))


@inlined
def summed(sums: Sums, number: int, weights: Floats, x: Floats) -> tuple[Vector, Vector]:
    """One of the sums, at the slots' voltages `x`."""
    re = im = spread(x, 0.0)
    for entry in range(sums.start[number], sums.start[number + 1]):
        x_re, x_im = load(x, 2 * sums.slot[entry]), load(x, 2 * sums.slot[entry] + 1)
        if sums.term[entry]:
            weight = load(weights, sums.term[entry])
            x_re, x_im = x_re * weight, x_im * weight
        a, b = sums.constant[entry, 0], sums.constant[entry, 1]
        re, im = re + fnma(b, x_im, a * x_re), im + fma(b, x_re, a * x_im)
    return re, im
