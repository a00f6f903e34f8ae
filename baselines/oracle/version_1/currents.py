"""The phase currents of the lines and transformers whose ratings are enforced."""

import numpy as np
from scipy import sparse

from feedergym.envs.arrays import Complexes, Floats
from feedergym.envs.grid.engines.batched.terms import Admittances
from feedergym.envs.grid.network import GROUND
from feedergym.envs.grid.opendss import context
from feedergym.envs.scenarios.world import World

_POWERS = np.arange(3)
"""A regulator's admittances are A + B / t + C / t^2 at the tap ratio t."""


class Currents:
    """Each phase's current over its rating, from the voltages to ground.

    An engine's loading, the largest magnitude among a branch's phases, has kinks. These phasors are nearly
    linear in the inverters' power, even where the flow turns round.
    """

    def __init__(self, world: World) -> None:
        assert world.equipment is not None
        self._gear, ratings = world.equipment.switchgear, world.equipment.ratings
        index = {name: node for node, name in enumerate(world.network.nodes.names)}
        entries, phases, dss = [], 0, context.acquire()
        try:
            context.run(dss, world.circuit.script.extended("Set ControlMode=Off MaxIterations=1", "Solve"))
            node_of = np.array([GROUND, *(index[name.lower()] for name in dss.Circuit.YNodeOrder())])
            admittances = Admittances(dss, node_of, self._gear)
            for branch in np.flatnonzero(world.equipment.enforced):
                element, rating_a = ratings.elements[branch], ratings.rating_a[branch]
                dss.Circuit.SetActiveElement(element)
                for summands in admittances.currents(element, range(dss.CktElement.NumPhases())):
                    entries += [(phases, node, term, siemens / rating_a) for node, term, siemens in summands]
                    phases += 1
        finally:
            context.release(dss)
        *places, values = np.array(entries, complex).reshape(-1, 4).T
        phase, self._node, self._term = (each.real.astype(np.int64) for each in places)
        self._sums = sparse.csr_array((values, (phase, np.arange(len(phase)))), shape=(phases, len(phase)))

    def __call__(self, phasor_v: Complexes, position: Floats) -> Complexes:
        """(phases,) With the switchgear at these positions."""
        gear = self._gear
        ratio = (gear.origin + position * gear.increment)[: gear.regulators]
        weights = np.append(1.0, ratio[:, None] ** -_POWERS)
        return self._sums @ (weights[self._term] * phasor_v[self._node])
