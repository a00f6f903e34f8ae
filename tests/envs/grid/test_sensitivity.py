import pickle

import numpy as np
import pytest

from feedergym.envs.grid.datasets import FEEDERS, feeder_script
from feedergym.envs.grid.extraction.feeder import load_feeder
from feedergym.envs.grid.extraction.ports import ports_at
from feedergym.envs.grid.network import GROUND, judged_voltage_pu
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.script import Script
from feedergym.envs.grid.sensitivity import Sensitivity

MESHED = Script(
    "meshed",
    (
        "New Circuit.meshed bus1=a basekv=12.47",
        "New Vsource.other bus1=d basekv=12.47 mvasc3=100 mvasc1=100",
        *(
            f"New Line.{a}{b} bus1={a} bus2={b} length=2 units=km"
            for a, b in ("ab", "bc", "cd", "be", "ec", "xy")
        ),
        "New Transformer.delta buses=[e f] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4",
        "New Transformer.split phases=1 windings=3 buses=[c.2 s.1.0 s.0.2] kvs=[7.2 0.12 0.12]",
        "New Load.f bus1=f conn=delta kv=0.48 kw=1",
    ),
)


def finite_difference(feeder, port, p_kw, q_kvar):
    """Central difference in plain OpenDSS, with a generator on each leg of one port."""
    nodes, legs = feeder.network.nodes, port.legs[0]
    dss = context.acquire()
    voltages = []
    scaled = ("BatchEdit Load..* status=variable", f"Set LoadMult={feeder.load_scale}")
    context.run(dss, feeder.script.extended(*scaled, "Set Tolerance=1e-8"))
    for sign, verb in ((1, "New"), (-1, "Edit")):
        for leg, (a, b) in enumerate(zip(port.positive[0, :legs], port.negative[0, :legs], strict=True)):
            far = "0" if b == GROUND else nodes.names[b].rpartition(".")[2]
            kv = abs(nodes.phasor_v[a] - (0 if b == GROUND else nodes.phasor_v[b])) / 1e3
            dss.Text.Command(
                f"{verb} Generator.probe{leg} phases=1 bus1={nodes.names[a]}.{far} kv={kv} "
                f"kw={sign * p_kw / legs} kvar={sign * q_kvar / legs}"
            )
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        volts = dict(
            zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True)
        )
        voltages.append(judged_voltage_pu(nodes, np.array([volts[name] for name in nodes.names])))
    context.release(dss)
    return (voltages[0] - voltages[1]) / 2 * nodes.live


def worst_error(feeder, ports):
    """The largest error at any node, as a share of that injection's largest true change."""
    sensitivity, errors = Sensitivity(feeder.network), []
    for device in range(len(ports)):
        port = ports.take(np.array([device]))
        for p_kw, q_kvar in ((1.0, 0.0), (0.0, 1.0)):
            true = finite_difference(feeder, port, p_kw, q_kvar)
            estimate = sensitivity.voltage_change(port, np.array([p_kw]), np.array([q_kvar]))
            errors.append(np.abs(estimate - true).max() / np.abs(true).max())
    return max(errors)


def sample_ports(network):
    """The farthest customer, and one at random."""
    ports = network.loads.ports
    farthest = np.argmax(network.buses.distance_km[ports.bus])
    return ports.take(np.append(farthest, np.random.default_rng(0).choice(len(ports))))


def test_loops_sources_and_transformers_match_opendss():
    feeder = load_feeder(MESHED)
    assert worst_error(feeder, ports_at(feeder.network, ["e", "b.1", "c.1.3", "f", "f.2.3", "s"])) < 2e-3


@pytest.mark.parametrize("name", FEEDERS)
@pytest.mark.parametrize(("load_scale", "tolerance"), [(0.01, 0.005), (1.0, 0.25)])
def test_public_feeders_match_opendss(public_data, name, load_scale, tolerance):
    """Only the loads' own response to voltage is left out, so the error vanishes with the load."""
    feeder = load_feeder(feeder_script(name), load_scale)
    assert worst_error(feeder, sample_ports(feeder.network)) < tolerance


def test_own_and_gradient_are_entries_of_the_same_matrix():
    network = load_feeder(MESHED).network
    ports = ports_at(network, ["e", "b.1", "c.1.3", "f", "f.2.3", "s", "s.2"])
    sensitivity = pickle.loads(pickle.dumps(Sensitivity(network)))
    unit, zero = np.eye(len(ports)), np.zeros(len(ports))
    by_p = np.array([sensitivity.voltage_change(ports, row, zero) for row in unit])
    by_q = np.array([sensitivity.voltage_change(ports, zero, row) for row in unit])
    for node in range(len(network.nodes)):
        expected = [by_p[:, node], by_q[:, node]]
        np.testing.assert_allclose(sensitivity.gradient(ports, node), expected, rtol=1e-5, atol=1e-12)
    own = np.array(sensitivity.own(ports))
    for device in range(len(ports)):
        touched = list({*ports.positive[device], *ports.negative[device]} - {GROUND})
        expected = [by_p[device, touched].mean(), by_q[device, touched].mean()]
        np.testing.assert_allclose(own[:, device], expected, rtol=1e-5)


def test_a_single_phase_tree_gives_the_common_path():
    lines = [("a", "b", 1, 2), ("b", "c", 3, 1), ("b", "d", 5, 5)]
    commands = (
        "New Circuit.tree bus1=a phases=1 basekv=10 r1=0 x1=1e-6 r0=0 x0=1e-6",
        *(
            f"New Line.{b} phases=1 bus1={a} bus2={b} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[0]"
            for a, b, r, x in lines
        ),
    )
    network = load_feeder(Script("tree", commands)).network
    gradient = Sensitivity(network).gradient(ports_at(network, ["c", "d"]), network.nodes.names.index("c.1"))
    np.testing.assert_allclose(gradient, np.array([[4, 1], [3, 2]]) * 1e3 / 10e3**2, rtol=1e-5)
