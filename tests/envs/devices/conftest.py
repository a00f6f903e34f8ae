"""One PV system on a short line, under a sun and a voltage that the test sets."""

import numpy as np
import pytest

from feedergym.envs.single import VoltageControlEnv

LINE = """
New Circuit.c basekv=12.47 pu=1.0 bus1=s
New Line.a bus1=s bus2=e r1=0.4 x1=0.45 r0=0.9 x0=1.3 length=1
New Load.e bus1=e kv=12.47 kw=300 pf=0.97
New PVSystem.p bus1=e kv=12.47 pmpp=1000 kva=1000
{more}
Set VoltageBases=[12.47]
CalcVoltageBases
"""


class Bench:
    def __init__(self, env):
        self.env, self.simulation, self.fleet = env, env.simulation, env.simulation.fleet
        self.sun, self.voltage_pu = np.ones((1, len(env.world.inverters))), None
        self.simulation.conditions.sample = lambda *_: (np.ones((1, 1)), self.sun)
        solve = self.simulation.engine.solve

        def imposed(*arguments):
            solution = solve(*arguments)
            if self.voltage_pu is not None:
                solution.voltage_pu.reshape(-1, 3)[:] = self.voltage_pu
            return solution

        self.simulation.engine.solve = imposed
        self.row = env.reset(seed=0)[0][-1]

    def step(self, first=0.0, second=0.0):
        """The last agent acts. Returns its P + jQ in MVA."""
        actions = np.zeros(self.env.action_space.shape)
        actions[-1] = first, second
        rows, self.reward, *_, self.info = self.env.step(actions)
        self.row = rows[-1]
        return complex(self.fleet.p_kw[0, -1], self.fleet.q_kvar[0, -1]) / 1000

    def seen(self, name):
        return self.row[[feature.name for feature in self.simulation.version.features].index(name)]


@pytest.fixture
def line(tmp_path):
    def write(more=""):
        path = tmp_path / "line.dss"
        path.write_text(LINE.format(more=more))
        return path

    return write


@pytest.fixture
def bench(line):
    def make(more="", **changes):
        fixed = {"environment_version": 1, "steps": 5000, "limits": {"excuse_base_case": False}}
        return Bench(VoltageControlEnv(line(more), **fixed | changes))

    return make
