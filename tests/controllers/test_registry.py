import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from feedergym.controllers import make_controller
from feedergym.controllers.registry import LAWS
from feedergym.controllers.view import Setting, View
from feedergym.envs import FEATURES, InputError, parallel_env

ID = "feedergym/VoltageControl-v0"


@pytest.fixture(scope="module")
def env():
    with gym.make(ID, steps=20) as made:
        yield made


@pytest.mark.parametrize("name", [name for name in LAWS if name not in ("feedback", "adaptive-v1")])
def test_any_observation_gives_an_action_in_the_space_from_its_own_row_alone(env, name):
    policy = pickle.loads(pickle.dumps(make_controller(name, env)))
    space = env.observation_space
    space.seed(0)
    batch = np.stack([space.low, space.high, 0 * space.low, *(space.sample() for _ in range(20))])
    with np.errstate(all="raise", under="ignore"):
        actions = policy(batch)
    assert all(action in env.action_space for action in actions)
    np.testing.assert_array_equal(policy(batch[5]), actions[5])
    np.testing.assert_array_equal(policy(batch[5, 3]), actions[5, 3])


def test_every_face_gets_the_same_actions(env):
    expected = make_controller("coordinated", env)(env.reset(seed=4)[0])
    assert expected.any()
    agents = parallel_env(steps=20)
    actions = make_controller("coordinated", agents)(agents.reset(seed=4)[0])
    np.testing.assert_array_equal([actions[agent] for agent in agents.agents], expected)
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec(ID, 2, vectorization_mode=mode, steps=20, engine="opendss")
        np.testing.assert_array_equal(
            make_controller("coordinated", envs)(envs.reset(seed=3)[0])[1], expected
        )
        envs.close()


def test_a_view_gives_physical_units(env):
    observation, info = env.reset(seed=1)
    view = View(observation, Setting(0.5, 0.95, 1.05))
    np.testing.assert_allclose(view.network_max, info["v_max_pu"], atol=1e-6)
    np.testing.assert_allclose(view.network_min, info["v_min_pu"], atol=1e-6)
    np.testing.assert_allclose(view.neighbour_age, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: make_controller("cordinated", env), "Did you mean 'coordinated'"),
        (lambda env: make_controller("q", env, qgain=1), "Did you mean 'q_gain'"),
        (lambda env: make_controller("q", env, q_gain=float("nan")), "q_gain is nan"),
        (lambda env: make_controller("adaptive", env, zone_pu=0), "zone_pu"),
        (lambda env: make_controller("q", "suburb"), "needs the feedergym environment"),
        (lambda env: make_controller("q", env)(env.reset()), f"rows of {len(FEATURES)} features"),
    ],
)
def test_mistakes_are_named(env, call, message):
    with pytest.raises(InputError, match=message):
        call(env)


def test_the_manual_gives_the_defaults_of_the_papers_laws(env):
    page = (Path(__file__).parents[2] / "docs" / "controllers.md").read_text(encoding="utf-8")
    stated = {
        name: float(value) for name, value in re.findall(r"^\| `(\w+)` \| ([\d.]+) \|", page, re.MULTILINE)
    }
    assert (
        stated == make_controller("coordinated", env).settings | make_controller("as-printed", env).settings
    )


def test_a_name_from_the_baselines_gets_the_call_that_works():
    with pytest.raises(InputError, match=r"load_policy\(name\).controller\(env\).*Oracle\(env\)"):
        make_controller("ppo", None)
