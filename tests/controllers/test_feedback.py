import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize

from feedergym.controllers import make_controller, open_control_room
from feedergym.controllers.projection import Penalty, Problem, project
from feedergym.envs import InputError, parallel_env
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.episodes.batch_evaluation import evaluate
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.runner import run_episode

STEADY = {"sun": {"source": "constant"}, "demand": {"source": "constant"}, "engine": "batched"}
EXACT = {"margin_pu": 0.001, "drift_pu": 0, "zone_pu": 0, "reactive_cost": 0.001, "step": 0.1}
LINE = """New Circuit.c basekv=12.47 pu=1.02 MVAsc3=1e6 MVAsc1=1e6
New Line.a bus1=sourcebus bus2=a r1=0.6 x1=0.2 r0=1.0 x0=1.6 c1=0 c0=0 length=2 normamps={amperes}
New Line.b bus1=a bus2=b r1=0.6 x1=0.2 r0=1.0 x0=1.6 c1=0 c0=0 length=3 normamps=900
New Load.a bus1=a kV=12.47 kW=300 kvar=100 vminpu=0.7 vmaxpu=1.3
New PVSystem.near bus1=a kV=12.47 Pmpp=2000 kVA=2400
New PVSystem.far bus1=b kV=12.47 Pmpp=2000 kVA=2100
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture
def line(tmp_path):
    def make(amperes=900, **changes):
        (path := tmp_path / "line.dss").write_text(LINE.format(amperes=amperes))
        return VoltageControlEnv(path, **STEADY | {"steps": 150} | changes)

    return make


def settle(env, **settings):
    policy, (rows, _) = make_controller("feedback", env, **settings), env.reset(seed=0)
    for _ in range(env.scenario.steps):
        rows, *_, info = env.step(policy(rows))
    return info


@pytest.mark.parametrize("seed", range(6))
def test_the_projection_agrees_with_a_general_solver(seed):
    rng, penalty = np.random.default_rng(seed), Penalty(0.01, 0.2, 3.0)
    wish, bounds, weight = rng.uniform(-1, 1.3, (2, 4)), rng.uniform(0.4, 1, (2, 4)), rng.uniform(0.1, 0.4, 4)
    # Nearly parallel and opposed, as a feeder's limits are.
    slope = np.array([1, 1, 1, -1, -1])[:, None, None] * rng.uniform(0.04, 0.07, (5, 2, 4))
    excess = rng.uniform(-0.03, 0.02, 5) - 0.1 * np.sign(slope[:, 0, 0])

    def cost(x):
        powers, within, beyond = x[:8].reshape(2, 4), x[8:13], x[13:]
        fines = penalty.zone_price / penalty.zone * within**2 / 2 + penalty.most_price * beyond
        return (weight * (powers - wish) ** 2).sum() / 2 + fines.sum()

    def kept(x):
        over = excess + slope.reshape(5, 8) @ x[:8] + penalty.zone
        return np.append(x[8:13] + x[13:] - over, 1 - x[:4] ** 2 - x[4:8] ** 2)

    box = [(0, p) for p in bounds[0]] + [(-q, q) for q in bounds[1]] + [(0, 0.01)] * 5 + [(0, None)] * 5
    best = minimize(cost, np.zeros(18), bounds=box, constraints={"type": "ineq", "fun": kept}, tol=1e-12)
    price = np.zeros(5)
    found = project(Problem(wish, bounds, weight, excess, slope, penalty), price)
    np.testing.assert_allclose(found.ravel(), best.x[:8], atol=1e-3)
    assert price.any()


def test_it_settles_at_the_least_curtailment_that_the_oracle_finds(line):
    info = settle(line(), **EXACT)
    best = run_episode(line(steps=2, limits={"v_max_pu": 1.049}), "oracle")
    assert info["v_max_pu"] == pytest.approx(1.049, abs=1e-4)
    assert 50 < info["curtailed_kw"] == pytest.approx(best.trajectory["curtailed_kw"][-1], rel=0.05)


@pytest.mark.parametrize("step_s", [1, 30])
def test_on_version_1_it_holds_a_rating(line, step_s):
    env = line(amperes=90, environment_version=1, step_s=step_s)
    assert env.reset(seed=0)[1]["max_loading"] > 1.5
    info = settle(env, loading_margin=0.03, zone_pu=0)
    assert info["max_loading"] == pytest.approx(0.97, abs=0.005) and info["v_max_pu"] < 1.05


def test_the_others_make_up_for_a_stuck_inverter(line):
    stuck = {"faults": [{"kind": "stuck", "inverter": "near"}]}
    assert settle(line(**stuck), trim_gain=0, **EXACT)["v_max_pu"] > 1.05
    assert settle(line(**stuck), **EXACT)["v_max_pu"] == pytest.approx(1.049, abs=3e-4)


def test_an_inverter_without_a_command_follows_local():
    cut = {"timeout_s": 1.5, "outages": [{"start_s": 5, "stop_s": 20, "partition": True}]}
    env = VoltageControlEnv("suburb", steps=60, communication=cut, **STEADY)
    policy, local, (rows, _) = (
        make_controller("feedback", env),
        make_controller("local", env),
        env.reset(seed=0),
    )
    room, alone, unheard = open_control_room(env), [], []
    for _ in range(60):
        actions = policy(rows)
        alone.append((actions == local(rows)).all(axis=1))
        unheard.append(np.isinf(room.read().age[:12]))
        rows = env.step(actions)[0]
    assert alone[0].all() and not alone[9].any() and not alone[-1].any()
    assert 0 < alone[35].sum() < 12
    np.testing.assert_array_equal(alone[35], unheard[35])


def test_an_episode_is_the_same_on_every_face_in_any_batch_and_after_any_other():
    world = build_world(load_scenario("suburb+loss", steps=15, environment_version=1))
    same = {"scenario": world, "engine": "batched"}

    def play(env, seed, steps=15):
        policy, (rows, _), actions = make_controller("feedback", env), env.reset(seed=seed), []
        for _ in range(steps):
            policy(rows)  # Asking twice changes nothing.
            actions.append(policy(dict(reversed(rows.items())) if isinstance(rows, dict) else rows))
            rows = env.step(actions[-1])[0]
        return [list(each.values()) for each in actions] if isinstance(rows, dict) else np.array(actions)

    env = VoltageControlEnv(**same)
    expected = play(env, 4)
    following = play(env, None)
    assert expected.any() and (following != expected).any()
    np.testing.assert_array_equal(play(pickle.loads(pickle.dumps(env)), 4), expected)
    np.testing.assert_array_equal(play(parallel_env(**same), 4), expected)
    for extra in {"threads": 2}, {"vectorization_mode": "sync"}:
        envs = gym.make_vec("feedergym/VoltageControl-v1", 7, **same | extra)
        actions = play(envs, 0, 31)[:, 4]
        np.testing.assert_array_equal(actions[:15], expected)
        np.testing.assert_array_equal(actions[16:], following)
        envs.close()


def test_mistakes_are_named():
    agents = parallel_env(steps=5, engine="batched")
    rows = agents.reset(seed=0)[0]
    with pytest.raises(InputError, match="all 12 agents"):
        make_controller("feedback", agents)({"farm_a": rows["farm_a"]})
    with pytest.raises(InputError, match="not its scenario"):
        make_controller("feedback", agents.scenario)(rows)
    with pytest.raises(InputError, match="step and zone_cost"):
        make_controller("feedback", agents, step=0)


def test_the_command_line_gives_a_users_class_the_control_room():
    entrant = find_controller(f"{Path(__file__).parents[2]}/examples/central_controller.py:Dispatch")
    world = build_world(load_scenario("suburb", steps=10))
    utilisation = run_episode(world, entrant, engine="batched").trajectory["reactive_utilisation"]
    assert np.ptp(utilisation[1]) > 0.05  # Each follows its own droop until the first command comes.
    assert len(set(utilisation[-1])) <= 4 and utilisation[-1].min() < 0  # One command for each delay.
    with pytest.raises(InputError, match="side by side"):
        evaluate(world, entrant, 2)
