import hashlib
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial import KDTree

from feedergym.envs.errors import InputError
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.synthetic.generator import FeederDesign, generate

SUBURB = FeederDesign()
DESIGNS = [
    SUBURB,
    replace(SUBURB, seed=1),
    replace(SUBURB, seed=2, underground=True, primary_kv=24.9, regulator_position=0, capacitors=0),
    replace(SUBURB, customers=1, commercial_customers=0, branches=0, town_share=0),
    FeederDesign(
        customers=600,
        customers_per_transformer=5,
        customers_per_bus=1,
        lump_customers=False,
        commercial_kw=100,
        span_m=100,
        lateral_span_m=50,
        branches=6,
        branch_km=2,
        town_share=0.3,
    ),
]


@pytest.fixture
def dss():
    engine = context.acquire()
    yield engine
    context.release(engine)


def solve(dss, load):
    dss.Text.Commands([f"Set LoadMult={load} Tolerance=1e-6", "Solve"])
    assert dss.Solution.Converged()
    return np.array(dss.Circuit.AllBusMagPu())[3:]


@pytest.mark.parametrize("design", DESIGNS)
def test_healthy_when_settled_and_when_frozen(dss, design):
    context.run(dss, generate(design))
    voltages = [solve(dss, load) for load in (1.0, 0.3, 0.7)]
    dss.Text.Command("Set ControlMode=off")
    voltages += [solve(dss, load) for load in (0.56, 0.84)]
    assert np.min(voltages) > (0.958 if design is SUBURB else 0.955)
    assert np.max(voltages) < 1.042


@pytest.mark.parametrize("design", DESIGNS)
def test_radial_with_the_stated_load_and_nothing_overloaded(dss, design):
    context.run(dss, generate(design))
    solve(dss, 1.0)
    kw = design.customers * design.customer_kw + design.commercial_customers * design.commercial_kw
    assert sum(load.kW() for load in dss.Loads) == pytest.approx(kw, rel=1e-4)
    assert max(dss.PDElements.AllPctNorm()) < 100
    parallel_regulator_units = 2 if design.regulator_position else 0
    branches = dss.Lines.Count() + dss.Transformers.Count() - parallel_regulator_units
    assert branches == dss.Circuit.NumBuses() - 1
    names = dss.Circuit.AllElementNames()
    assert len(set(names)) == len(names)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_bus_has_its_own_place(dss, design):
    script = generate(design)
    context.run(dss, script)
    assert set(script.coordinates) == set(dss.Circuit.AllBusNames())
    assert not KDTree(list(script.coordinates.values())).query_pairs(2.0)


def test_the_suburb_has_every_kind_of_equipment(dss):
    context.run(dss, generate(SUBURB))
    assert 200 <= dss.Circuit.NumNodes() <= 300
    assert dss.RegControls.Count() == 4
    assert dss.CapControls.Count() == dss.Capacitors.Count() > 0
    assert {line.Phases() for line in dss.Lines} == {1, 2, 3}
    assert {load.Phases() for load in dss.Loads} == {1, 3}
    trunk_a = [line.NormAmps() for line in dss.Lines if line.Name()[1:].isdigit()]
    assert trunk_a == sorted(trunk_a, reverse=True)
    assert trunk_a[0] > trunk_a[-1]


def test_the_suburb_is_the_same_everywhere_and_seeds_differ():
    # Scenarios name its buses and policies are trained on it, so any change to it must be deliberate.
    digest = hashlib.sha256("\n".join(generate(SUBURB).commands).encode()).hexdigest()
    assert digest[:16] == "4dc105dff494b703"
    assert generate(replace(SUBURB, seed=1)).coordinates != generate(SUBURB).coordinates


def test_reactive_power_alone_cannot_hold_both_extremes_of_the_suburb(dss):
    context.run(dss, generate(SUBURB))
    solve(dss, 0.7)
    dss.Text.Command("Set ControlMode=off")
    for bus in ("t8", "t9", "t10"):
        dss.Text.Command(f"New Generator.{bus} bus1={bus} kv=12.47 vminpu=0.7 vmaxpu=1.3")

    def voltages(kw, kvar):
        dss.Text.Command(f"BatchEdit Generator..* kw={kw} kvar={kvar}")
        return solve(dss, 0.7)

    def lowest_with_the_top_held(kw):
        return voltages(kw, brentq(lambda kvar: voltages(kw, kvar).max() - 1.047, -680, 0, xtol=0.1)).min()

    assert voltages(1500, 0).max() > 1.08
    assert lowest_with_the_top_held(1500) < 0.95
    assert lowest_with_the_top_held(0.75 * 1500) > 0.953


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"customers": 0}, "customers is 0"),
        ({"customers": 2.5}, "whole number"),
        ({"customer_kw": float("nan")}, "customer_kw"),
        ({"underground": "yes"}, "true or false"),
        ({"lateral_span_m": 400, "span_m": 100}, "at most span_m"),
        ({"trunk_km": 0.5}, "raise trunk_km"),
        ({"branches": 0}, "town_share"),
        ({"trunk_km": 100, "span_m": 20, "lateral_span_m": 20, "branches": 200}, "20,000 spans"),
        ({"customers": 50_000}, "no room"),
        ({"customer_kw": 50}, "largest conductor's"),
        ({"branch_km": 50}, "over max_drop_pu"),
    ],
)
def test_impossible_designs_are_explained(change, message):
    with pytest.raises(InputError, match=message):
        generate(replace(SUBURB, **change))
