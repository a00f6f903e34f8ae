import pytest

from feedergym.envs.scenarios import load_scenario

FRAGILE = """
New Circuit.fragile bus1=source basekv=12.47 pu=1.02
New Line.long bus1=source bus2=far r1=7 x1=10 r0=11 x0=20 c1=0 c0=0 length=1
New Load.far bus1=far kv=12.47 kw=300 kvar=100 vminpu=0.1
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture(scope="session")
def fragile(tmp_path_factory):
    """A scenario whose power flow fails when its first inverter absorbs all that it can."""
    master = tmp_path_factory.mktemp("fragile") / "master.dss"
    master.write_text(FRAGILE)
    sites = [{"bus": "far", "peak_kw": 1500, "rating_kva": 12000}, {"bus": "far.2", "peak_kw": 50}]
    return load_scenario(
        master,
        steps=4,
        solar={"sites": sites},
        sun={"source": "constant"},
        limits={"excuse_base_case": False},
    )
