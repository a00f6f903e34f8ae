"""The yardstick and the environments, as workloads."""

import itertools
from contextlib import ExitStack, closing
from typing import Any

import gymnasium as gym
import numpy as np

from feedergym.controllers import make_controller
from feedergym.envs.grid.opendss import context
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import World, build_world
from feedergym.experiments.speed.timing import Workload

_ID = "feedergym/VoltageControl-v0"
_ACTIONS = 50


def yardstick(world: World, solves: int, stack: ExitStack) -> Workload:
    """Plain OpenDSS on the settled circuit: move ``LoadMult`` by 2%, solve to 1e-6, read all voltages.

    The read is the quickest that OpenDSS offers: phasors, straight into an array.
    """
    dss = context.acquire()
    stack.callback(context.release, dss)
    context.run(dss, world.circuit.script.extended("Set ControlMode=Off", "Set Tolerance=1e-6"))
    solution, circuit, scale = dss.Solution, dss.to_dss_python().ActiveCircuit, world.circuit.load_scale

    def work() -> None:
        with context.our_switches:  # Or else each solve would pay for setting them.
            for solve in range(solves):
                solution.LoadMult(scale * (1.01 if solve % 2 else 0.99))
                solution.Solve()
                _ = circuit.YNodeVarray

    work()
    if not solution.Converged():
        raise RuntimeError(f"The yardstick does not converge on {world.scenario.name}.")
    return Workload(work, solves)


def single(world: World, stack: ExitStack, **arguments: Any) -> Workload:
    """A whole episode of ``gym.make``'s environment, its reset included."""
    env = stack.enter_context(gym.make(_ID, scenario=world, **arguments))
    actions = _changing_actions(env)

    def work() -> None:
        env.reset()
        for step in range(world.scenario.steps):
            env.step(actions[step % _ACTIONS])

    env.reset(seed=0)
    env.step(actions[0])
    return Workload(work, world.scenario.steps)


def vector(world: World, count: int, stack: ExitStack, **arguments: Any) -> Workload:
    """A whole episode in each of ``gym.make_vec``'s environments, and the step that resets them."""
    envs = stack.enter_context(closing(gym.make_vec(_ID, count, scenario=world, **arguments)))
    actions, steps = _changing_actions(envs), world.scenario.steps

    def work() -> None:
        for step in range(steps + 1):
            envs.step(actions[step % _ACTIONS])

    envs.reset(seed=0)
    envs.step(actions[0])
    return Workload(work, count * steps)


def torchrl_rollout(world: World, count: int, stack: ExitStack) -> Workload:
    """The episodes and actions of `vector`, as one ``rollout`` of `TorchRLEnv` that keeps every step."""
    import torch

    from feedergym.baselines.torchrl_env import TorchRLEnv

    stack.callback(torch.set_num_threads, torch.get_num_threads())
    torch.set_num_threads(1)
    env = stack.enter_context(closing(TorchRLEnv(world, count, seed=0)))
    actions, steps = itertools.cycle(torch.from_numpy(_changing_actions(env.envs))), world.scenario.steps

    def policy(tensordict: Any) -> Any:
        return tensordict.set(("pv", "action"), next(actions))

    env.rollout(1, policy)
    return Workload(lambda: env.rollout(steps, policy), count * steps)


def daylight(scenario: str, count: int, steps: int, stack: ExitStack, version: int = 0) -> Workload:
    """So many steps of a whole-day scenario from times between 8:00 and 15:00, replaying ``volt-var``.

    The same seeds give the same episodes, so taps and capacitors move as they did under that controller. The
    reset is not timed, since a whole day has only one.
    """
    world = build_world(
        load_scenario(scenario, steps=steps, sun={"hours": (8, 15)}, environment_version=version)
    )
    envs = stack.enter_context(
        closing(gym.make_vec(f"feedergym/VoltageControl-v{version}", count, scenario=world))
    )
    if getattr(envs.unwrapped, "engine_name", None) != "batched":
        raise RuntimeError(f"{scenario} does not run on the batched engine.")
    controller, actions = make_controller("volt-var", envs), []
    observation, _ = envs.reset(seed=0)
    for _ in range(steps):
        actions.append(controller(observation))
        observation = envs.step(actions[-1])[0]

    def work() -> None:
        for action in actions:
            envs.step(action)

    return Workload(work, count * steps, lambda: envs.reset(seed=0))


def _changing_actions(env: Any) -> Any:
    """New set-points in every step: utilisation from -0.4 to -0.1, curtailment from 0.1 to 0.4."""
    draws = np.random.default_rng(0).uniform(0.1, 0.4, (_ACTIONS, *env.action_space.shape))
    return (draws * [-1, 1]).astype(np.float32)
