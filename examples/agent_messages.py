"""Average consensus and the max protocol, as user code on the messages that agents write."""

import gymnasium as gym
import numpy as np

import feedergym.envs  # noqa: F401

GAIN = 0.02
"""Small against the links' delays, which would otherwise weigh some agents above others."""

still = {"sun": {"source": "constant"}, "demand": {"source": "constant"}}
env = gym.make("feedergym/VoltageControl-v1", scenario="suburb", message_size=2, observation="graph", **still)
row = {feature.name: column for column, feature in enumerate(env.unwrapped.features)}
edge = {feature.name: column for column, feature in enumerate(env.unwrapped.edge_features)}
observation, _ = env.reset(seed=0)
agents = len(observation["agents"])
receiver = observation["edge_index"][1]

start = observation["agents"][:, row["voltage"]] / 20  # A message holds numbers from -1 to 1.
average, action = start.copy(), np.zeros(env.action_space.shape)
for _ in range(600):
    action[:, 2] = average
    action[:, 3] = said = observation["agents"][:, row["local_max"]] / 20
    observation, *_ = env.step(action)

    # Each agent moves towards what each of its links last delivered. Links are two-way, so the sum is kept.
    edges = observation["edges"]
    heard = np.bincount(receiver, edges[:, edge["has_message"]])[:agents]
    total = np.bincount(receiver, edges[:, edge["message_0"]])[:agents]
    average += GAIN * (total - heard * average)
highest = observation["agents"][:, row["message_max_1"]]
env.close()

print(f"Voltages from {start.min():.4f} to {start.max():.4f} have the mean {start.mean():.4f}.")
print(f"The agents make it {average.min():.4f} to {average.max():.4f}.")
print(f"The highest that any agent watches is {said.max():.4f}.")
print(f"They make it {highest.min():.4f} to {highest.max():.4f}.")
