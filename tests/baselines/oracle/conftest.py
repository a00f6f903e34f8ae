import numpy as np
import pytest
from opendssdirect import dss as opendss

from feedergym.envs.single import VoltageControlEnv

FEEDER = """New Circuit.weak basekv=12.47 pu=1.02 MVAsc3=200 MVAsc1=200
New Linecode.wire nphases=3 r1=0.8 x1=0.35 r0=1.1 x0=1.2 c1=0 c0=0 units=km
New Transformer.reg buses=[sourcebus head] kVs=[12.47 12.47] kVAs=[20000 20000] XHL=0.1
New RegControl.reg transformer=reg winding=2 vreg=122.4 ptratio=60 R=4 CTprim=300 {regulator}
New Line.a bus1=head bus2=a linecode=wire length=3 units=km {line}
New Line.b bus1=a bus2=b linecode=wire length=4 units=km
New Line.c bus1=b bus2=c linecode=wire length=4 units=km
New Line.d bus1=a bus2=d linecode=wire length=8 units=km
New Load.b bus1=b.2 phases=1 kV=7.2 kW=100 kvar=30 model=5
New Load.c bus1=c conn=delta kV=12.47 kW=200 kvar=60 model=2
New Load.d bus1=d kV=12.47 kW=900 kvar=300
Set VoltageBases=[12.47]
CalcVoltageBases
"""
BUSES = "a", "b", "c", "c.1"


@pytest.fixture
def weak(tmp_path):
    """Makes an environment on the weak feeder, with more properties for its regulator and its first line."""

    def make(rating_kva, regulator, line="", **settings):
        path = tmp_path / "weak.dss"
        path.write_text(FEEDER.format(regulator=regulator, line=line))
        sites = [
            {"bus": bus, "peak_kw": kva, "rating_kva": kva}
            for bus, kva in zip(BUSES, rating_kva, strict=True)
        ]
        return VoltageControlEnv(str(path), **{"solar": {"sites": sites}, "steps": 40} | settings)

    return make


@pytest.fixture
def episode():
    def episode(env, policy, seed=0):
        """Yields each step's action and info."""
        observation, _ = env.reset(seed=seed)
        for _ in range(env.scenario.steps):
            action = policy(observation)
            observation, *_, info = env.step(action)
            yield action, info

    return episode


@pytest.fixture
def plain_opendss():
    def plain_opendss(world):
        """The monitored voltages and the first line's currents, with OpenDSS's generators for inverters."""
        dss = opendss.NewContext()
        dss.Text.Commands(
            [*world.circuit.script.commands, "Set ControlMode=Off Tolerance=1e-11 MaxIterations=500"]
        )
        for i, bus in enumerate(BUSES):
            wiring = "phases=1 kV=7.2" if "." in bus else "kV=12.47"
            dss.Text.Command(f"New Generator.g{i} bus1={bus} {wiring} kW=1 vminpu=0.5 vmaxpu=2")

        def solve(p_kw, q_kvar, tap=None):
            dss.Text.Commands(
                [f"Edit Generator.g{i} kW={p_kw[i]} kvar={q_kvar[i]}" for i in range(len(BUSES))]
            )
            if tap is not None:
                dss.Text.Command(f"Edit Transformer.reg wdg=2 tap={1 + 0.00625 * tap}")
            dss.Solution.Solve()
            by_name = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
            dss.Circuit.SetActiveElement("Line.a")
            voltage_pu = np.array([by_name[name] for name in world.network.nodes.names])[world.monitored]
            return voltage_pu, np.array(dss.CktElement.CurrentsMagAng()[:6:2])

        return solve

    return plain_opendss
