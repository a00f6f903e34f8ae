"""Small worlds for the environments' tests, which do not depend on how the built-in scenarios are tuned."""

import functools

import pytest

from feedergym.envs.scenarios.files import load_scenario
from feedergym.envs.scenarios.scenario import Scenario
from feedergym.envs.scenarios.world import build_world

WEAK_LINE = """
New Circuit.weak bus1=source basekv=12.47 pu=1.02 mvasc3=2000 mvasc1=2000
New Line.first bus1=source bus2=near r1=1 x1=2 r0=2 x0=4 c1=0 c0=0 length=1
New Line.second bus1=near bus2=far r1=6 x1=8 r0=9 x0=16 c1=0 c0=0 length=1
New Load.near bus1=near kv=12.47 kw=300 kvar=100 vminpu=0.1
New Load.far bus1=far.1 phases=1 kv=7.2 kw=100 kvar=30 vminpu=0.1
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture(scope="session")
def village():
    """Makes the world of a generated feeder with 14 inverters in 4 clusters, with changes."""
    scenario = Scenario.model_validate(
        {
            "name": "village",
            "steps": 12,
            "feeder": {"design": {}},
            "solar": {"placement": "random", "count": 14, "penetration": 0.8},
            "demand": {"scale": 0.6},
            "communication": {"clusters": 4},
        }
    )
    plain = functools.cache(lambda: build_world(scenario))
    return lambda **changes: build_world(scenario.updated(**changes)) if changes else plain()


@pytest.fixture(scope="session")
def weak_line(tmp_path_factory):
    """Makes the world of a line that collapses when its first inverter absorbs all that it can."""
    master = tmp_path_factory.mktemp("weak_line") / "master.dss"
    master.write_text(WEAK_LINE)
    sites = [
        {"name": "plant", "bus": "far", "peak_kw": 1500, "rating_kva": 12000},
        {"name": "roof", "bus": "near.2", "peak_kw": 100, "rating_kva": 90},
    ]
    scenario = load_scenario(
        master,
        steps=8,
        solar={"sites": sites},
        sun={"source": "constant"},
        limits={"excuse_base_case": False},
    )
    return lambda **changes: build_world(scenario.updated(**changes))
