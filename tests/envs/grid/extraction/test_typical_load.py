from pathlib import Path

import numpy as np
import pytest

from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.parsing.reader import read_script
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world

MODEL = Path(__file__).parent / "models/shape_below_snapshot.dss"


def test_no_violation_at_a_load_that_never_occurs():
    assert len(build_world(load_scenario(MODEL)).base_violations)
    world = build_world(load_scenario(MODEL, demand={"source": "feeder"}))
    assert not len(world.base_violations)
    assert world.circuit.load_scale == pytest.approx(0.2)
    assert world.network.loads.kw.tolist() == [90]
    assert any("20% of their stated kW" in note for note in world.notes)


@pytest.mark.parametrize("hour", [6, 12, 18])
def test_the_base_case_is_that_hour_of_opendss_daily_solve(hour):
    commands = (
        "New LoadShape.works npts=4 interval=6 mult=[0 1.5 0.4 0.1]",
        "New Load.works bus1=e.2 phases=1 kv=0.23 kw=6 daily=works",
        "New Load.steady bus1=e.3 phases=1 kv=0.23 kw=4 status=fixed daily=works",
        "New Load.unshaped bus1=e.1 phases=1 kv=0.23 kw=3",
    )
    settings = {
        "feeder": {"commands": commands},
        "demand": {"source": "feeder"},
        "sun": {"hours": (hour, hour)},
    }
    world = build_world(load_scenario(MODEL, steps=1, **settings))
    dss = context.acquire()
    solve = f"Solve mode=daily stepsize=1h number={hour} tolerance=1e-8"
    context.run(dss, read_script(MODEL).extended(*commands, "Disable PVSystem.p", solve))
    expected_pu = dss.Circuit.AllBusMagPu()
    context.release(dss)
    np.testing.assert_allclose(world.base_voltage_pu, expected_pu, atol=2e-5)
