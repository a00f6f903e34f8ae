"""A central controller of your own: a control room sends all inverters one utilisation and one curtailment.

Its readings and its commands travel over the scenario's links. Run this file, or compare it with the others:

    feedergym benchmark suburb suburb+partition --controllers feedback,examples/central_controller.py:Dispatch
"""

import gymnasium as gym
import numpy as np

from feedergym.controllers import open_control_room
from feedergym.envs import COLUMN
from feedergym.envs.control_room import ControlRoom

MARGIN_PU = 0.004


class Dispatch:
    """For one episode of one environment."""

    def use_control_room(self, room: ControlRoom) -> None:
        """The command line calls this on each new instance."""
        self.room, self.utilisation, self.curtailment = room, 0.0, 0.0

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        # In the room: only the model and the readings that have arrived.
        model, readings = self.room.model, self.room.read()
        high = np.nanmax(readings.high_pu) - model.v_max_pu + MARGIN_PU
        low = model.v_min_pu + MARGIN_PU - np.nanmin(readings.low_pu)
        rise_pu = model.dv_dq.sum(axis=1).max()
        gain = 1 / (rise_pu * (2 * model.delay[np.isfinite(model.delay)].max() + 1))
        self.utilisation = np.clip(self.utilisation - gain * (high - low) / 2, -1, 0)
        self.curtailment = np.clip(self.curtailment + gain * max(high, low), 0, 1)
        commands = np.tile([self.utilisation, self.curtailment], (len(observation), 1))
        held, age = self.room.send(commands)

        # At each inverter: only its own row and the command that it holds. Without one, it follows a droop.
        droop = np.clip(-0.4 * observation[:, COLUMN["voltage"]], -1, 1)
        alone = np.column_stack([droop, np.zeros(len(droop))])
        return np.where((age <= 2 * model.timeout)[:, None], held, alone)


def main() -> None:
    for scenario in "suburb", "suburb+partition":
        env = gym.make("feedergym/VoltageControl-v0", scenario=scenario, engine="batched")
        controller = Dispatch()
        controller.use_control_room(open_control_room(env))
        observation, _ = env.reset(seed=0)
        total, over = 0.0, False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(controller(observation))
            total, over = total + reward, terminated or truncated
        print(f"{scenario}: return {total:.1f}")
        env.close()


if __name__ == "__main__":
    main()
