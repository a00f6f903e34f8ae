"""How a step's cost changes with each inverter's powers. It reads the truth, and serves training alone.

The simulation gives the true voltages and loadings after the step, and the feeder's linear sensitivities say
how each inverter moves them. The reward's jump at a limit is rounded off, so that coming near it counts.
"""

import numpy as np
from scipy.special import expit

from feedergym.baselines.rises import voltage_rises
from feedergym.controllers.capability import INSIDE_CIRCLE
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Floats32
from feedergym.envs.grid.extraction.conductors import phase_table
from feedergym.envs.grid.network import GROUND, Ports
from feedergym.envs.instruments.loading import OVERLOAD_UNIT, Loading
from feedergym.envs.reward import VIOLATION_UNIT_PU
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import Simulation

_FAR = 12.0  # So many widths from a limit, its rounded cost has no slope to speak of.
_LEAST_ROOM = 0.1  # The rating's circle is infinitely steep at its ends.


def rounded_slope(excess: Floats, softness: float, unit: float) -> Floats:
    """The slope of ``1 + excess / unit`` beyond a limit, rounded off as a sigmoid and a softplus."""
    beyond = expit(excess / softness)
    return beyond * ((1 - beyond) / softness + 1 / unit)


class LimitGradient:
    """The slopes of what limits cost, for one world. Powers are shares of each agent's rating."""

    def __init__(self, world: World) -> None:
        inverters, self._nodes = world.inverters, np.flatnonzero(world.monitored)
        self._limits, self._weights = world.scenario.limits, world.scenario.reward
        self._rating_kva = inverters.rating_kva * (inverters.are("pv") + inverters.are("battery"))
        self._rises = np.hstack(voltage_rises(world, self._rating_kva))
        self._flows = _Flows(world) if world.equipment and world.equipment.enforced.any() else None

    def __call__(self, simulation: Simulation, softness_pu: float) -> Floats:
        """(batch, 2, agents) With respect to P and to Q, after the step just taken."""
        voltage_pu, limits = simulation.voltage_pu[:, self._nodes], self._limits
        slopes: Floats = np.zeros((len(voltage_pu), self._rises.shape[1]))
        for sign, excess in (1, voltage_pu - limits.v_max_pu), (-1, limits.v_min_pu - voltage_pu):
            worst = excess.max(axis=1, keepdims=True)
            if worst.max() > -_FAR * softness_pu:
                # Nodes near the worst may take its place, and so share its slope.
                gaps = (excess - worst) / softness_pu
                near = np.flatnonzero(gaps.max(axis=0) > -_FAR / 2)
                shares = np.exp(gaps[:, near].clip(-_FAR * 2))
                slope = rounded_slope(worst, softness_pu, VIOLATION_UNIT_PU)
                slope /= shares.sum(axis=1, keepdims=True)
                slopes += sign * self._weights.violation * slope * shares @ self._rises[near]
        slopes = slopes.reshape(len(slopes), 2, -1)
        if self._flows is not None:
            loading, weight = simulation.devices[Loading.kind], self._weights.loading or 0
            softness = softness_pu * OVERLOAD_UNIT / VIOLATION_UNIT_PU
            if loading.worst.max() > 1 - _FAR * softness:
                slope = weight * rounded_slope(loading.worst - 1, softness, OVERLOAD_UNIT)
                slopes += slope[:, None, None] * self._flows.rises(simulation) * self._rating_kva
        return slopes


def by_action(view: View, by_p: Floats, by_q: Floats) -> Floats:
    """(..., 2) From slopes with respect to the powers that these rows show, to those of the action."""
    p, q, limit, response = view.real_power, view.reactive_power, view.reactive_limit, view.response
    if response.reactive_first:  # At the rating, P yields to Q.
        by_q = by_q - by_p * (p**2 + q**2 > 1 - INSIDE_CIRCLE) * q / np.maximum(p, _LEAST_ROOM)
    else:
        on_circle = p**2 + limit**2 > 1 - INSIDE_CIRCLE
        by_p = by_p - by_q * on_circle * view.reactive_utilisation * p / np.maximum(limit, _LEAST_ROOM)
    return np.stack([by_q * limit * response.reactive, -by_p * view.available_power * response.real], axis=-1)


class _Flows:
    """The worst loading's rise, if each phase of a branch carries all that is made and used beyond it."""

    def __init__(self, world: World) -> None:
        assert world.equipment is not None
        self._branches, loads = np.flatnonzero(world.equipment.enforced), world.network.loads
        self._load_kva = loads.kw + 1j * loads.kvar
        self._agents = carried(world, world.inverters.ports)[self._branches]
        self._loads = carried(world, loads.ports)[self._branches]

    def rises(self, simulation: Simulation) -> Floats:
        """(batch, 2, agents) For each kW and each kvar."""
        loading, fleet = simulation.devices[Loading.kind], simulation.fleet
        branch = loading.branches[:, self._branches].argmax(axis=1)
        flow_kva = np.einsum("epa,ea->ep", self._agents[branch], fleet.p_kw + 1j * fleet.q_kvar)
        flow_kva -= np.einsum("epl,el->ep", self._loads[branch], simulation.load_scale * self._load_kva)
        phase = np.abs(flow_kva).argmax(axis=1)
        worst_kva = flow_kva[np.arange(len(phase)), phase]
        along = loading.worst * worst_kva / np.maximum(np.abs(worst_kva) ** 2, 1e-9)
        return np.column_stack([along.real, along.imag])[:, :, None] * self._agents[branch, phase][:, None]


def carried(world: World, ports: Ports) -> Floats32:
    """(rated branches, 3, devices) The share of each device's power that flows in each phase of a branch."""
    assert world.equipment is not None
    nodes = world.network.nodes
    # One more bus, which has no nodes, answers for a branch that closes a loop.
    fed = phase_table(nodes.bus, nodes.live, len(world.network.buses) + 1)[world.equipment.fed]
    shares, legs = np.zeros((len(nodes) + 1, len(ports)), np.float32), ports.positive
    while (wired := legs != GROUND).any():
        device = np.nonzero(wired)[0]
        np.add.at(shares, (legs[wired], device), 1 / ports.legs[device])
        legs = np.where(wired, nodes.parent[legs], GROUND)
    return shares[fed]  # The last row answers for a phase that the branch lacks.
