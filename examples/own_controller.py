"""A controller of your own: absorb reactive power when the feeder's voltage is high, then curtail.

Run this file, or compare it with the others:

    feedergym benchmark suburb --controllers coordinated,examples/own_controller.py:absorb_then_curtail
"""

import gymnasium as gym
import numpy as np

from feedergym.envs import COLUMN

TARGET = 0.95  # Voltage features put the limits at -1 and 1.


def absorb_then_curtail(observation: np.ndarray) -> np.ndarray:
    """From (agents, features) to (agents, 2). The observation reports the last action back."""
    high = observation[..., COLUMN["network_max"]] - TARGET
    low = -TARGET - observation[..., COLUMN["network_min"]]
    utilisation = observation[..., COLUMN["reactive_utilisation"]] - 0.1 * (high - np.maximum(low, 0))
    curtailment = observation[..., COLUMN["curtailment"]] + 0.05 * np.maximum(high, low)
    return np.stack([utilisation.clip(-1, 0), curtailment.clip(0, 1)], axis=-1)


def main() -> None:
    env = gym.make("feedergym/VoltageControl-v0", scenario="suburb")
    for name, controller in (
        ("no control", lambda rows: np.zeros((len(rows), 2))),
        ("ours", absorb_then_curtail),
    ):
        observation, _ = env.reset(seed=0)
        total, over = 0.0, False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(controller(observation))
            total, over = total + reward, terminated or truncated
        print(f"{name}: return {total:.1f}")
    env.close()


if __name__ == "__main__":
    main()
