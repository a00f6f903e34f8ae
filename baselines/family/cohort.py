"""Several feeders that take a step together, so that one pass of the law and the network serves them all."""

from collections.abc import Sequence

import numpy as np

from feedergym.baselines.family.gradient import LimitGradient, by_action
from feedergym.baselines.generalist.law import Proposal, Proposer
from feedergym.controllers.memory import Arrays, filled
from feedergym.controllers.registry import setting_of
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Floats32
from feedergym.envs.errors import PowerFlowError
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import Simulation

_FEEDERS = 4
_EPISODES = 8  # Of each feeder at once: one block of the batched engine.
_LOSSES = 0.004  # A cost of reactive power, which stands in for the losses that it causes.
_CIRCULATING = 0.012  # Version 0 has no price for it, and neighbours would pass it between them.
_SMOOTH_Q = 0.02  # The width over which that cost's kink at zero is rounded.
_OVERSHOOT = 5.0  # The stiffness of the ends of an action's range. The slopes carry on past them.


class Cohort:
    """Episodes on feeders with the same `Setting`. Its arrays have a row for each agent of each episode."""

    def __init__(self, worlds: Sequence[World], proposer: Proposer) -> None:
        self._proposer, self._setting = proposer, setting_of(worlds[0].scenario)
        self._limits = [LimitGradient(world) for world in worlds]
        self._simulations = [Simulation(world, _EPISODES, "batched") for world in worlds]
        ends = np.cumsum([_EPISODES * len(world.inverters) for world in worlds]).tolist()
        self._parts = list(map(slice, [0, *ends[:-1]], ends))
        prices = np.hstack([np.tile(_prices(world), _EPISODES) for world in worlds])
        self._share, self._curtailment, self._reactive, self._effort = prices
        self.steps_left, self._most_steps = 0, min(world.scenario.steps for world in worlds)
        self._memory: Arrays = {}

    def reset(self, rng: np.random.Generator, steps: int) -> None:
        """Start new episodes of at most so many steps."""
        for simulation in self._simulations:
            try:
                simulation.reset(rng.integers(2**62, size=_EPISODES).tolist(), np.ones(_EPISODES, dtype=bool))
            except PowerFlowError:  # This feeder rests until the next episodes.
                simulation.failed[:] = True
        rows = self._look()
        self._memory = filled(self._proposer.initial_memory(self._view), rows)
        self.steps_left = min(steps, self._most_steps)

    def propose(self) -> Proposal:
        return self._proposer(self._view, self._memory)

    def step(self, actions: Floats, softness_pu: float) -> Floats:
        """Take these (rows, 2) actions, and return the slopes of the episodes' mean cost for that step.

        Nothing is learnt from an episode once its power flow has failed.
        """
        before, by_power, solved = self._setpoints(), np.empty_like(actions), np.empty((len(actions), 1))
        for simulation, limits, part in zip(self._simulations, self._limits, self._parts, strict=True):
            simulation.step(actions[part].reshape(_EPISODES, -1, 2), ~simulation.failed)
            by_power[part] = limits(simulation, softness_pu).swapaxes(1, 2).reshape(-1, 2)
            solved[part].reshape(_EPISODES, -1)[:] = ~simulation.failed[:, None]
        self._look()
        self.steps_left -= 1
        by_p = by_power[:, 0] - self._curtailment
        by_q = by_power[:, 1] + self._reactive * np.tanh(self._view.reactive_power / _SMOOTH_Q)
        slopes = by_action(self._view, by_p, by_q) + 2 * self._effort[:, None] * (self._setpoints() - before)
        slopes += _OVERSHOOT * self._share[:, None] * (actions - actions.clip([-1, 0], 1))
        return slopes * solved / (_EPISODES * len(self._simulations))

    def close(self) -> None:
        for simulation in self._simulations:
            simulation.close()

    def _look(self) -> Floats32:
        rows = np.concatenate([episode for one in self._simulations for episode in one.observer.rows])
        self._view = View(rows, self._setting)
        return rows

    def _setpoints(self) -> Floats:
        return np.column_stack([self._view.reactive_utilisation, self._view.curtailment])


def cohorts_of(worlds: Sequence[World], proposer: Proposer, rng: np.random.Generator) -> list[Cohort]:
    """These worlds in small groups, at random but for their steps, limits and inverters' responses."""
    alike: dict[object, list[World]] = {}
    for index in rng.permutation(len(worlds)):
        setting = setting_of(worlds[index].scenario)
        key = setting.step_s, setting.v_min_pu, setting.v_max_pu, setting.response
        alike.setdefault(key, []).append(worlds[index])
    return [
        Cohort(group[first : first + _FEEDERS], proposer)
        for group in alike.values()
        for first in range(0, len(group), _FEEDERS)
    ]


def _prices(world: World) -> Floats:
    """(4, agents) Each one's share of the power, and the costs of its curtailment, kvar and moves.

    The reward gives every agent's moves the same weight. Here they go by size, as all other slopes do: the
    network cannot tell a rooftop among ten from one among a thousand.
    """
    inverters, weights = world.inverters, world.scenario.reward
    share = inverters.rating_kva * (inverters.are("pv") + inverters.are("battery")) / inverters.peak_kw.sum()
    reactive = _LOSSES + (_CIRCULATING if weights.reactive is None else weights.reactive)
    return share * np.array([[1], [weights.curtailment], [reactive], [weights.effort / share.sum()]])
