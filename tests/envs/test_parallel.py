import numpy as np
import pytest

from feedergym.envs import InputError, parallel_env
from feedergym.envs.single import VoltageControlEnv


def test_agents_see_their_rows_of_the_single_environment(village):
    single, env = VoltageControlEnv(village()), parallel_env(village(), rewards="team")
    single.reset(seed=2)
    env.reset(seed=2, options={"unknown": 1})
    names = env.possible_agents
    for action in np.random.default_rng(0).uniform(-1, 1, (12, 14, 2)):
        rows, reward, _, truncated, info = single.step(action)
        backwards = dict(zip(names[::-1], action[::-1], strict=True))
        observations, rewards, _, truncations, infos = env.step(backwards)
        for row, name in zip(rows, names, strict=True):
            assert (observations[name] == row).all() and observations[name] in env.observation_space(name)
            assert (rewards[name], truncations[name]) == (reward, truncated)
            assert infos[name] == {**info, "team_reward": reward}
        assert infos[names[0]] is not infos[names[1]]
        assert (env.state() == single.state()).all() and env.state() in env.state_space
    assert env.agents == []


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({"plant": [0, 0]}, "'roof' is missing"),
        ({"plant": [0, 0], "roof": [0, 0], "shed": [0, 0]}, "'shed'"),
        ({"plant": [0, 0], "roof": [0]}, r"'roof' has shape \(1,\)"),
        ({"plant": [0, 0], "roof": [0, [0, 0]]}, "'roof'"),
        ({"plant": [0, 0], "roof": [np.nan, 0]}, "'roof' has reactive_utilisation = NaN"),
        (np.zeros((2, 2)), "must be a dict"),
    ],
)
def test_a_bad_action_is_named(weak_line, actions, message):
    env = parallel_env(weak_line())
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(actions)


def test_unknown_names_are_refused(weak_line):
    with pytest.raises(InputError, match='"agent" or "team"'):
        parallel_env(weak_line(), rewards="shared")
    env = parallel_env(weak_line())
    for space in env.observation_space, env.action_space:
        with pytest.raises(InputError, match="Did you mean 'roof'"):
            space("roofs")


def test_infos_can_be_turned_off(weak_line):
    env = parallel_env(weak_line(), infos=False)
    assert env.reset(seed=0)[1] == {"plant": {}, "roof": {}}
    infos = env.step({"plant": [0, 0], "roof": [0, 0]})[4]
    assert infos == {"plant": {}, "roof": {}} and infos["plant"] is not infos["roof"]
