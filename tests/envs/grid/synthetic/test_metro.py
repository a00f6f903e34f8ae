from collections import Counter

import numpy as np
import pytest
from scipy.spatial import KDTree

from feedergym.envs.errors import InputError
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.synthetic.metro import generate_metro


@pytest.fixture
def dss():
    engine = context.acquire()
    yield engine
    context.release(engine)


def assert_healthy(dss):
    dss.Text.Commands(["Set LoadMult=0.6", "Solve"])
    voltage_pu = np.array(dss.Circuit.AllBusMagPu())
    assert dss.Solution.Converged()
    assert 0.958 < voltage_pu.min() < voltage_pu.max() < 1.042


@pytest.mark.slow
def test_the_full_system_has_the_papers_figures(dss):
    script = generate_metro()
    context.run(dss, script)
    assert dss.Circuit.NumNodes() == pytest.approx(108_848, rel=0.02)
    assert dss.Circuit.NumBuses() == pytest.approx(53_011, rel=0.02)
    assert dss.Loads.Count() >= 42_500
    demand = np.sum([(load.kW(), load.kvar()) for load in dss.Loads], axis=0)
    assert demand == pytest.approx([124_000, 47_300], rel=1e-3)
    assert_healthy(dss)

    districts = np.array([bus.split("_")[0] for bus in script.coordinates])
    assert len(set(Counter(districts[districts != "source"]).values())) == 12
    first, second = KDTree(list(script.coordinates.values())).query_pairs(50, output_type="ndarray").T
    assert (districts[first] == districts[second]).all()


@pytest.mark.parametrize("scale", [0.005, 0.01, 0.1])
def test_smaller_systems_are_in_proportion(dss, scale):
    context.run(dss, generate_metro(seed=1, scale=scale))
    assert dss.Circuit.NumNodes() == pytest.approx(scale * 108_848, rel=0.1)
    assert sum(load.kW() for load in dss.Loads) == pytest.approx(scale * 124_000, rel=1e-3)
    assert_healthy(dss)


def test_the_seed_decides_the_circuit():
    assert generate_metro(3, 0.01) == generate_metro(3, 0.01) != generate_metro(4, 0.01)


@pytest.mark.parametrize(("name", "value"), [("scale", 0), ("scale", 2), ("scale", np.nan), ("seed", -1)])
def test_bad_arguments_are_named(name, value):
    with pytest.raises(InputError, match=name):
        generate_metro(**{name: value})
