"""The array work around OpenDSS's solver. Node 0 is ground, as in OpenDSS's own vectors."""

import math
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Ints
from feedergym.envs.compiled.bound_kernel import call_c
from feedergym.envs.compiled.kernels import kernel, subroutine

_MAX_ITERATIONS = 300
_RUNAWAY_PU = 1e3


class Solver(NamedTuple):
    """The addresses of an OpenDSS context, and of the library's functions for one iteration."""

    context: int
    add_currents: int
    update_loads: int
    solve_system: int


class Vectors(NamedTuple):
    """What an iteration works on.

    Attributes:
        voltage, current: OpenDSS's own.
        previous: The voltages of the iteration before.
        weight: One over each node's squared base voltage.
        terminals, leg_va: The two nodes of each inverter leg, and the power that it delivers.
    """

    voltage: Complexes
    previous: Complexes
    weight: Floats
    current: Complexes
    source_current: Complexes
    terminals: Ints
    leg_va: Complexes


@kernel
def share_power(p_kw: Floats, q_kvar: Floats, owner: Ints, share: Floats, leg_va: Complexes) -> None:
    """Give each leg its share of its inverter's power."""
    for leg in range(len(owner)):
        factor = 1e3 * share[leg]
        leg_va[leg] = complex(factor * p_kw[owner[leg]], factor * q_kvar[owner[leg]])


@kernel
def scale_loads(scale: Floats, load: Ints, nominal: Floats, power: Floats) -> int:
    """Set ``power = scale[load] * nominal``; count the changes, or give -1 if a value is not finite."""
    for i in range(len(load)):
        if not abs(scale[load[i]] * nominal[i]) < 1e15:
            return -1
    changes = 0
    for i in range(len(load)):
        value = scale[load[i]] * nominal[i]
        changes += value != power[i]
        power[i] = value
    return changes


@subroutine
def _inject(vectors: Vectors) -> float:
    """Start an iteration: ``current`` becomes the sources' currents plus ``conj(S / V)`` of each leg.

    Returns:
        The largest ``weight * |voltage - previous|**2``, or infinity if any number is not finite.
    """
    voltage, previous, weight, current, source_current, terminals, leg_va = vectors
    largest = 0.0
    total = 0.0
    for node in range(len(voltage)):
        step = voltage[node] - previous[node]
        change = (step.real * step.real + step.imag * step.imag) * weight[node]
        largest = max(largest, change)
        total += change
        previous[node] = voltage[node]
        current[node] = source_current[node]
    for leg in range(len(leg_va)):
        positive, negative = terminals[leg, 0], terminals[leg, 1]
        across = voltage[positive] - voltage[negative]
        square = across.real * across.real + across.imag * across.imag
        if not square > 0.0:
            return math.inf
        amps = leg_va[leg].conjugate() * across * (1.0 / square)
        total += abs(amps.real) + abs(amps.imag)
        current[positive] += amps
        current[negative] -= amps
    return largest if total < 1e100 else math.inf


@kernel
def iterate(solver: Solver, tolerance_pu: float, solved: Complexes, vectors: Vectors) -> bool:
    """Step OpenDSS from `solved` until no phasor moves by more than the tolerance; update it on success."""
    voltage, previous = vectors.voltage, vectors.previous
    for node in range(len(solved)):
        voltage[node] = previous[node] = solved[node]
    change = _inject(vectors)
    call_c(None, solver.update_loads, (solver.context, np.int32(True)))  # C widens its 16-bit flag to this.
    for _ in range(_MAX_ITERATIONS):
        if change > _RUNAWAY_PU**2:
            break
        call_c(None, solver.add_currents, (solver.context,))
        call_c(None, solver.update_loads, (solver.context, np.int32(False)))
        if call_c(np.int32, solver.solve_system, (solver.context, voltage.ctypes.data)) != 1:
            break
        change = _inject(vectors)
        if change <= tolerance_pu * tolerance_pu:
            for node in range(len(solved)):
                solved[node] = voltage[node]
            return True
    return False


@kernel
def judge(voltage: Complexes, terminals: Ints, base_v: Floats, voltage_pu: Floats) -> None:
    """Set each node's ``|V[node] - V[reference]| / base``."""
    for node in range(len(base_v)):
        across = voltage[terminals[node, 0]] - voltage[terminals[node, 1]]
        voltage_pu[node] = math.sqrt(across.real * across.real + across.imag * across.imag) / base_v[node]


@kernel
def absorbed_kw(voltage: Complexes, terms: Ints, siemens: Complexes) -> float:
    """The sum of ``Re(conj(Va - Vb) y (Vc - Vd))`` over terms with nodes (a, b, c, d) and admittance y."""
    watts = 0.0
    for k in range(len(siemens)):
        across = voltage[terms[k, 0]] - voltage[terms[k, 1]]
        amps = siemens[k] * (voltage[terms[k, 2]] - voltage[terms[k, 3]])
        watts += across.real * amps.real + across.imag * amps.imag
    return watts / 1e3
