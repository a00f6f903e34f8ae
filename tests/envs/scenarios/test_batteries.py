"""Where batteries go, and what is read of a model's own."""

import numpy as np
import pytest

from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world

MODEL = """
New Circuit.c basekv=12.47 bus1=s
New Line.a bus1=s bus2=e r1=2 x1=2 r0=4 x0=6 length=1
New Load.e bus1=e kv=12.47 kw=300 pf=0.97
New PVSystem.home bus1=e kv=12.47 pmpp=1000 kva=1000
{}
Set VoltageBases=[12.47]
CalcVoltageBases
Solve
"""
OWN = """
New Storage.home bus1=e.2 phases=1 kv=7.2 kwrated=200 kva=250 kwhrated=800 %stored=25 state=discharging
New Storage.big bus1=e conn=delta kv=12.47 kwrated=500 kva=450 kwhrated=900 %effcharge=97
New Storage.off bus1=e kv=12.47 enabled=no
New Storage.lost bus1=nowhere kv=12.47
New Monitor.m element=Storage.big mode=3
New StorageController.c element=Line.a kwtarget=5000 elementlist=[big] %reserve=10
"""


@pytest.fixture
def world(tmp_path):
    def make(more="", variant="+storage", **changes):
        (tmp_path / "model.dss").write_text(MODEL.format(more))
        return build_world(load_scenario(f"{tmp_path / 'model.dss'}{variant}", **changes))

    return make


def test_by_default_they_stand_beside_the_largest_half_of_the_pv(village):
    plain, world = village(), village(environment_version=1, storage={})
    batteries, peak_kw = world.inverters.of_kind("battery"), plain.inverters.peak_kw
    names = [name.replace("battery_", "pv_") for name in world.inverters.names[batteries]]
    hosts = np.isin(plain.inverters.names, names)
    assert peak_kw[hosts].min() >= peak_kw[~hosts].max()
    assert peak_kw[hosts].sum() - peak_kw[hosts].min() < peak_kw.sum() / 2 <= peak_kw[hosts].sum()
    np.testing.assert_array_equal(
        world.inverters.ports.positive[batteries], plain.inverters.ports.positive[hosts]
    )
    np.testing.assert_allclose([2 * world.cells.power_kw, world.cells.capacity_kwh], [peak_kw[hosts]] * 2)


def test_a_models_own_become_the_agents_and_leave_the_base_case(world):
    own = world(OWN)
    assert own.inverters.names == ("home", "home_battery", "big")
    assert own.inverters.rating_kva.tolist() == [1000, 250, 450] and own.inverters.ports.legs[1] == 1
    assert (own.inverters.ports.negative[2] >= 0).all()
    expected = [[200, 800, 160, 200, 0.9, 0.9], [450, 900, 90, 900, 0.97, 0.9]]
    np.testing.assert_allclose(np.transpose(own.cells), expected)
    np.testing.assert_allclose(own.base_voltage_pu[:6], world().base_voltage_pu, atol=1e-6)
    notes = " ".join(own.notes)
    assert "storage units (2) are agents" in notes and "present output" not in notes
    assert "(1, such as lost) are left out" in notes and "not used: State" in notes


def test_a_controller_of_all_the_storage_does_not_miss_it(world):
    own = world("New Storage.s bus1=e kv=12.47\nNew StorageController.c element=Line.a kwtarget=5000")
    assert own.inverters.agent_kinds == ("pv", "battery")


def test_without_the_section_they_stay_in_the_model(world):
    kept = world(OWN, "", environment_version=1)
    assert kept.inverters.names == ("home",) and "present output" in " ".join(kept.notes)


def test_sites_and_a_count_add_to_a_models_own(world):
    sites = [{"bus": "e.1", "power_kw": 10}, {"bus": "e", "power_kw": 20, "capacity_kwh": 5, "name": "shed"}]
    mixed = world(OWN, storage={"sites": sites, "count": 1, "hours": 4})
    assert mixed.inverters.names[3:] == ("battery0", "shed", "battery_home")
    assert mixed.cells.capacity_kwh[2:].tolist() == [40, 5, 2000]


@pytest.mark.parametrize(
    ("more", "storage", "message"),
    [
        ("", {"count": 2}, "storage.count is 2, and there are 1 PV systems"),
        ("", {"sites": [{"bus": "ee", "power_kw": 1}]}, "storage.sites: .* no bus 'ee'"),
        ("", {"sites": [{"bus": "e", "power_kw": 1, "name": "Home"}]}, "Two agents are named home"),
        ("", {"sites": [{"bus": "e", "power_kw": 9, "rating_kva": 8}]}, "at least power_kw"),
        ("", {"initial_charge": 0.05}, "at least reserve"),
        ("New Storage.s bus1=e kv=12.47 %effcharge=120", {}, "Storage.s has %EffCharge=120"),
    ],
)
def test_mistakes_are_named(world, more, storage, message):
    with pytest.raises(InputError, match=message):
        world(more, storage=storage)
