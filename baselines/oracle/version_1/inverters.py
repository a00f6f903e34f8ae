"""What the PV systems and batteries can deliver, and the actions that make them deliver it."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Mask
from feedergym.envs.devices.battery import Battery
from feedergym.envs.devices.protection import Protection
from feedergym.envs.devices.standard_pv import StandardPV
from feedergym.envs.inverters import Fleet
from feedergym.envs.simulation import Simulation

_TINY = 1e-9


class Reach(NamedTuple):
    """The powers within reach, over each one's rating, whose circle holds too. Each array is (inverters,).

    Attributes:
        inject, absorb: The reactive capability. Response times may keep `q_low` and `q_high` short of it.
        knee: Below this real power, that capability shrinks in proportion.
    """

    p_low: Floats
    p_high: Floats
    q_low: Floats
    q_high: Floats
    inject: Floats
    absorb: Floats
    knee: Floats


class Inverters:
    """Reads a single simulation's PV systems and batteries, and changes nothing there.

    Attributes:
        count: How many there are. They are the first agents.
        rating_kva: (inverters,)
    """

    def __init__(self, simulation: Simulation) -> None:
        world, settings = simulation.world, simulation.world.scenario.inverters
        assert settings is not None
        self._fleet, self._peak_kw = simulation.fleet, world.inverters.peak_kw
        self._pv: StandardPV = simulation.devices[StandardPV.kind]
        self._battery: Battery = simulation.devices[Battery.kind]
        self._service = simulation.devices[Protection.kind].service[0]
        self._solar, self._stores, self.count = (
            self._pv.agents,
            self._battery.agents,
            self._battery.agents.stop,
        )
        self.rating_kva = world.inverters.rating_kva[: self.count]
        knee_pu = max(settings.no_vars_below_pu, settings.full_vars_from_pu)
        self._knee_kw = knee_pu * self._pv.rated_kw * self._pv.response.reactive_first
        if self._pv.limits is not None:
            stated = self._pv.limits.reactive_kvar(self._pv.running[0])
            self._knee_kw = np.max([self._knee_kw, stated.no_vars_below, stated.full_vars_from], axis=0)

    def steady(self, sun_pu: Floats) -> Reach:
        """Under this (agents,) sun, with all in service and time enough to respond."""
        array_kw, limits = sun_pu * self._peak_kw, self._pv.limits
        if limits is not None:
            array_kw = limits.available_kw(array_kw, limits.running(array_kw))
        p_low, p_high = np.zeros(self.count), np.minimum(array_kw[: self.count] / self.rating_kva, 1)
        p_high[self._stores] = self._battery.power_kw / self.rating_kva[self._stores]
        p_low[self._stores] = -p_high[self._stores]
        inject, absorb, knee = self._capability(p_high, sun_pu)
        return Reach(p_low, p_high, -absorb, inject, inject, absorb, knee)

    def coming(self, sun_pu: Floats, stuck: Mask) -> Reach:
        """In the coming step, under this sun. The (agents,) `stuck` ones keep their set-points."""
        actions = np.zeros((2, len(stuck), 2))
        actions[0, :, 1], actions[1, self._stores, 1] = 1, -1
        actions[:, stuck] = self._fleet.setpoints[0, stuck]
        lowest, highest = (self.delivered(action, sun_pu) for action in actions)
        inject, absorb, knee = self._capability(highest.real, sun_pu)
        free = ~stuck[: self.count] & ~self.tripped
        share = self._pv.response.reactive
        kept = (1 - share) * self._fleet.q_kvar[0, : self.count] / self.rating_kva
        q_low, q_high = (
            np.where(free, (kept + share * most).clip(-absorb, inject), highest.imag)
            for most in (-absorb, inject)
        )
        return Reach(lowest.real, highest.real, q_low, q_high, inject, absorb, knee * free)

    @property
    def tripped(self) -> Mask:
        """(inverters,) Those that are out of service in the coming step."""
        return np.equal(self._service[: self.count], 0)

    def present(self) -> Complexes:
        """(inverters,) P + jQ over rating in the last step."""
        return self._power_pu(self._fleet)

    def delivered(self, action: Floats, sun_pu: Floats) -> Complexes:
        """(inverters,) P + jQ over rating in the coming step, by the devices' own code."""
        power_pu = self._power_pu(self._pv.preview(action[None], sun_pu[None]))
        if self.count > self._solar.stop:
            power_pu[self._stores] = self._power_pu(self._battery.preview(action[None]))[self._stores]
        return power_pu

    def available_kw(self, sun_pu: Floats) -> Floats:
        """(PV systems,) In the coming step."""
        array_kw, limits = sun_pu * self._peak_kw, self._pv.limits
        if limits is not None:
            array_kw = limits.available_kw(array_kw, self._running(sun_pu))
        return np.minimum(array_kw[self._solar], self.rating_kva[self._solar])

    def action(self, power_pu: Complexes, sun_pu: Floats, reach: Reach) -> Floats:
        """(inverters, 2) What brings about these powers in the coming step, response times allowed for."""
        pv, fleet, solar, stores = self._pv, self._fleet, self._solar, self._stores
        p_kw, q_kvar, response = power_pu.real * self.rating_kva, power_pu.imag * self.rating_kva, pv.response
        action = np.zeros((self.count, 2))
        curtailed = 1 - p_kw[solar] / np.maximum(self.available_kw(sun_pu), _TINY)
        wanted = _ahead(pv.curtailment[0, solar], curtailed, response.real)
        action[solar, 1] = np.where((power_pu.real < reach.p_high - _TINY)[solar], wanted.clip(0, 1), 0)
        action[stores, 1] = (
            -_ahead(fleet.p_kw[0, stores], p_kw[stores], response.real) / self._battery.power_kw
        )
        action[stores, 1] *= abs(power_pu.real[stores]) > _TINY
        wanted_kvar = _ahead(fleet.q_kvar[0, : self.count], q_kvar, response.reactive)
        most_kvar = self._most_kvar(p_kw, wanted_kvar, sun_pu)
        used = (most_kvar > _TINY) & (abs(power_pu.imag) > _TINY)
        action[used, 0] = wanted_kvar[used] / most_kvar[used]
        return action.clip(-1, 1)

    def _power_pu(self, fleet: Fleet) -> Complexes:
        return np.divide((fleet.p_kw + 1j * fleet.q_kvar)[0, : self.count], self.rating_kva)

    def _capability(self, p_high: Floats, sun_pu: Floats) -> tuple[Floats, Floats, Floats]:
        """`Reach.inject`, `Reach.absorb` and `Reach.knee`."""
        knee_kw = np.minimum(self._knee_kw[: self.count], p_high.clip(0) * self.rating_kva)
        inject, absorb = (self._most_kvar(knee_kw, np.full(self.count, sign), sun_pu) for sign in (1.0, -1.0))
        return inject / self.rating_kva, absorb / self.rating_kva, knee_kw / self.rating_kva

    def _most_kvar(self, p_kw: Floats, direction: Floats, sun_pu: Floats) -> Floats:
        """What a utilisation of this sign is a share of, at this real power."""
        response, rating_kva = self._pv.response, self.rating_kva[self._stores]
        padded = np.zeros((2, len(sun_pu)))
        padded[:, : self.count] = p_kw, direction
        most_kvar = self._pv.capability_kvar(padded[0], padded[1], self._running(sun_pu))[: self.count]
        taken_kw = 0 if response.reactive_first else np.minimum(abs(p_kw[self._stores]), rating_kva)
        most_kvar[self._stores] = response.reactive_pu * np.sqrt(rating_kva**2 - taken_kw**2)
        return most_kvar

    def _running(self, sun_pu: Floats) -> Mask:
        limits, before = self._pv.limits, self._pv.running[0]
        return before if limits is None else limits.running(sun_pu * self._peak_kw, before)


def _ahead(value: Floats, wanted: Floats, share: float) -> Floats:
    """The set-point that takes a value to the wanted one in a step, which goes this share of the way."""
    return value + (wanted - value) / share
