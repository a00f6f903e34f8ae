"""What is too large is refused before OpenDSS compiles it."""

import pytest

from feedergym.envs import size_limits
from feedergym.envs.errors import InputError
from feedergym.envs.grid import datasets
from feedergym.envs.grid.extraction.feeder import load_feeder
from feedergym.envs.grid.parsing import size_estimate
from feedergym.envs.scenarios import world
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv

CHAIN = [f"New Line.n{k} bus1=n{k} bus2=n{k + 1}" for k in range(1000)]


@pytest.fixture
def no_compiling(monkeypatch):
    for name in "load_feeder", "generate_metro":
        monkeypatch.setattr(world, name, lambda *_, **__: pytest.fail("the feeder was built"))


def test_environments_times_nodes(trunk, no_compiling):
    with pytest.raises(InputError, match="30,150,000 environments x nodes"):
        VoltageControlVectorEnv(10_000, trunk(*CHAIN))
    with pytest.raises(InputError, match="environments x nodes"):
        VoltageControlVectorEnv(1000, "metro100k-paper")
    with pytest.raises(InputError, match="1,000,000 environments, and the limit"):
        VoltageControlVectorEnv(10**6, "suburb")


def test_nodes_and_agents(trunk, no_compiling, monkeypatch):
    monkeypatch.setattr(world, "MAX_AGENTS", 10)
    with pytest.raises(InputError, match="30 agents"):
        VoltageControlEnv(trunk(*(f"New PVSystem.p{k} bus1=c kv=12.47" for k in range(30))))
    for module in size_limits, world:
        monkeypatch.setattr(module, "MAX_NODES", 3000)
    with pytest.raises(InputError, match="3,015 nodes"):
        VoltageControlEnv(trunk(*CHAIN))


@pytest.mark.parametrize("command", ["New Line.x bus1=c bus2=d phases=50000", "New Loadshape.s npts=2e9"])
def test_counts_that_opendss_would_allocate(trunk, no_compiling, command):
    with pytest.raises(InputError, match=r"model\.dss:\d+: .* is over the limit"):
        VoltageControlEnv(trunk(command))


def test_delay_buffers():
    slow = {"node_delay_s": 4000 * 0.2, "cluster_delay_s": 4000 * 0.2}
    with pytest.raises(InputError, match="bytes of delay buffers"):
        VoltageControlVectorEnv(16_000, "suburb", steps=5000, communication=slow)


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee123"])
def test_nodes_are_counted_from_the_script(public_data, name):
    script = datasets.feeder_script(name)
    nodes = len(load_feeder(script).network.nodes)
    assert size_estimate.named_nodes(script) == pytest.approx(nodes, rel=0.1)


def test_the_models_batteries_count_as_agents(trunk, no_compiling, monkeypatch):
    monkeypatch.setattr(world, "MAX_AGENTS", 10)
    units = (f"New Storage.s{k} bus1=c kv=12.47" for k in range(30))
    with pytest.raises(InputError, match="30 agents"):
        VoltageControlEnv(trunk(*units), environment_version=1, storage={})


@pytest.mark.parametrize("things", ["agents", "branches"])
def test_environments_times_equipment(trunk, things):
    """Both can far outnumber the nodes."""
    lines = [f"New Line.p{k} bus1=c bus2=d" for k in range(2000 * (things == "branches"))]
    sites = [{"bus": "c", "power_kw": 0.1}] * (2000 if things == "agents" else 1)
    with pytest.raises(InputError, match=f"environments x {things}"):
        VoltageControlVectorEnv(16_000, trunk(*lines), environment_version=1, storage={"sites": sites})
