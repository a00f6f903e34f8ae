"""Episodes of one controller: one at a time, or as a batch."""

import random
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from feedergym.controllers.memory import following
from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import FAILURE, EngineName, Simulation
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.spaces import checked_actions
from feedergym.envs.vector import VoltageControlVectorEnv
from feedergym.experiments.episodes.find_controller import ControlFunction, Entrant, find_controller
from feedergym.experiments.episodes.metrics import Metrics
from feedergym.experiments.episodes.trajectory import MAX_TRACED_AGENTS, Recorder, Trajectory


@dataclass(frozen=True)
class Episode:
    """What an episode leaves.

    Attributes:
        judged_pu: (nodes,) The last solved voltages, as they are held to the limits.
        to_ground_pu: (nodes,) The same to ground, as OpenDSS reports them.
        final_script: Rebuilds the last operating point in plain OpenDSS, if asked for.
        engine: The one that ran it, which is OpenDSS where the batched engine cannot.
        failure: Why the episode ended early, if it did.
    """

    metrics: Metrics
    trajectory: Trajectory
    judged_pu: Floats
    to_ground_pu: Floats
    final_script: str | None
    failure: str | None
    engine: EngineName = "opendss"


def run_episode(
    world: World | VoltageControlEnv,
    controller: str | Callable[[VoltageControlEnv], ControlFunction],
    seed: int = 0,
    *,
    engine: EngineName = "opendss",
    final_script: bool = False,
    traced_agents: int = MAX_TRACED_AGENTS,
    on_step: Callable[[VoltageControlEnv], object] | None = None,
    on_reset: Callable[[VoltageControlEnv], object] | None = None,
) -> Episode:
    """Run the episode that a seed names.

    The global generators of `random` and numpy are seeded too, so a controller that draws from them repeats.

    Args:
        world: Or an environment of it, which is left open: reusing one saves compiling the feeder.
        controller: A name as on the command line, or a function from the environment to a policy.
        traced_agents: The most agents whose set-points the trajectory keeps.
        on_step, on_reset: Called with the environment after each step, and after the reset.
    """
    make_policy = find_controller(controller) if isinstance(controller, str) else controller
    env = VoltageControlEnv(world, engine=engine) if isinstance(world, World) else world
    policy = None
    try:
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        observation, _ = env.reset(seed=seed)
        if on_reset is not None:
            on_reset(env)
        policy, simulation = following(make_policy(env), env), env.simulation
        recorder = Recorder(simulation, traced_agents)
        failed = truncated = False
        while not (failed or truncated):
            observation, _, failed, truncated, _ = env.step(policy(observation))
            recorder.note()
            if on_step is not None:
                on_step(env)
        episode = _finished(simulation, 0, recorder, final_script)
        if isinstance(infeasible := getattr(policy, "infeasible_steps", None), int | np.integer):
            episode.metrics["infeasible_steps"] = int(infeasible)
        return episode
    finally:
        if callable(close := getattr(policy, "close", None)):
            close()
        if env is not world:
            env.close()


def run_batch(
    world: World,
    entrant: Entrant,
    seeds: Sequence[int],
    final_script: bool = False,
    traced_agents: int = MAX_TRACED_AGENTS,
) -> list[Episode]:
    """What `run_episode` gives for each seed on the batched engine, bit for bit, from one batch.

    Args:
        entrant: One that `takes_batches`.
    """
    with closing(VoltageControlVectorEnv(len(seeds), world)) as env:
        env.reset(seed=list(seeds))
        simulation, running = env.simulations[0], np.ones(len(seeds), dtype=bool)
        policy = entrant.for_batch(env)
        recorders = [Recorder(simulation, traced_agents, e) for e in range(len(seeds))]
        for _ in range(world.scenario.steps):
            actions = policy(simulation.observer.rows.copy())
            simulation.step(checked_actions(actions, env.action_space.shape, env.agent_names), running)
            for e in np.flatnonzero(running):
                recorders[e].note()
            running = running & ~simulation.failed
        return [_finished(simulation, e, recorder, final_script) for e, recorder in enumerate(recorders)]


def _finished(simulation: Simulation, e: int, recorder: Recorder, final_script: bool) -> Episode:
    world, step = simulation.world, simulation.steps[e]
    return Episode(
        *recorder.finish(),
        simulation.voltage_pu[e].copy(),
        np.abs(simulation.engine.phasors(e)) / world.network.nodes.base_v,
        simulation.final_script(e) if final_script else None,
        f"{FAILURE} at step {step} (t = {step * world.scenario.step_s:g} s)"
        if simulation.failed[e]
        else None,
        simulation.engine_name,
    )
