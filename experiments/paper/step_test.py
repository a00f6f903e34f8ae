"""An episode followed cluster by cluster, as the paper's step tests are drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from feedergym.controllers import make_controller
from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.scenarios.world import World
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.stopwatch import thread_seconds
from feedergym.experiments.episodes.trajectory import Trajectory
from feedergym.experiments.paper.findings import Columns
from feedergym.experiments.reporting import plots
from feedergym.experiments.runner import run_episode

STEADY_SHARE = 0.1
"""The last part of an episode, throughout which a result must stand."""


@dataclass(frozen=True)
class StepTest:
    """One controller's episode.

    Attributes:
        voltage_pu: (nodes,) At the last solved step.
        setpoints: (agents, 2) Reactive utilisation and curtailment then.
        by_cluster: (steps, clusters, 2) Their means in each cluster; 0 where there is no inverter.
        step_cpu_s, controller_cpu_s: Mean processor time of a step with sun, and of choosing its actions.
    """

    world: World
    controller: str
    trajectory: Trajectory
    voltage_pu: Floats
    setpoints: Floats
    by_cluster: Floats
    failure: str | None
    step_cpu_s: float
    controller_cpu_s: float

    @property
    def extremes_pu(self) -> tuple[float, float]:
        """The lowest and highest monitored voltage in the episode's last part."""
        last = slice(-max(round(STEADY_SHARE * self.world.scenario.steps), 1), None)
        return self.trajectory["v_min_pu"][last].min(), self.trajectory["v_max_pu"][last].max()

    @property
    def within_limits(self) -> bool:
        limits, (low, high) = self.world.scenario.limits, self.extremes_pu
        return self.failure is None and limits.v_min_pu <= low and high <= limits.v_max_pu

    @property
    def curtailment(self) -> float:
        """The share of the available power that is curtailed at the end."""
        return self.trajectory["curtailed_kw"][-1] / self.trajectory["available_kw"][-1]

    @property
    def violating_nodes(self) -> Mask:
        limits, voltage = self.world.scenario.limits, self.voltage_pu
        return self.world.monitored & ((voltage < limits.v_min_pu) | (voltage > limits.v_max_pu))

    @property
    def violating_clusters(self) -> Ints:
        return np.unique(self.world.plan.clusters.owner[self.world.network.nodes.bus[self.violating_nodes]])

    @property
    def outcome(self) -> str:
        """The final voltages in words."""
        return self.failure or "{:.3f} to {:.3f} pu".format(*self.extremes_pu)

    @property
    def settling(self) -> str:
        """How long the voltages were outside the limits, and how far."""
        course = self.trajectory
        late = course["time_s"][course["violation_pu"] > 0]
        if not self.within_limits:
            return "not settled"
        if not len(late):
            return "never outside the limits"
        return (
            f"within limits {late[-1] - self.world.scenario.sun.start_s:.1f} s after the step, "
            f"by way of {course['v_max_pu'].max():.3f} and {course['v_min_pu'].min():.3f} pu"
        )

    def course(self) -> Columns:
        """The totals over time, as a table."""
        keys = "time_s", "v_min_pu", "v_max_pu", "available_kw", "curtailed_kw", "reactive_kvar"
        return {"controller": self.controller} | {key: self.trajectory[key] for key in keys}

    def draw_voltages(self, axes: Axes) -> None:
        """The highest and lowest voltage over time."""
        plots.draw_voltages(axes, self.world.scenario, self.trajectory)
        if self.failure:
            axes.axvline(self.trajectory["time_s"][-1], color="black", ls=":", label="no power flow")


def step_test(env: VoltageControlEnv, controller: str) -> StepTest:
    """Run an episode of a built-in controller, and leave the environment open at its end."""
    world, fleet = env.world, env.simulation.fleet
    cluster, clusters = agent_clusters(world), len(world.plan.clusters)
    size = np.maximum(np.bincount(cluster, minlength=clusters), 1)
    law = make_controller(controller, env)
    means, stamps = [], []

    def policy(observation: Any) -> Any:
        stamps.append(thread_seconds())
        action = law(observation)
        stamps.append(thread_seconds())
        return action

    def note(_: VoltageControlEnv) -> None:
        stamps.append(thread_seconds())
        means.append([np.bincount(cluster, values, clusters) / size for values in fleet.setpoints[0].T])

    episode = run_episode(env, lambda _: policy, on_step=note)
    sunny = np.flatnonzero(episode.trajectory["available_kw"] > 0)
    controller_s, step_s = np.diff(np.reshape(stamps, (-1, 3)))[sunny].mean(axis=0)
    return StepTest(
        world,
        controller,
        episode.trajectory,
        episode.judged_pu,
        fleet.setpoints[0].copy(),
        np.transpose(means, (0, 2, 1))[: len(episode.trajectory["step"])],
        episode.failure,
        step_s,
        controller_s,
    )


def agent_clusters(world: World) -> Ints:
    """(agents,) Each inverter's cluster."""
    return world.plan.stations.cluster[: len(world.inverters)]


def spread_within(values: Floats, group: Ints) -> float:
    """The largest difference between two values of one group."""
    return max(float(np.ptp(values[group == label])) for label in np.unique(group))
