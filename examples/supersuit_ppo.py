"""SuperSuit's wrappers with Stable-Baselines3: python examples/supersuit_ppo.py [TIMESTEPS]"""

import sys

import numpy as np
import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from feedergym.baselines.supersuit_env import SuperSuitVecEnv
from feedergym.envs import parallel_env

timesteps = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000
agents = parallel_env("suburb", steps=50, engine="batched", infos=False)
agents = supersuit.clip_reward_v0(agents, lower_bound=-20, upper_bound=0)
copies = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(agents), 4)
rows = VecNormalize(VecMonitor(SuperSuitVecEnv(copies)), gamma=0.5, epsilon=0.01)
model = PPO(
    "MlpPolicy", rows, n_steps=64, batch_size=256, n_epochs=4, gamma=0.5, learning_rate=1e-3,
    policy_kwargs={"log_std_init": -1.5}, seed=0, device="cpu",
)  # fmt: skip
model.learn(timesteps)
print(f"mean return of an agent: {np.mean([episode['r'] for episode in model.ep_info_buffer]):.1f}")
