"""TorchRL on 64 episodes at once: a network for each kind of agent, beside a built-in controller."""

import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torchrl.envs.utils import check_env_specs

from feedergym.baselines.torchrl_env import TorchRLEnv
from feedergym.controllers import make_controller

env = TorchRLEnv("suburb-day+storage", num_envs=64, steps=30, sun={"hours": (10, 14)}, rewards="team")
check_env_specs(env)


def actor(kind: str) -> TensorDictModule:
    layers = torch.nn.Linear(len(env.envs.features), 2), torch.nn.Tanh()
    return TensorDictModule(torch.nn.Sequential(*layers), [(kind, "observation")], [(kind, "action")])


torch.manual_seed(0)
policies = {
    "untrained": TensorDictSequential(*map(actor, env.group_map)),
    "volt-var": env.as_policy(make_controller("volt-var", env.envs)),
}
print({kind: len(names) for kind, names in env.group_map.items()})
for name, policy in policies.items():
    env.set_seed(0)
    with torch.no_grad():
        steps = env.rollout(30, policy)  # (environments, time)
    print(f"{name}: mean return {steps['next', 'pv', 'reward'].sum(dim=1).mean():.1f}")
env.close()
