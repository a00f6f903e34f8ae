"""A graph network whose layers run over the real links: each agent's message is its hidden state.

In a step, an agent pools only what its own links have delivered. So news travels no faster than the links
allow, and the policy could run on the feeder. It needs torch, which the train extra brings.
"""

import gymnasium as gym
import torch
from torch import Tensor, nn

import feedergym.envs  # noqa: F401

MESSAGE_SIZE, WIDTH = 4, 32


class GraphPolicy(nn.Module):
    def __init__(self, row_size: int, edge_size: int) -> None:
        super().__init__()
        self.link = nn.Sequential(nn.Linear(edge_size, WIDTH), nn.ReLU())
        self.agent = nn.Sequential(
            nn.Linear(row_size + WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, 2 + MESSAGE_SIZE), nn.Tanh()
        )

    def forward(self, agents: Tensor, stations: Tensor, edge_index: Tensor, edges: Tensor) -> Tensor:
        batch, count, _ = agents.shape
        receiver = edge_index[0, 1]  # Every environment of a batch has the same links.
        pooled = edges.new_zeros(batch, count + stations.shape[1], WIDTH)
        pooled = pooled.index_add(1, receiver, self.link(edges))
        return self.agent(torch.cat([agents, pooled[:, :count]], dim=-1))


torch.manual_seed(0)
envs = gym.make_vec(
    "feedergym/VoltageControl-v1",
    8,
    scenario="suburb",
    steps=50,
    message_size=MESSAGE_SIZE,
    observation="graph",
)
policy = GraphPolicy(len(envs.unwrapped.features), len(envs.unwrapped.edge_features))
observations, _ = envs.reset(seed=0)
returns = 0.0
for _ in range(50):
    with torch.no_grad():
        actions = policy(**{key: torch.as_tensor(values) for key, values in observations.items()})
    observations, rewards, _, _, infos = envs.step(actions.numpy())
    returns += rewards.mean()
envs.close()
print(f"Untrained, it earns {returns:.2f} and sends {infos['message_bytes'].mean():.0f} bytes a step.")
