"""Theorem 1 through the real environment, and the points at which the printed laws fail."""

from contextlib import closing
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from feedergym.controllers import make_controller
from feedergym.controllers.paper import AsPrinted, Coordinated
from feedergym.controllers.registry import setting_of
from feedergym.controllers.view import View
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.script import Script
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.single import VoltageControlEnv

LOW, HIGH = 0.95, 1.05
LAW = Coordinated()
STEP_S, SUNRISE_S = 0.2, 2.0
PLANTS = ("a5", "a6", "a7", "a8")
OVERSIZE = 1.1


class Case(NamedTuple):
    """A trunk with plants on branch `a` and a town on branch `b`; impedances are ohms a span."""

    peak_kw: float
    plant_ohm: complex
    trunk_ohm: complex = 0.1 + 0.2j
    town_kw: float = 100
    source_pu: float = 1.02


MILD = Case(700, 0.35 + 0.6j)  # Q is enough.
EXHAUSTED = Case(900, 0.6 + 0.15j)  # Resistive: all the Q there is cannot hold the highest voltage.
SQUEEZED = Case(1500, 0.5 + 0.15j, 0.1 + 1.0j, 420)  # Q that holds the plants' voltage drags the town's down.


def circuit(case):
    commands = [f"New Circuit.fork bus1=s basekv=12.47 pu={case.source_pu} r1=0 x1=0.01 r0=0 x0=0.01"]
    for branch, above, spans, ohm, load_kw in (
        ("t", "s", 3, case.trunk_ohm, 30),
        ("a", "t3", 8, case.plant_ohm, 30),
        ("b", "t3", 4, 0.6 + 0.6j, case.town_kw),
    ):
        for bus in (f"{branch}{span + 1}" for span in range(spans)):
            impedance = f"r1={ohm.real} x1={ohm.imag} r0={ohm.real} x0={ohm.imag} c1=0 c0=0"
            commands.append(f"New Line.{bus} bus1={above} bus2={bus} {impedance}")
            commands.append(f"New Load.{bus} bus1={bus} kv=12.47 kw={load_kw} pf=0.98 vminpu=0.6 vmaxpu=1.4")
            above = bus
    return [*commands, "Set VoltageBases=[12.47]", "CalcVoltageBases"]


class Run(NamedTuple):
    world: object
    view: View
    voltage_pu: np.ndarray
    p_kw: np.ndarray
    q_kvar: np.ndarray

    @property
    def low(self):
        return self.voltage_pu.min(axis=1)

    @property
    def high(self):
        return self.voltage_pu.max(axis=1)


@pytest.fixture(scope="module")
def play(tmp_path_factory):
    """Runs a step test of a case, and keeps every step from the reset on."""

    def run(case, controller, seconds, settings=None, first_action=None, plants=PLANTS, **changes):
        master = tmp_path_factory.mktemp("fork") / "fork.dss"
        master.write_text("\n".join(circuit(case)))
        scenario = load_scenario(
            master,
            step_s=STEP_S,
            steps=round(seconds / STEP_S),
            solar={
                "sites": [{"name": b, "bus": b, "peak_kw": case.peak_kw} for b in plants],
                "oversize": OVERSIZE,
            },
            sun={"source": "constant", "start_s": SUNRISE_S, "ramp_s": 2.0},
            limits={"excuse_base_case": False},
            communication={"clusters": [["t1"], ["a3"], ["a7"], ["b1"]], "timeout_s": 2.0},
        )
        with closing(VoltageControlEnv(scenario, **changes)) as env:
            policy, truth = make_controller(controller, env, **(settings or {})), env.simulation
            observation, steps = env.reset(seed=0)[0], []
            for step in range(env.scenario.steps + 1):
                if step:
                    action = np.array(first_action) if first_action and step == 1 else policy(observation)
                    observation, _, failed, _, _ = env.step(action)
                    assert not failed
                voltage = truth.voltage_pu[0, env.world.monitored]
                steps.append((observation, voltage, truth.fleet.p_kw[0].copy(), truth.fleet.q_kvar[0].copy()))
        rows, *rest = map(np.array, zip(*steps, strict=True))
        return Run(env.world, View(rows, setting_of(env)), *rest)

    return run


def at(seconds):
    return round(seconds / STEP_S)


@cache
def least_equal_share(case, high_pu=HIGH, low_pu=LOW):
    """The least common curtailment at which some common utilisation holds these limits, in plain OpenDSS."""
    dss = context.acquire()
    generators = [f"New Generator.{bus} bus1={bus} kv=12.47 model=1 vminpu=0.5 vmaxpu=2" for bus in PLANTS]
    context.run(dss, Script("search", (*circuit(case), *generators, "Set Tolerance=1e-8 MaxIterations=200")))

    def excess_pu(utilisation, curtailment):
        p_kw = case.peak_kw * (1 - curtailment)
        q_kvar = utilisation * np.sqrt((OVERSIZE * case.peak_kw) ** 2 - p_kw**2)
        dss.Text.Commands([f"BatchEdit Generator..* kw={p_kw} kvar={q_kvar}", "Solve"])
        voltage = np.array(dss.Circuit.AllBusMagPu())[3:]
        return max(voltage.max() - high_pu, low_pu - voltage.min()) if dss.Solution.Converged() else 1.0

    def least_excess_pu(curtailment):
        return minimize_scalar(excess_pu, bounds=(-1, 0), args=(curtailment,), method="bounded").fun

    try:
        return 0.0 if least_excess_pu(0) <= 0 else brentq(least_excess_pu, 0, 0.9, xtol=1e-4)
    finally:
        context.release(dss)


def bracket(case, law=LAW):
    """The least share for the limits themselves, and for the limits less the law's margins.

    Q holds the highest voltage at its own margin for as long as it has capacity.
    """
    high_margin_pu = law.q_margin_pu if case is SQUEEZED else law.p_margin_pu
    return least_equal_share(case), least_equal_share(case, HIGH - high_margin_pu, LOW + law.p_margin_pu)


def assert_least_share(run, case, law=LAW):
    last = slice(-at(32), None)
    curtailment, (least, with_margins) = 1 - run.p_kw[last] / case.peak_kw, bracket(case, law)
    assert run.low[last].min() >= LOW and run.high[last].max() <= HIGH
    assert 0.1 < least <= curtailment.min()
    assert np.ptp(curtailment) < 0.01
    assert curtailment.max() <= with_margins + 0.002


# (i) Q control reaches local consensus within its limits.


@pytest.mark.parametrize("case", [MILD, EXHAUSTED], ids=["enough", "exhausted"])
def test_q_control_reaches_consensus_in_each_cluster_within_its_limits(play, case):
    run = play(case, "q", 80)
    limit_kvar = np.sqrt((OVERSIZE * case.peak_kw) ** 2 - run.p_kw**2)
    utilisation = run.q_kvar / limit_kvar
    assert run.high.max() > HIGH + 0.005
    assert np.abs(utilisation).max() <= 1 + 1e-9
    assert np.ptp(utilisation[-at(10) :], axis=0).max() < 0.005
    assert np.ptp(utilisation[-1].reshape(2, 2), axis=1).max() < 0.02
    assert (run.p_kw[-1] == case.peak_kw).all()
    if case is MILD:
        assert -0.9 < utilisation[-1].min() < -0.1
        assert run.high[-1] == pytest.approx(HIGH - LAW.q_margin_pu, abs=LAW.leak_pu)
    else:
        assert utilisation[-1].max() < -0.99 and run.high[-1] > HIGH


@pytest.mark.parametrize(("rate_per_s", "agree"), [(LAW.consensus_per_s, True), (0.0, False)])
def test_the_consensus_term_makes_agents_that_start_apart_agree(play, rate_per_s, agree):
    start = [[-1.0, 0], [-0.6, 0], [0.0, 0], [0.2, 0]]
    settings, changes = {"consensus_per_s": rate_per_s}, {"communication": {"clusters": 1}}
    run = play(MILD, "q", 15, settings, start, sun={"start_s": 0, "ramp_s": 0}, **changes)
    spread = np.ptp(run.view.reactive_utilisation[-1])
    assert spread < 0.01 if agree else spread > 0.1


# (ii) The max/min estimates reach the true extremes within the graph's delay, and follow them back.


def delay_steps(world, used):
    """The longest of the quickest routes over these links, from a station to an agent."""
    links, settings = world.plan.links, world.scenario.communication
    delay_s = np.where(links.slow, settings.cluster_delay_s, settings.node_delay_s)
    graph = coo_array((np.rint(delay_s / STEP_S)[used], (links.sender[used], links.receiver[used])))
    return int(dijkstra(graph.tocsr())[:, : len(world.inverters)].max())


EVERY_BUS = {
    "sensor_buses": [f"{b}{k + 1}" for b, spans in (("t", 3), ("a", 8), ("b", 4)) for k in range(spans)]
}
SUDDEN = {"ramp_s": 0.0, "stop_s": 12.0}
FINE = {"node_delay_s": STEP_S}


@pytest.mark.parametrize(
    ("sensing", "tolerance_pu"), [(EVERY_BUS, 1e-5), ({}, 1e-3)], ids=["measured", "inferred"]
)
def test_estimates_reach_the_extremes_within_the_delay_and_follow_them_back(play, sensing, tolerance_pu):
    run = play(SQUEEZED._replace(peak_kw=900), "none", 22, sun=SUDDEN, sensing=sensing, communication=FINE)
    rise, fall = np.flatnonzero(np.abs(np.diff(run.high)) > 0.02) + 1
    assert abs(run.low[rise] - run.low[0]) > 2 * tolerance_pu
    # Extremes travel on a spanning tree, which can take up to twice as long as the quickest route.
    delay = delay_steps(run.world, run.world.plan.routes.relays[0])
    assert delay <= 2 * delay_steps(run.world, slice(None))
    if not sensing:
        delay += at(0.8)  # An inferred node's host first has to hear from its sensors.
    error = np.maximum(
        np.abs(run.view.network_max.T - run.high), np.abs(run.view.network_min.T - run.low)
    ).max(axis=0)
    for start, stop in (0, rise), (rise + delay, fall), (fall + delay, None):
        assert len(error[start:stop]) > 5 and error[start:stop].max() < tolerance_pu
    assert min(error[rise + 1], error[fall + 1]) > 2 * tolerance_pu, "news must take time to travel"


def printed_protocol(voltage_pu, extreme, factor):
    """Where the printed recursion settles on a chain of agents, each a neighbour of itself."""

    def nearby(values):
        padded = np.pad(values, 1, mode="edge")
        return extreme.reduce([padded[:-2], values, padded[2:]])

    estimate = voltage_pu
    for _ in range(200):
        estimate = extreme(nearby(voltage_pu), factor * nearby(estimate))
    return estimate


def test_the_printed_forgetting_factors_lose_the_extremes():
    voltage_pu = np.r_[1.08, np.ones(20), 0.94]
    assert printed_protocol(voltage_pu, np.minimum, 1 - 0.1).max() < 1e-6
    assert printed_protocol(voltage_pu, np.maximum, 1 - 0.1)[2:].max() == 1, "two hops away, nothing is known"
    hops = np.arange(21)
    assert printed_protocol(voltage_pu, np.maximum, 1 - 0.001)[1:] == pytest.approx(1.08 * 0.999**hops)


# (iii) Curtailment converges to the least equal share.

CASES = pytest.mark.parametrize("case", [EXHAUSTED, SQUEEZED], ids=["exhausted", "squeezed"])


@CASES
def test_curtailment_converges_to_the_least_equal_share(play, case):
    run = play(case, "coordinated", 200)
    assert_least_share(run, case)
    utilisation = run.view.reactive_utilisation[-1]
    # Both of the paper's triggers are needed: the second case curtails with Q to spare.
    assert utilisation.max() < -0.9 if case is EXHAUSTED else utilisation.min() > -0.9


def test_nothing_stays_curtailed_where_q_is_enough(play):
    assert least_equal_share(MILD, HIGH - LAW.q_margin_pu) == 0
    assert play(MILD, "coordinated", 80).p_kw[-1] == pytest.approx(MILD.peak_kw)


@CASES
def test_it_comes_nearer_to_the_least_share_as_the_margins_shrink(play, case):
    settings = {"q_margin_pu": 0.002, "p_margin_pu": 0.0005, "leak_pu": 0.0005}
    run = play(case, "coordinated", 200, settings)
    assert_least_share(run, case, Coordinated(**settings))
    assert run.view.curtailment[-1].max() < least_equal_share(case) + 0.03


def rolling_outages(length_s, until_s):
    """One link after another fails, so that the graph stays connected."""
    links = [("leader1", "leader2"), ("a7", "a8"), ("leader0", "leader1"), ("a5", "leader1")]
    starts = enumerate(np.arange(1, until_s - length_s, length_s + 3).tolist())
    return [{"links": [links[k % 4]], "start_s": s, "stop_s": s + length_s} for k, s in starts]


@CASES
def test_it_converges_while_links_come_and_go(play, case):
    """To the very end, every link drops a fifth of its messages, and some fall silent for 2 s."""
    links = {"outages": rolling_outages(2, 200), "packet_loss": 0.2, "timeout_s": 5.0}
    run = play(case, "coordinated", 200, communication=links)
    assert np.ptp(run.view.neighbour_age[-at(32) :], axis=0).max() >= at(2)
    assert_least_share(run, case)


@CASES
def test_it_holds_that_share_and_the_limits_while_links_time_out_and_routes_change(play, case):
    run = play(case, "coordinated", 260, communication={"outages": rolling_outages(5, 200)})
    churn, (least, with_margins) = slice(at(100), at(200)), bracket(case)
    assert run.view.neighbours_heard[churn].min() < 1
    assert least < run.view.curtailment[churn].mean() < with_margins + 0.002
    assert run.low[churn].min() > LOW and run.high[churn].max() < HIGH
    assert_least_share(run, case)


@CASES
def test_curtailment_returns_to_zero_when_the_sun_fades(play, case):
    run = play(case, "coordinated", 160, sun={"stop_s": 80.0, "ramp_s": 40.0})
    assert run.view.curtailment[at(80)].min() > 0.03
    released = at(80) + np.flatnonzero(run.view.curtailment[at(80) :].max(axis=1) > 0)[-1] + 1
    assert released < at(120) and run.p_kw[released].min() > 0, "it ends while there is still sun"
    assert np.abs(run.view.reactive_utilisation[-1]).max() < 0.01


# Why the laws depart from the printed text.


def test_as_printed_the_loop_runs_away(play):
    run = play(SQUEEZED, "as-printed", 200)
    assert run.view.curtailment[-1].min() > 0.99
    assert run.low[-1] < LOW and run.q_kvar[-1].sum() < 0


def test_as_printed_p_curtails_what_q_could_have_handled(play):
    run = play(MILD, "as-printed", 200)
    assert run.view.curtailment[-1].min() > 0.02 and run.view.reactive_utilisation[-1].min() > -0.9


def test_the_printed_weights_curtail_fastest_with_q_unused_and_never_release_with_it_exhausted(play):
    view = play(MILD, "none", 1).view
    law = AsPrinted()
    view.curtailment = view.neighbour_curtailment = 0.5

    def change(utilisation, highest_pu):
        view.reactive_utilisation, view.network_max = utilisation, highest_pu
        return (law(view)[1] - 0.5).mean()

    assert change(0.0, 1.07) > 5 * change(-1.0, 1.07) > 0
    assert change(-1.0, 1.02) == 0 > change(0.0, 1.02)


def test_the_scope_decides_who_shares_the_curtailment(play):
    plants = ("b4", "a7", "a8")
    shared, alone = (
        play(
            EXHAUSTED._replace(peak_kw=1600),
            "coordinated",
            100,
            plants=plants,
            communication={"scope": scope},
        ).view.curtailment[-1]
        for scope in ("network", "cluster")
    )
    assert shared.min() > 0.03 and np.ptp(shared) < 0.03
    assert alone[0] == 0 and alone[1:].min() > 0.03


def test_the_theorem_needs_a_feeder_that_is_healthy_without_pv(play):
    """No inverter can bring the start of the trunk far below the source."""
    stiff = MILD._replace(source_pu=1.06, trunk_ohm=0.01 + 0.02j)
    run = play(stiff, "coordinated", 200)
    assert len(run.world.base_violations) and run.view.curtailment[-1].min() > 0.99
    excused = play(stiff, "coordinated", 200, limits={"excuse_base_case": True})
    assert excused.view.curtailment[-1].max() < 0.1
