import numpy as np
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.scenario import Solar
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.hosting.growth import Growth, customer_sites

OWN = "New PVSystem.roof bus1=b kv=12.47 pmpp=100 kva=120 kvarMax=30 kvarMaxAbs=40 %Pmpp=90\n"
PLANT = "New Generator.roof bus1=b kv=12.47 kw=100 kva=120 maxkvar=30 minkvar=-40\n"


def grown(growth, penetration, placement=0):
    return build_world(growth.scenario(penetration, placement)).inverters


def test_listed_sites_grow_in_proportion_with_their_ratings(project):
    inverters = grown(Growth(build_world(load_scenario("weak.toml"))), 0.8)
    assert inverters.peak_kw == pytest.approx([100, 300])
    assert inverters.rating_kva == pytest.approx([110, 12000])


@pytest.mark.parametrize(("element", "solar"), [(OWN, {}), (PLANT, {"generators": ["*"]})])
def test_a_models_own_pv_grows_to_its_size_and_then_stays(project, element, solar):
    (project / "own.dss").write_text((project / "lane.dss").read_text() + element)
    world = build_world(load_scenario("own.dss", solar=solar))
    growth = Growth(world)
    small, large, scaled = grown(growth, 0.1), grown(growth, 1), grown(Growth(world, "scale"), 1)
    for inverters, size in (small, 0.5), (large, 1), (scaled, 5):
        limits = inverters.limits["roof"]
        found = inverters.peak_kw[-1], inverters.rating_kva[-1], limits.inject_kvar, limits.absorb_kvar
        assert found == pytest.approx(size * np.array([100, 120, 30, 40]))
    assert len(small) == len(scaled) == 1 and large.peak_kw == pytest.approx([400, 100])


def test_placements_differ_by_seed_and_keep_their_customers_as_they_grow():
    growth = Growth(build_world(load_scenario("suburb")), "spread")
    first, more, other = grown(growth, 2), grown(growth, 3), grown(growth, 2, placement=1)
    assert growth.varies and first.names == more.names != other.names
    assert more.peak_kw.sum() == pytest.approx(3 * growth.world.network.loads.kw.sum())
    assert more.peak_kw[:12] == pytest.approx(growth.world.inverters.peak_kw)


def test_listed_customers_connect_as_placed_ones_do():
    solar = {"placement": "random", "sites": []}
    world = build_world(load_scenario("suburb", solar=solar))
    sites = customer_sites(world, Solar(**solar), world.inverters.peak_kw.sum())
    listed = build_world(load_scenario("suburb", solar={"sites": sites})).inverters
    assert (listed.ports.positive == world.inverters.ports.positive).all()
    assert (listed.ports.negative == world.inverters.ports.negative).all()
    assert listed.peak_kw == pytest.approx(world.inverters.peak_kw)


def test_without_customers_penetration_is_a_multiple_of_the_models_pv(project):
    lines = (project / "lane.dss").read_text().splitlines(keepends=True)
    (project / "plant.dss").write_text("".join(line for line in lines if "Load." not in line) + OWN)
    world = build_world(load_scenario("plant.dss"))
    assert grown(Growth(world), 3).peak_kw == pytest.approx([300])
    with pytest.raises(InputError, match="no customer"):
        Growth(world, "spread")
