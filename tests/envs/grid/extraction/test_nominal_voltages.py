from pathlib import Path

import numpy as np
import pytest

from feedergym.envs.grid.extraction.feeder import load_feeder
from feedergym.envs.grid.script import Script
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.runner import run_episode

MODELS = Path(__file__).parent / "models"
WYE = "buses=[mv bar] conns=[delta wye] kvs=[11 {}]"
SPLIT = "phases=1 windings=3 buses=[mv.1 bar.1.0 bar.0.2] kvs=[6.35 0.12 0.12]"


@pytest.mark.parametrize(
    ("transformer", "bases", "load", "nominal_v", "note"),
    [
        (WYE.format(0.433), "0.433", "end.1 phases=1 kv=0.23", 230, "on 230 V to neutral, not 250 V"),
        (WYE.format(0.433), "0.433", "end kv=0.4", 400 / 3**0.5, "on 231 V"),
        (WYE.format(0.433), "0.433", "end.1.2 phases=1 conn=delta kv=0.4", 400 / 3**0.5, "on 231 V"),
        (WYE.format(0.433), "", "end.1 phases=1 kv=0.24", 240, "on 240 V"),
        (WYE.format(0.433), "0.4", "end.1 phases=1 kv=0.23", 400 / 3**0.5, None),
        (WYE.format(0.4), "0.416", "end.1 phases=1 kv=0.23", 230, "not 240 V"),
        (WYE.format(0.48), "0.48", "end kv=0.46", 480 / 3**0.5, "rated for 266 V"),
        (WYE.format(0.4), "0.4", "end.1 phases=1 kv=0.4", 400 / 3**0.5, None),
        (SPLIT, "0.22", "end.1 phases=1 kv=0.12", 120, "not 127 V"),
        (SPLIT, "0.22", "end.1.2 phases=2 kv=0.208", 208 / 3**0.5, "not 127 V"),
        (SPLIT, "0.22", "end.1.2 phases=2 kv=0.24", 120, "not 127 V"),
        (SPLIT, "0.22", "end.1 phases=1 kv=0.115", 120, "rated for 115 V"),
        (SPLIT, "0.208", "end.1.2 phases=1 kv=0.208", 208 / 3**0.5, "rated for 104 V"),
    ],
)
def test_a_street_is_judged_on_its_customers_nominal_voltage(transformer, bases, load, nominal_v, note):
    commands = (
        "New Circuit.c basekv=11 bus1=mv",
        f"New Transformer.t {transformer}",
        f"New Line.street phases={2 if transformer == SPLIT else 3} bus1=bar bus2=end length=0.01",
        f"New Load.house bus1={load} kw=1",
        *((f"Set VoltageBases=[11 {bases}]", "CalcVoltageBases") if bases else ()),
    )
    feeder = load_feeder(Script("street", commands))
    nodes = feeder.network.nodes
    np.testing.assert_allclose(nodes.judged_base_v[3:], nominal_v)
    np.testing.assert_allclose(nodes.ratio, feeder.voltage_pu, atol=2e-3)  # There is almost no load.
    notes = " ".join(feeder.script.notes)
    assert note in notes if note else not notes


def test_one_customer_does_not_rerate_a_primary():
    commands = (
        "New Circuit.c basekv=13.2 bus1=s",
        "New Line.a bus1=s bus2=a",
        "New Line.b bus1=a bus2=works",
        "New Load.works bus1=works kv=12.47",
        "Set VoltageBases=[13.2]",
        "CalcVoltageBases",
    )
    nodes = load_feeder(Script("primary", commands)).network.nodes
    np.testing.assert_allclose(nodes.judged_base_v * 3**0.5, [13_200] * 6 + [12_470] * 3)


@pytest.mark.parametrize(
    ("name", "node", "judged_pu", "base_over_rating"),
    [
        ("base_120_beside_127", "f.1", 0.9994, 220 / 3**0.5 / 120),
        ("base_433_for_230", "end.1", 1.0828, 433 / 3**0.5 / 230),
    ],
)
def test_reported_voltages_keep_the_models_base(name, node, judged_pu, base_over_rating):
    world = build_world(
        load_scenario(MODELS / f"{name}.dss", steps=2, sun={"source": "constant", "level": 0})
    )
    index = world.network.nodes.names.index(node)
    assert world.base_voltage_pu[index] == pytest.approx(judged_pu, abs=1e-4)
    assert (index in world.base_violations) == (judged_pu > 1.05)
    to_ground_pu = run_episode(world, "none", final_script=True).to_ground_pu[index]
    assert to_ground_pu == pytest.approx(judged_pu / base_over_rating, abs=1e-4)
