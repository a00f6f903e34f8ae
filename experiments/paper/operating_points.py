"""Single power flows of a world, with its taps and capacitors held."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import PowerFlowError
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine

_TOLERANCE_PU = 1e-9  # Fine enough to differentiate.


@contextmanager
def power_flows(circuit: Circuit) -> Iterator[Callable[..., Floats]]:
    """Yields a function from the load's multiple and the inverters' kW and kvar to every node's voltage."""
    with closing(OpenDSSEngine(circuit, tolerance=_TOLERANCE_PU)) as engine:

        def solve(load_scale: float, p_kw: Floats, q_kvar: Floats | float = 0.0) -> Floats:
            zero = np.zeros((1, len(circuit.inverters)))
            load = np.full((1, len(circuit.network.loads)), float(load_scale))
            solution = engine.solve(load, zero + p_kw, zero + q_kvar, np.ones(1, dtype=bool))
            if not solution.converged[0]:
                raise PowerFlowError(
                    f"{circuit.network.name} has no power flow at {load_scale:.0%} load with "
                    f"{np.sum(p_kw):,.0f} kW of PV."
                )
            return solution.voltage_pu[0].copy()

        yield solve
