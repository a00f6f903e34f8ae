"""A law that counts its steps must agree with each episode's own time, wherever it runs."""

import pickle
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from feedergym.baselines.recipe import Recipe
from feedergym.baselines.residual import Residual, VectorResidual
from feedergym.controllers import PerEpisode, make_controller
from feedergym.controllers.registry import LAWS
from feedergym.envs import COLUMN, InputError, parallel_env
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.episodes.batch_evaluation import evaluate
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.runner import run_episode

ID = "feedergym/VoltageControl-v0"
STEPS = 4
MODES = "NextStep", "SameStep", "Disabled"

USERS_FILE = """
import numpy as np

class Counter:
    calls = 0

    def __call__(self, rows):
        self.calls += 1
        return np.tile([0, self.calls / 100], (len(rows), 1))
"""


@dataclass(frozen=True)
class Counting:
    """Curtails 1% more in each step."""

    def initial_memory(self, view):
        return {"calls": 0}

    def __call__(self, view, memory):
        memory["calls"] += 1
        return 0 * view.voltage, memory["calls"] / 100


@pytest.fixture(autouse=True)
def counting(monkeypatch):
    monkeypatch.setitem(LAWS, "counting", (Counting, ""))


@pytest.fixture(scope="module")
def world():
    return build_world(load_scenario("suburb", steps=STEPS))


@pytest.fixture(scope="module")
def users(tmp_path_factory):
    path = tmp_path_factory.mktemp("user") / "mine.py"
    path.write_text(USERS_FILE)
    return find_controller(f"{path}:Counter")


def assert_in_time(rows, time_s, world):
    steps = np.asarray(time_s) / world.scenario.step_s
    np.testing.assert_allclose(100 * rows[..., COLUMN["curtailment"]].T - steps, 0, atol=1e-4)


def play(envs, policy, world, mode):
    """With one episode reset out of turn, so that they end at different times."""
    rows, _ = envs.reset(seed=0)
    for step in range(3 * STEPS):
        rows, _, _, ended, info = envs.step(policy(rows))
        assert_in_time(rows, info["time_s"], world)
        again = (ended & (mode == "Disabled")) | np.array([False, step == 1, False])
        if again.any():
            rows, _ = envs.reset(options={"reset_mask": again})
    envs.close()


@pytest.mark.parametrize("mode", MODES)
def test_the_plain_loop(world, users, mode):
    copies = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}, "engine": "batched"}
    for kind in {"autoreset_mode": mode, "threads": 2}, copies:
        for make in partial(make_controller, "counting"), partial(PerEpisode, users.code.target()):
            envs = gym.make_vec(ID, 3, scenario=world, **kind)
            play(envs, make(envs), world, mode)


@pytest.mark.parametrize("mode", MODES)
def test_a_vector_residuals_reference(world, users, mode):
    for reference in "counting", users.code.target(), make_controller("counting", world.scenario):
        envs = VectorResidual(gym.make_vec(ID, 3, scenario=world, autoreset_mode=mode), reference)
        play(envs, lambda rows: np.zeros((*rows.shape[:2], 2)), world, mode)


def test_a_residuals_reference(world, users):
    for reference in "counting", users.code.target():
        env = Residual(gym.make(ID, scenario=world), reference)
        for length in 2, 3:
            env.reset(seed=0)
            for _ in range(length):
                rows, *_, info = env.step(np.zeros(env.action_space.shape))
                assert_in_time(rows, info["time_s"], world)


def test_pettingzoo_asked_twice_a_step_and_pickled_on_the_way(world):
    agents = parallel_env(world)
    policy = make_controller("counting", agents)
    for _ in range(2):
        rows, _ = agents.reset(seed=0)
        for step in range(1, STEPS + 1):
            assert [action[1] for action in policy(rows).values()] == pytest.approx([step / 100] * len(rows))
            rows = agents.step(policy(rows))[0]
    policy(agents.reset(seed=0)[0])
    copy, copied = pickle.loads(pickle.dumps((agents, policy)))
    rows = copy.step(dict.fromkeys(copy.agents, (0, 0)))[0]
    assert copied(rows)[copy.agents[0]][1] == pytest.approx(0.02)


def test_the_runner_and_batch_evaluation(world, users):
    shared = make_controller("counting", world.scenario)
    for make in find_controller("counting"), users, lambda env: shared:
        episodes = [run_episode(world, make, seed).metrics for seed in (0, 1)] + evaluate(world, make, 3)
        assert [each["final_curtailment"] for each in episodes] == pytest.approx([STEPS / 100] * 5)


@pytest.mark.parametrize("centralised", [False, True])
@pytest.mark.parametrize("role", ["reference", "teacher"])
def test_training(world, centralised, role, training_extra, monkeypatch):
    from feedergym.baselines.training import envs as training

    monkeypatch.setattr(training, "TEACHER", "counting")
    recipe = Recipe.of(centralised=centralised, reference="counting" if role == "reference" else None)
    kind = training.CentralisedTraining if centralised else training.SharedTraining
    env = kind([world], recipe, 2 if centralised else 4 * len(world.inverters))
    simulations = env.get_attr("simulation") if centralised else env.envs[0].simulations
    for _ in range(2):
        env.reset()
        for _ in range(2 * STEPS + 1):
            env.step(env.teacher_outputs() * (role == "teacher"))
            for simulation in simulations:
                np.testing.assert_allclose(
                    100 * simulation.fleet.setpoints[..., 1].T - simulation.steps, 0, atol=1e-4
                )
    env.close()


def test_stable_baselines_rows(world, training_extra):
    from feedergym.baselines.vec_env import SharedPolicyVecEnv

    env = SharedPolicyVecEnv([world, world], 2)
    policy, rows = make_controller("counting", env), env.reset()
    for step in range(2 * STEPS):
        actions = policy(rows)
        np.testing.assert_allclose(actions[:, 1], (step % STEPS + 1) / 100)
        rows = env.step(actions)[0]


def test_recorded_rows_replay_and_part_of_an_observation_is_refused(world):
    env = gym.make(ID, scenario=world)
    rows = env.reset(seed=0)[0]
    replay = make_controller("counting", world.scenario)
    assert [replay(rows)[0, 1] for _ in range(3)] == pytest.approx([0.01, 0.02, 0.03])
    with pytest.raises(InputError, match="all the agents' rows"):
        replay(rows[:2])
    with pytest.raises(InputError, match="whole observation"):
        make_controller("counting", env)(rows[0])
