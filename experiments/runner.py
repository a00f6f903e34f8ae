"""One episode of one controller."""

import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feedergym.controllers.memory import following
from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import EngineName
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.episodes.find_controller import ControlFunction, find_controller
from feedergym.experiments.episodes.metrics import Metrics
from feedergym.experiments.episodes.trajectory import MAX_TRACED_AGENTS, Recorder, Trajectory


@dataclass(frozen=True)
class Episode:
    """What an episode leaves.

    Attributes:
        judged_pu: (nodes,) The last solved voltages, as they are held to the limits.
        to_ground_pu: (nodes,) The same to ground, as OpenDSS reports them.
        final_script: Rebuilds the last operating point in plain OpenDSS, if asked for.
        failure: Why the episode ended early, if it did.
    """

    metrics: Metrics
    trajectory: Trajectory
    judged_pu: Floats
    to_ground_pu: Floats
    final_script: str | None
    failure: str | None


def run_episode(
    world: World | VoltageControlEnv,
    controller: str | Callable[[VoltageControlEnv], ControlFunction],
    seed: int = 0,
    *,
    engine: EngineName = "opendss",
    final_script: bool = False,
    traced_agents: int = MAX_TRACED_AGENTS,
    on_step: Callable[[VoltageControlEnv], object] | None = None,
) -> Episode:
    """Run the episode that a seed names.

    The global generators of `random` and numpy are seeded too, so a controller that draws from them repeats.

    Args:
        world: Or an environment of it, which is left open: reusing one saves compiling the feeder.
        controller: A name as on the command line, or a function from the environment to a policy.
        traced_agents: The most agents whose set-points the trajectory keeps.
        on_step: Called with the environment after each step.
    """
    make_policy = find_controller(controller) if isinstance(controller, str) else controller
    env = VoltageControlEnv(world, engine=engine) if isinstance(world, World) else world
    policy = None
    try:
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        observation, info = env.reset(seed=seed)
        policy, simulation = following(make_policy(env), env), env.simulation
        recorder = Recorder(simulation, traced_agents)
        failed = truncated = False
        while not (failed or truncated):
            observation, _, failed, truncated, info = env.step(policy(observation))
            recorder.note()
            if on_step is not None:
                on_step(env)
        metrics, trajectory = recorder.finish()
        if isinstance(infeasible := getattr(policy, "infeasible_steps", None), int | np.integer):
            metrics["infeasible_steps"] = int(infeasible)
        return Episode(
            metrics,
            trajectory,
            simulation.voltage_pu[0].copy(),
            np.abs(simulation.engine.phasors(0)) / env.world.network.nodes.base_v,
            simulation.final_script() if final_script else None,
            f"{info['failure']} at step {simulation.steps[0]} (t = {info['time_s']:g} s)" if failed else None,
        )
    finally:
        if callable(close := getattr(policy, "close", None)):
            close()
        if env is not world:
            env.close()
