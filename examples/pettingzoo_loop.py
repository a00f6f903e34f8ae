"""The PettingZoo interface: each inverter acts on its own observation, and gets its own reward."""

from feedergym.controllers import make_controller
from feedergym.envs import parallel_env

env = parallel_env(scenario="suburb", steps=200)
controller = make_controller("coordinated", env)
observations, _ = env.reset(seed=0)
returns = dict.fromkeys(env.agents, 0.0)
while env.agents:
    actions = {agent: controller(observations[agent]) for agent in env.agents}
    observations, rewards, _, _, _ = env.step(actions)
    for agent, reward in rewards.items():
        returns[agent] += reward
env.close()

for agent, total in returns.items():
    print(f"{agent}: return {total:.1f}")
