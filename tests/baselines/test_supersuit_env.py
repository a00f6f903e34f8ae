import numpy as np
import pytest

from feedergym.envs import InputError, parallel_env


@pytest.fixture
def copies(needs):
    needs("supersuit", "stable_baselines3")
    import supersuit

    return lambda agents, **options: supersuit.concat_vec_envs_v1(
        supersuit.pettingzoo_env_to_vec_env_v1(agents), 3, **options
    )


def distinct(*observations):
    return len({episode.tobytes() for rows in observations for episode in np.split(rows, 3)})


def test_copies_of_a_seeded_environment_play_their_own_episodes(copies):
    agents = parallel_env("suburb", steps=2)
    agents.reset(seed=0)
    assert distinct(copies(agents, base_class="stable_baselines3").reset()) == 3


def test_a_seed_repeats_all_episodes_and_its_neighbour_shares_none(copies):
    from feedergym.baselines.supersuit_env import SuperSuitVecEnv

    rows = SuperSuitVecEnv(copies(parallel_env("suburb", steps=1)))

    def starts(seed):
        rows.seed(seed)
        return rows.reset(), rows.step(np.zeros((rows.num_envs, 2)))[0]

    assert distinct(*starts(0), *starts(0)) == 6
    assert distinct(*starts(0), *starts(1)) == 12


def test_only_a_time_limit_is_marked_as_one(copies, fragile):
    from feedergym.baselines.supersuit_env import SuperSuitVecEnv

    rows = SuperSuitVecEnv(copies(parallel_env(fragile.updated(steps=1), infos=False)))
    rows.reset()
    actions = np.zeros((6, 2))
    actions[0, 0] = -1
    _, _, ended, infos = rows.step(actions)
    assert ended.dtype == bool and ended.all()
    assert [info["TimeLimit.truncated"] for info in infos] == [False] * 2 + [True] * 4
    assert all(info["terminal_observation"] in rows.observation_space for info in infos)
    assert [scenario.steps for scenario in rows.get_attr("scenario")] == [1] * 6
    with pytest.raises(InputError, match="no base_class"):
        SuperSuitVecEnv(copies(parallel_env(fragile), base_class="stable_baselines3"))
