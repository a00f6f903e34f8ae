"""A reward of your own, which also charges for unequal curtailment, and what it does to a ranking."""

import gymnasium as gym

from feedergym.controllers import make_controller
from feedergym.envs.reward import Outcome


def fair_reward(outcome: Outcome) -> float:
    """Return one number for the team, or an array with one for each agent."""
    built_in = outcome.info["reward_violation"] + outcome.info["reward_curtailment"]
    return built_in - 5 * outcome.curtailment.std()


for title, reward_function in ("built-in", None), ("fair", fair_reward):
    env = gym.make("feedergym/VoltageControl-v0", scenario="suburb", reward_function=reward_function)
    for name in "coordinated", "adaptive":
        controller = make_controller(name, env)
        observation, _ = env.reset(seed=0)
        total, over = 0.0, False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(controller(observation))
            total, over = total + reward, terminated or truncated
        print(f"{name}, {title} reward: return {total:.1f}")
    env.close()
