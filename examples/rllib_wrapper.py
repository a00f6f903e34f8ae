"""RLlib's PettingZoo wrapper and its checker. Neither starts Ray."""

from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.rllib.utils.pre_checks.env import check_multiagent_environments

from feedergym.controllers import make_controller
from feedergym.envs import parallel_env


def make_env(config: dict) -> ParallelPettingZooEnv:
    """What ``ray.tune.register_env`` takes."""
    return ParallelPettingZooEnv(parallel_env(**config, infos=False))


for changes in {}, {"environment_version": 1, "message_size": 2, "observation": "graph"}:
    env = make_env({"scenario": "suburb", "steps": 20, **changes})
    check_multiagent_environments(env)
    controller = make_controller("coordinated", env.par_env)
    observations, _ = env.reset(seed=0)
    total, over = 0.0, False
    while not over:
        observations, rewards, terminated, truncated, _ = env.step(controller(observations))
        assert observations in env.observation_space
        total, over = total + sum(rewards.values()), terminated["__all__"] or truncated["__all__"]
    print(f"{changes or 'version 0'}: mean return {total / len(rewards):.1f}")
    env.close()
