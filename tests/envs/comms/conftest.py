import numpy as np
import pytest

from feedergym.envs import COLUMN
from feedergym.envs.comms.layer import Layer
from feedergym.envs.inverters import new_fleet
from feedergym.envs.observation.observer import Observer


class Bench:
    """A communication layer and its observer, given made-up voltages in place of a power flow's."""

    def __init__(self, world, start_pu=None, key=1):
        self.world, self.plan = world, world.plan
        self.voltage_pu = np.ones(len(world.network.nodes)) if start_pu is None else start_pu.copy()
        self.layer = Layer(world.plan, 1, len(self.voltage_pu))
        self.fleet, self.steps, self.all = (
            new_fleet(1, len(world.inverters)),
            np.zeros(1, int),
            np.ones(1, bool),
        )
        self.observer = Observer(world, self.layer, self.fleet)
        self.layer.reset(np.array([key]), self.voltage_pu[None], self.all)
        self.observer.observe(self.steps, self.all)

    def run(self, steps=1):
        """(steps, agents, features) The observations while `voltage_pu` stands."""
        rows = []
        for _ in range(steps):
            self.steps += 1
            self.layer.step(self.fleet.setpoints, self.voltage_pu[None], self.steps, self.all)
            self.observer.observe(self.steps, self.all)
            rows.append(self.observer.rows[0].copy())
        return np.array(rows)

    def pu(self, feature, steps=1):
        """(steps, agents) A voltage feature, in pu to six places."""
        return (1 + 0.05 * self.run(steps)[..., COLUMN[feature]].astype(float)).round(6)

    def delays_s(self, used=slice(None)):
        """(stations, stations) The least delay over these links, by Floyd and Warshall."""
        stations, links, settings = self.plan.stations, self.plan.links, self.world.scenario.communication
        leader = np.char.startswith(stations.names, "leader")
        delay = np.where(np.eye(len(stations)), 0, np.inf)
        for a, b in zip(links.sender[used], links.receiver[used], strict=True):
            delay[a, b] = settings.cluster_delay_s if leader[a] and leader[b] else settings.node_delay_s
        for via in range(len(stations)):
            delay = np.minimum(delay, delay[:, [via]] + delay[[via]])
        return delay

    def delay_steps(self, used=slice(None)):
        return np.ceil(self.delays_s(used) / self.world.scenario.step_s - 1e-9)


@pytest.fixture(scope="session")
def bench():
    return Bench
