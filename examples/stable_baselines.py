"""Plain Stable-Baselines3 on raw observations and actions: python examples/stable_baselines.py [TIMESTEPS]

One policy is shared by all agents. `feedergym train` learns far faster: see docs/training.md.
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from feedergym.baselines.vec_env import SharedPolicyVecEnv

timesteps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
rows = VecNormalize(SharedPolicyVecEnv("suburb", episodes=32, steps=100), gamma=0.5, epsilon=0.01)
model = PPO(
    "MlpPolicy", rows, n_steps=16, batch_size=512, n_epochs=4, gamma=0.5, learning_rate=1e-3,
    policy_kwargs={"log_std_init": -1.5}, seed=0, device="cpu",
)  # fmt: skip
env = gym.make("feedergym/VoltageControl-v0", scenario="suburb", split="validation")


def validation_return() -> float:
    observation, _ = env.reset(seed=0)
    total, over = 0.0, False
    while not over:
        action, _ = model.predict(rows.normalize_obs(observation), deterministic=True)
        observation, reward, terminated, truncated, _ = env.step(action)
        total, over = total + reward, terminated or truncated
    return total


print(f"untrained: return {validation_return():.1f}")
model.learn(timesteps)
print(f"trained: return {validation_return():.1f}")
