import numpy as np
import pytest
from scipy.optimize import minimize

from feedergym.baselines.oracle import Oracle, optimum
from feedergym.baselines.oracle.flow import Derivatives, Flow
from feedergym.controllers import make_controller
from feedergym.envs.errors import InputError
from feedergym.envs.single import VoltageControlEnv

RATING = np.array([1000.0, 2000, 2000, 300])
CLOUDS = {"source": "file", "values": [0.9, 1, 0.7, 1, 0.95, 0.05, 0.0, 0.8, 1] * 9, "interval_s": 3.0}


@pytest.fixture
def make(weak):
    defaults = {"sun": CLOUDS, "step_s": 1.0, "feeder": {"controls": "frozen"}}
    return lambda **changes: weak(RATING, "band=1 delay=2 tapdelay=1", **defaults | changes)


@pytest.mark.parametrize("share", ["free", "equal"])
@pytest.mark.parametrize("v_min_pu", [0.9, 0.975])
def test_slsqp_on_plain_opendss_finds_nothing_better(make, share, v_min_pu, plain_opendss):
    world = make(limits={"v_min_pu": v_min_pu}).world
    solve, available = plain_opendss(world), 0.98 * RATING

    def unpack(x):
        return available * (1 - x[4:]), RATING * x[:4]

    def room(x):
        p, q = unpack(x)
        v, _ = solve(p, q)
        return np.r_[10 * (1.05 - v), 10 * (v - v_min_pu), 1 - (p**2 + q**2) / RATING**2]

    random, size, rivals = np.random.default_rng(0), 8 if share == "free" else 5, []
    for _ in range(4):
        result = minimize(
            lambda x: 1 - unpack(x)[0].sum() / available.sum(),
            np.r_[random.uniform(-0.5, 0.2, 4), random.uniform(0.2, 0.8, size - 4)],
            method="SLSQP",
            bounds=[(-1, 1)] * 4 + [(0, 1)] * (size - 4),
            constraints={"type": "ineq", "fun": room},
            options={"eps": 1e-5, "ftol": 1e-8},
        )
        if room(result.x).min() > -1e-6:
            rivals.append(result.fun)

    best = optimum(world, 1.0, available, share)
    p = available * (1 - best.curtailment)
    v, _ = solve(p, best.utilisation * np.sqrt(RATING**2 - p**2))
    assert best.feasible
    assert v_min_pu <= v.min() < v.max() <= 1.05
    assert (best.v_min_pu, best.v_max_pu) == pytest.approx((v.min(), v.max()), abs=2e-6)
    assert best.curtailed_kw == pytest.approx((available - p).sum())
    assert min(rivals) > 0.05
    assert best.curtailed_share == pytest.approx(min(rivals), abs=1e-3)
    assert (np.ptp(best.curtailment) == 0) == (share == "equal")


@pytest.mark.parametrize("commands", [[], ["Edit Transformer.reg taps=[1, 0.93]"]])
def test_derivatives_are_those_of_the_power_flow(make, commands):
    world = make().world
    flow, power = Flow(world), np.array([0.9 - 0.3j, 0.7 - 0.6j, 0.8 + 0.1j, 0.5 - 0.2j])
    flow.move_controls(commands)
    flow.prepare(np.full(3, 1.3), world.network.nodes.phasor_v)
    voltage_pu, phasor_v = flow.solve(power)
    derivatives, moves = Derivatives(flow, power, phasor_v), np.vstack([np.eye(4), 1j * np.eye(4)])
    expected = (
        np.array([flow.solve(power + move / 50)[0] - flow.solve(power - move / 50)[0] for move in moves]) * 25
    )
    assert pytest.approx(expected, abs=5e-5) == derivatives.gradients(range(len(voltage_pu))).T
    assert derivatives.change_pu(moves[5]) == pytest.approx(expected[5], abs=5e-5)


@pytest.mark.parametrize(
    ("share", "engine"), [("free", "opendss"), ("equal", "opendss"), ("free", "batched")]
)
def test_every_step_is_within_limits_and_near_the_optimum(make, share, engine, episode):
    env = make(
        engine=engine, steps=20, sun=CLOUDS | {"ramp_s": 3, "stop_s": 14}, demand={"source": "constant"}
    )
    oracle, simulation, curtailing, resting = Oracle(env, share), env.simulation, 0, 0
    for action, info in episode(env, oracle):
        assert oracle.feasible
        assert info["violation_pu"] == 0
        assert info["curtailed_kw"] == pytest.approx(oracle.last.curtailed_kw, abs=1e-6)
        best = optimum(env.world, simulation.load_scale[0], simulation.fleet.available_kw[0], share)
        assert oracle.last.curtailed_share == pytest.approx(best.curtailed_share, abs=2e-3)
        assert action.any() == best.action.any()
        curtailing, resting = curtailing + (info["curtailed_kw"] > 0), resting + (not action.any())
    assert curtailing > 5
    assert resting > 2


def test_free_beats_equal_which_beats_a_controller_within_limits(make, episode):
    env = make(sun={"source": "constant"}, demand={"source": "constant"}, steps=300)
    policies = Oracle(env), Oracle(env, "equal"), make_controller("coordinated", env)
    free, equal, coordinated = (list(episode(env, policy))[-1][1] for policy in policies)
    assert coordinated["violation_pu"] == 0
    assert 0 < free["curtailed_kw"] < equal["curtailed_kw"] < coordinated["curtailed_kw"]


def test_it_repeats_itself_and_leaves_the_environment_alone(make, episode):
    env = make()
    oracle = Oracle(env)
    first = list(episode(env, oracle, 3))
    other = list(episode(env, oracle, 4))
    again = list(episode(env, lambda observation: [oracle(observation), oracle(observation)][1], 3))
    actions = iter([action for action, _ in first])
    replayed = list(episode(make(), lambda _: next(actions), 3))
    infos = [[info for _, info in each] for each in (first, again, replayed, other)]
    assert infos[0] == infos[1] == infos[2] != infos[3]


def test_it_says_when_nothing_is_feasible_and_takes_the_least_violation(make, episode, plain_opendss):
    env = make(limits={"v_min_pu": 1.02, "v_max_pu": 1.04}, steps=5, sun={"source": "constant"})
    oracle = Oracle(env)
    for _ in range(2):
        *_, (_, info) = episode(env, oracle)
        assert not oracle.feasible
        assert oracle.infeasible_steps == 5
    assert info["violation_pu"] == pytest.approx(oracle.last.violation_pu)

    solve = plain_opendss(env.world)

    def room(x):
        v, _ = solve(RATING * x[:4], RATING * x[4:8])
        return np.r_[1.04 + x[8] - v, v - 1.02 + x[9], 1 - x[:4] ** 2 - x[4:8] ** 2]

    bounds = [(0, 1)] * 4 + [(-1, 1)] * 4 + [(0, 1)] * 2
    least = minimize(
        lambda x: 100 * x[8:].sum(),
        np.full(10, 0.1),
        bounds=bounds,
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-5},
    )
    assert optimum(env.world, 1.0, RATING).violation_pu == pytest.approx(least.fun / 100, abs=2e-4)


@pytest.mark.parametrize("share", ["free", "equal"])
def test_the_others_make_up_for_a_stuck_inverter(make, share, episode):
    env = make(faults=[{"kind": "stuck", "start_s": 0, "stop_s": 20, "inverter": make().agent_names[3]}])
    oracle, steps = Oracle(env, share), []
    for action, info in episode(env, oracle):
        assert info["v_max_pu"] == pytest.approx(oracle.last.v_max_pu, abs=1e-9)
        assert info["violation_pu"] == 0
        steps.append(action[3].any())
    assert not any(steps[:19])
    assert any(steps[19:])


def test_it_follows_live_taps(make, episode):
    env = make(feeder={"controls": "live"})
    oracle, operations = Oracle(env), 0
    for _, info in episode(env, oracle):
        operations += info["tap_operations"]
        if not info["tap_operations"]:
            assert info["v_max_pu"] == pytest.approx(oracle.last.v_max_pu, abs=1e-6)
            assert (info["violation_pu"] == 0) == oracle.feasible
    assert operations > 2


def test_on_ieee_8500_it_holds_both_limits_at_once(public_data, episode):
    env = VoltageControlEnv("ieee8500-paper", steps=3, sun={"start_s": 0, "ramp_s": 0})
    for _, info in episode(env, Oracle(env, "equal")):
        assert info["violation_pu"] == 0
        assert info["curtailed_kw"] > 0
        assert (info["v_min_pu"], info["v_max_pu"]) == pytest.approx((0.95, 1.05), abs=2e-4)


def test_bad_input_is_named(make):
    env = make()
    with pytest.raises(InputError, match='"free" or "equal"'):
        Oracle(env, "fair")
    with pytest.raises(InputError, match="single"):
        Oracle(env.world)
    with pytest.raises(InputError, match="available_kw has shape"):
        optimum(env.world, 1.0, RATING[:2])
    with pytest.raises(InputError, match="load_scale must be finite"):
        optimum(env.world, np.nan, RATING)
