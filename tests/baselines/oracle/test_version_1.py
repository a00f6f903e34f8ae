import numpy as np
import pytest
from scipy.optimize import minimize

from feedergym.baselines.oracle import Oracle, optimum
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.simulation import EngineWarning
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.runner import run_episode

RATING = np.array([1000.0, 2000, 2000, 300])
CLOUDS = {"source": "file", "values": [0.1, 0.9, 1, 0.7, 1, 0.95, 0.05, 0, 0.8, 1] * 9, "interval_s": 120.0}
STEADY = {"source": "constant", "start_s": 0, "ramp_s": 0}


@pytest.fixture
def make(weak):
    def make(amperes=300, controls="frozen", **changes):
        settings = {"sun": CLOUDS, "step_s": 30.0, "environment_version": 1}
        settings |= {"feeder": {"controls": controls}, "demand": {"source": "constant", "scale": 1.0}}
        return weak(RATING, "band=1.5 delay=15", f"normamps={amperes}", **settings | changes)

    return make


@pytest.fixture
def totals(episode):
    def totals(env, policy, seed=0):
        """Each number of `info`, summed over the steps."""
        infos = [info for _, info in episode(env, policy, seed)]
        return {
            key: sum(info[key] for info in infos)
            for key in ("cost", "curtailed_kw", "tap_operations", "trips")
        }

    return totals


def idle(observation):
    return np.zeros((len(observation), 2), np.float32)


def least_by_slsqp(solve, available_kw, amperes, equal=False, tap=None):
    """The least curtailed share under IEEE 1547's capability, or infinity if no point is within limits."""

    def room(x):
        p, q = available_kw * (1 - x[4:]) / RATING, x[:4]
        v, current_a = solve(RATING * p, RATING * q, tap)
        capability = np.r_[1 - p**2 - q**2, 2.2 * p - q, 2.2 * p + q]
        return np.r_[10 * (1.05 - v), 10 * (v - 0.95), 1 - current_a / amperes, capability]

    shares = 1 if equal else 4
    result = minimize(
        lambda x: (available_kw * x[4:]).sum() / available_kw.sum(),
        np.r_[np.full(4, -0.1), np.full(shares, 0.4)],
        method="SLSQP",
        bounds=[(-0.44, 0.44)] * 4 + [(0, 1)] * shares,
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-5, "ftol": 1e-8, "maxiter": 40},
    )
    return result.fun if room(result.x).min() > -1e-5 else np.inf


@pytest.mark.parametrize("share", ["free", "equal"])
@pytest.mark.parametrize("amperes", [300, 60])
def test_slsqp_on_plain_opendss_finds_nothing_better(make, share, amperes, plain_opendss):
    world, available_kw = make(amperes).world, 0.98 * RATING
    solve, best = plain_opendss(world), optimum(world, 1.0, available_kw, share)
    p_kw = available_kw * (1 - best.curtailment)
    voltage_pu, current_a = solve(p_kw, best.utilisation * 0.44 * np.minimum(RATING, 5 * p_kw))
    assert best.feasible
    assert (best.v_min_pu, best.v_max_pu) == pytest.approx((voltage_pu.min(), voltage_pu.max()), abs=2e-4)
    assert current_a.max() <= amperes
    assert (current_a.max() > 0.99 * amperes) == (amperes == 60)
    least = least_by_slsqp(solve, available_kw, amperes, share == "equal")
    assert least > 0.05
    assert best.curtailed_share == pytest.approx(least, abs=4e-3)
    assert (np.ptp(best.curtailment) < 1e-6) == (share == "equal")


@pytest.mark.parametrize(
    ("share", "engine"), [("free", "opendss"), ("equal", "opendss"), ("free", "batched")]
)
def test_it_foresees_each_step_with_its_tap_moves(make, share, engine, episode, totals):
    feeder = {"controls": "live", "commands": ["Edit RegControl.reg band=1 R=8 X=6 CTprim=200"]}
    demand = {"source": "file", "values": [1, 0.2] * 9, "interval_s": 300.0}
    env = make(120, engine=engine, feeder=feeder, demand=demand)
    oracle, operations = Oracle(env, share), 0
    for _, info in episode(env, oracle):
        foreseen = oracle.last.v_min_pu, oracle.last.v_max_pu, oracle.last.curtailed_kw
        assert (info["v_min_pu"], info["v_max_pu"], info["curtailed_kw"]) == pytest.approx(foreseen, abs=1e-5)
        assert oracle.feasible
        assert info["cost"] == 0
        operations += info["tap_operations"]
    assert operations >= 2
    assert totals(env, idle)["cost"] > 10


def test_it_foresees_a_bank_that_only_opendss_can_model(make, episode):
    commands = [
        "New Capacitor.bank bus1=b kvar=300 kV=12.47 R=1",
        "New CapControl.bank capacitor=bank element=Line.b type=current on=60 off=40 ctratio=1",
    ]
    with pytest.warns(EngineWarning):
        feeder, sun = {"controls": "live", "commands": commands}, STEADY | {"start_s": 90, "stop_s": 500}
        env = make(feeder=feeder, sun=sun, engine="batched", steps=25)
    oracle, states = Oracle(env), set()
    for _, info in episode(env, oracle):
        assert info["v_max_pu"] == pytest.approx(oracle.last.v_max_pu, abs=1e-5)
        assert info["cost"] == 0
        states.add(env.simulation.engine.positions()[0, 1])
    assert states == {0, 1}


def test_it_sends_empty_messages_where_actions_carry_them(make, episode):
    env = make(message_size=3, steps=2, sun=STEADY)
    for action, _ in episode(env, Oracle(env)):
        assert action.any(axis=0).tolist() == [True, True, False, False, False]


def test_slow_inverters_are_driven_flat_out_and_then_settle_at_the_optimum(make, episode, plain_opendss):
    env = make(sun=STEADY, step_s=0.5, inverters={"trips": False})
    oracle = Oracle(env)
    steps = list(episode(env, oracle))
    assert steps[0][0][1:3, 1] == pytest.approx(1)
    assert 0 < oracle.infeasible_steps == sum(info["cost"] > 0 for _, info in steps) < 15
    least = least_by_slsqp(plain_opendss(env.world), env.simulation.fleet.available_kw[0], 300)
    assert oracle.last.curtailed_share == pytest.approx(least, abs=0.01)


def test_it_stays_below_a_trip_setting_that_lies_inside_the_limits(make, episode, totals):
    env = make(sun=STEADY, steps=5, limits={"v_max_pu": 1.2})
    assert totals(env, idle)["trips"] > 0
    for _, info in episode(env, Oracle(env)):
        assert info["trips"] == 0
    assert info["v_max_pu"] == pytest.approx(1.1, abs=1e-3)


def test_it_lowers_the_voltage_until_a_tripped_inverter_is_back(make):
    env = make(sun=STEADY, limits={"v_max_pu": 1.09})
    oracle, _ = Oracle(env), env.reset(seed=0)
    assert env.step(np.zeros((4, 2), np.float32))[-1]["trips"] > 0
    highest = [env.step(oracle())[-1]["v_max_pu"] for _ in range(25)]
    assert max(highest[:10]) <= 1.05
    assert (env.simulation.fleet.p_kw > 0).sum() >= 3
    assert highest[-1] == pytest.approx(1.09, abs=1e-3)


@pytest.mark.parametrize("share", ["free", "equal"])
def test_the_others_make_up_for_a_stuck_inverter(make, share, episode):
    stuck = {"kind": "stuck", "start_s": 0, "stop_s": 400, "inverter": make().agent_names[3]}
    env = make(faults=[stuck, {"kind": "false-reports"}], steps=20, limits={"v_min_pu": 0.9})
    oracle, acted = Oracle(env, share), []
    for action, info in episode(env, oracle):
        assert info["v_max_pu"] == pytest.approx(oracle.last.v_max_pu, abs=1e-5)
        assert info["cost"] == 0
        acted.append(action[3].any())
    assert not any(acted[:13])
    assert any(acted[13:])


def test_it_commands_the_tap_that_a_search_of_all_finds_best(make, episode, plain_opendss):
    env = make(300, "live", sun=STEADY, switching={}, steps=30)
    solve = plain_opendss(env.world)
    oracle, taps = Oracle(env), []
    for _ in episode(env, oracle):
        taps.append(int(env.simulation.engine.positions()[0, 0]))
    available_kw = env.simulation.fleet.available_kw[0, :4]
    least = {tap: least_by_slsqp(solve, available_kw, 300, tap=tap) for tap in range(-9, 1)}
    assert oracle.feasible
    assert least[taps[-1]] == pytest.approx(min(least.values()), abs=0.01)
    assert oracle.last.curtailed_share == pytest.approx(least[taps[-1]], abs=0.01)
    assert least[0] > least[taps[-1]] + 0.05
    assert taps == sorted(taps, reverse=True)


@pytest.mark.parametrize(("plans", "room_kwh"), [(True, 900), (False, 100)])
def test_a_plan_empties_the_battery_before_a_surplus(make, plans, room_kwh, episode):
    """A rating caps the export, so all of the surplus is curtailed but what the battery has room for."""
    env = make(
        90,
        solar={"sites": [{"bus": "a", "peak_kw": 4000}]},
        storage={"sites": [{"bus": "a", "power_kw": 1000, "capacity_kwh": 1000}]},
        sun={"source": "file", "values": [0] * 24 + [1] * 26, "interval_s": 300.0, "start_s": 0, "ramp_s": 0},
        step_s=300.0,
        steps=48,
        engine="batched",
    )
    infos = [info for _, info in episode(env, Oracle(env, plans=plans))]
    unaided_kw = optimum(env.world, 1.0, np.array([4000, 0])).curtailed_kw
    surplus_kwh = unaided_kw * sum(info["available_kw"] == 4000 for info in infos) / 12
    assert surplus_kwh > 1500
    assert not any(info["cost"] for info in infos)
    curtailed_kwh = sum(info["curtailed_kw"] for info in infos) / 12
    assert curtailed_kwh == pytest.approx(surplus_kwh - room_kwh / 0.95, abs=40)


@pytest.mark.slow
def test_on_a_bright_suburban_day_planning_the_batteries_curtails_less(totals):
    env = VoltageControlEnv("suburb-day+storage", engine="batched", split="test", step_s=900.0, steps=96)
    planned, unplanned = (totals(env, Oracle(env, plans=plans), 2) for plans in (True, False))
    assert planned["cost"] == 0
    assert unplanned["curtailed_kw"] / 4 > 100
    assert planned["curtailed_kw"] < 0.5 * unplanned["curtailed_kw"]


def test_it_repeats_itself_and_leaves_the_environment_alone(make, episode):
    env = make(120, "live", storage={}, switching={}, steps=12, engine="batched")
    oracle = Oracle(env)
    first = list(episode(env, oracle, 3))
    other = list(episode(env, oracle, 4))
    again = list(episode(env, lambda observation: [oracle(observation), oracle(observation)][1], 3))
    actions = iter([action for action, _ in first])
    replayed = list(episode(env, lambda _: next(actions), 3))
    infos = [[info for _, info in each] for each in (first, again, replayed, other)]
    assert infos[0] == infos[1] == infos[2] != infos[3]


@pytest.mark.slow
def test_on_a_clear_day_it_lets_the_substation_tap_and_beats_the_best_law():
    world = build_world(load_scenario("suburb-day", split="train"))
    oracle, law = (
        run_episode(world, name, 2, engine="batched").metrics for name in ("oracle", "adaptive-v1")
    )
    assert oracle["controllable_ratio"] == 1
    assert oracle["curtailed_kwh"] < law["curtailed_kwh"] and oracle["return"] > law["return"]
