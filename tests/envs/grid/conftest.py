"""Circuits for the engines' tests, and plain OpenDSS to check them against."""

import numpy as np
import pytest

from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.extraction.feeder import load_feeder
from feedergym.envs.grid.network import GROUND, Inverters, Ports
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.script import Script


class PlainOpenDSS:
    """A circuit built by text commands alone, with a constant-power load for each inverter leg."""

    def __init__(self, dss, circuit):
        self.dss, self.circuit = dss, circuit
        nodes, ports = circuit.network.nodes, circuit.inverters.ports
        context.run(dss, circuit.script)
        self.stated = {load.Name(): (load.kW(), load.kvar()) for load in dss.Loads}
        self.legs = [(i, leg) for i in range(len(ports)) for leg in range(ports.legs[i])]
        for i, leg in self.legs:
            positive, negative = ports.positive[i, leg], ports.negative[i, leg]
            back = "0" if negative == GROUND else nodes.names[negative].rpartition(".")[2]
            dss.Text.Command(
                f"New Load.leg_{i}_{leg} bus1={nodes.names[positive]}.{back} phases=1 conn=delta kw=0 kvar=0 "
                f"kv={nodes.base_v[positive] / 1e3} status=fixed vlowpu=0.01 vminpu=0.02 vmaxpu=50"
            )
        dss.Text.Command("Set ControlMode=Off Tolerance=1e-9 MaxIterations=500")

    def solve(self, load_scale, p_kw, q_kvar):
        """The judged voltages."""
        for name, scale in zip(self.circuit.network.loads.names, load_scale, strict=True):
            kw, kvar = self.stated[name]
            self.dss.Text.Command(f"Edit Load.{name} kw={kw * scale} kvar={kvar * scale}")
        for i, leg in self.legs:
            legs = self.circuit.inverters.ports.legs[i]
            self.dss.Text.Command(f"Edit Load.leg_{i}_{leg} kw={-p_kw[i] / legs} kvar={-q_kvar[i] / legs}")
        self.dss.Solution.Solve()
        return self.voltage_pu()

    def phasors(self):
        assert self.dss.Solution.Converged()
        volts = np.array(self.dss.Circuit.AllBusVolts()).view(complex)
        by_name = dict(zip(self.dss.Circuit.AllNodeNames(), volts, strict=True))
        return np.array([by_name[name] for name in self.circuit.network.nodes.names])

    def voltage_pu(self):
        nodes, volts = self.circuit.network.nodes, np.append(self.phasors(), 0)
        return np.abs(volts[:-1] - volts[nodes.reference]) / nodes.judged_base_v


@pytest.fixture
def plain_opendss():
    """Makes a `PlainOpenDSS` of a circuit."""
    contexts = []

    def make(circuit):
        contexts.append(context.acquire())
        return PlainOpenDSS(contexts[-1], circuit)

    yield make
    for dss in contexts:
        context.release(dss)


@pytest.fixture(scope="session")
def make_circuit():
    """Makes a circuit of a script or its text, and inverters as (kVA, bus, legs as node-number pairs)."""

    def make(script, inverters, **settings):
        if isinstance(script, str):
            script = Script("test", tuple(line.strip() for line in script.strip().splitlines()))
        feeder = load_feeder(script, 1.0)
        network = feeder.network
        if callable(inverters):
            ports, kva = inverters(network)
        else:
            ends = np.full((2, len(inverters), 3), GROUND)
            for i, (_, bus, legs) in enumerate(inverters):
                for leg, pair in enumerate(legs):
                    ends[:, i, leg] = [network.nodes.names.index(f"{bus}.{n}") if n else GROUND for n in pair]
            counts = np.array([len(legs) for *_, legs in inverters], dtype=np.int64)
            ports = Ports(network.nodes.bus[ends[0, :, 0]], counts, ends[0], ends[1])
            kva = np.array([each[0] for each in inverters], dtype=float)
        names = tuple(f"pv{i}" for i in range(len(ports)))
        return Circuit(feeder.script, network, Inverters(names, ports, kva, kva), **settings)

    return make
