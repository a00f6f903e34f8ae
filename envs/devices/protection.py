"""Tripping on lasting over- and undervoltage, and the return to service, as IEEE 1547-2018 has them."""

from typing import ClassVar, NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.features import Feature
from feedergym.envs.grid.engine import Solution
from feedergym.envs.inverters import Fleet
from feedergym.envs.observation.observer import FeatureWriter, Sources
from feedergym.envs.reward import Measure, Truth


class _Relays(NamedTuple):
    """The settings, with times in steps.

    Attributes:
        terminals: (inverters, 3) Nodes, padded with -1. The first `solar` are those of PV systems.
        over, threshold_pu, clearing: (stages,) Each one's direction, voltage and time.
        ramp: The share of the rated power that comes back in a step.
    """

    terminals: Ints
    solar: int
    over: Mask
    threshold_pu: Floats
    clearing: Floats
    return_low_pu: float
    return_high_pu: float
    delay: float
    ramp: float


class _Timers(NamedTuple):
    """`Protection`'s attributes, and how many steps each stage's voltage, or a healthy one, has lasted."""

    service: Floats
    trip_progress: Floats
    return_wait: Floats
    trips: Floats
    abnormal: Floats
    healthy: Floats


class Protection(Device):
    """The voltage relays of the PV systems and batteries, which see the true voltages at their terminals.

    A step's voltage counts as lasting for that step, and a trip takes effect in the next.
    The power flow of a reset takes no time.

    Attributes:
        service: (batch, agents) For the next step: 0 if tripped, then the share of its rated real power that
            the ramp allows, and 1 for no limit.
        trip_progress: (batch, agents) The share of a clearing time that has passed.
        return_wait: (batch, agents) The share of the delay that a tripped inverter still has to wait.
        trips: (batch,) How many tripped at the end of the last step.
    """

    kind: ClassVar[str] = "protection"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        world, (batch, agents) = parts.world, parts.fleet.p_kw.shape
        settings, step_s = world.scenario.inverters, world.scenario.step_s
        assert settings is not None
        self._inverters = slice(world.inverters.of_kind("battery").stop)
        stages = np.array([*settings.overvoltage, *settings.undervoltage] * settings.trips).reshape(-1, 2)
        relays = _Relays(
            np.ascontiguousarray(world.plan.stations.nodes[self._inverters]),
            world.inverters.of_kind("pv").stop,
            np.arange(len(stages)) < len(settings.overvoltage),
            stages[:, 0].copy(),
            np.array([_in_steps(time_s, step_s) for time_s in stages[:, 1]]),
            *settings.return_pu,
            _in_steps(settings.return_delay_s, step_s),
            step_s / max(settings.return_ramp_s, step_s),
        )
        self.service, self.trip_progress, self.return_wait, healthy = np.zeros((4, batch, agents))
        self.trips, abnormal = np.zeros(batch), np.zeros((batch, agents, len(stages)))
        self._timers = _Timers(
            self.service, self.trip_progress, self.return_wait, self.trips, abnormal, healthy
        )
        self._watch = Bound(_watch, relays, self._timers, parts.fleet, parts.steps)

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        for values in self._timers:
            values[episodes] = 0
        self.service[episodes, self._inverters] = 1

    def follow(self, solution: Solution, episodes: Mask) -> None:
        self._watch(solution.voltage_pu, episodes)

    def state(self) -> Floats:
        shares = self.service, self.trip_progress, self.return_wait
        return np.hstack([share[:, self._inverters] for share in shares])


def _in_steps(time_s: float, step_s: float) -> float:
    return max(float(np.ceil(time_s / step_s - 1e-9)), 1.0)


@kernel
def _watch(
    relays: _Relays, timers: _Timers, fleet: Fleet, steps: Ints, voltage_pu: Floats, episodes: Mask
) -> None:
    for e in range(len(episodes)):
        if not episodes[e] or steps[e] == 0:
            continue
        timers.trips[e] = 0
        for a in range(len(relays.terminals)):
            low, high = np.inf, -np.inf
            for channel in range(relays.terminals.shape[1]):
                node = relays.terminals[a, channel]
                if node >= 0:
                    low, high = min(low, voltage_pu[e, node]), max(high, voltage_pu[e, node])
            healthy = relays.return_low_pu <= low and high <= relays.return_high_pu
            if timers.service[e, a] == 0:
                timers.healthy[e, a] = timers.healthy[e, a] + 1 if healthy else 0.0
                timers.return_wait[e, a] = 1 - timers.healthy[e, a] / relays.delay
                if timers.healthy[e, a] >= relays.delay:
                    timers.service[e, a] = relays.ramp
                continue
            if timers.service[e, a] < 1:
                risen = timers.service[e, a] + relays.ramp
                timers.service[e, a] = risen if risen < 1 - 1e-9 else 1.0
            if healthy and timers.trip_progress[e, a] == 0:
                continue
            awake = a >= relays.solar or fleet.available_kw[e, a] > 0 or fleet.reactive_limit_kvar[e, a] > 0
            progress = 0.0
            for stage in range(len(relays.over)):
                threshold = relays.threshold_pu[stage]
                beyond = awake and (high > threshold if relays.over[stage] else low < threshold)
                timers.abnormal[e, a, stage] = timers.abnormal[e, a, stage] + 1 if beyond else 0.0
                progress = max(progress, timers.abnormal[e, a, stage] / relays.clearing[stage])
            if progress >= 1:
                timers.trips[e] += 1
                timers.service[e, a] = timers.healthy[e, a] = progress = 0.0
                timers.return_wait[e, a], timers.abnormal[e, a, :] = 1.0, 0.0
            timers.trip_progress[e, a] = progress


def service(sources: Sources) -> Floats:
    return sources.devices[Protection.kind].service


def trip_progress(sources: Sources) -> Floats:
    return sources.devices[Protection.kind].trip_progress


def return_wait(sources: Sources) -> Floats:
    return sources.devices[Protection.kind].return_wait


def trips(truth: Truth) -> Floats:
    return truth.devices[Protection.kind].trips


FEATURES: dict[Feature, FeatureWriter] = {
    Feature(
        "in_service", "share", 0, 1, "0 while an inverter is tripped, and rising to 1 as it returns"
    ): service,
    Feature("trip_progress", "share", 0, 1, "how much of the time to a trip has passed"): trip_progress,
    Feature("return_wait", "share", 0, 1, "how much of the delay after a trip remains"): return_wait,
}
INFO: dict[str, Measure] = {"trips": trips}
