"""Solar inverters as IEEE 1547-2018 has them."""

from typing import ClassVar, NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import inlined, kernel
from feedergym.envs.devices.protection import Protection
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.devices.pv_limits import FleetLimits, ReactiveLimits
from feedergym.envs.devices.response import Response, lagged, room
from feedergym.envs.features import Feature
from feedergym.envs.inverters import Fleet, take_action
from feedergym.envs.observation.observer import FeatureWriter, Sources


class _Nameplates(NamedTuple):
    """The constants of the first `solar` agents. `unit_kw` turns what the kernel is given into kW."""

    solar: int
    unit_kw: Floats
    rating_kva: Floats
    rated_kw: Floats
    standard: ReactiveLimits
    model: ReactiveLimits
    has_model: bool


class StandardPV(Device):
    """Inverters with a reactive capability and response times, which `Protection` takes out of service.

    In a step, the curtailment in effect goes `response.real` of the way to the action's, and with the sun and
    the ramp after a trip it sets P. Q goes `response.reactive` of the way to the utilisation times the
    capability at that P, and stays within the capability. P then yields where the rating binds.

    Attributes:
        limits: Those that the model states besides the ratings, if any.
        running: (batch, agents) Which have not cut out for lack of sun.
        curtailment: (batch, agents) That in effect.
        rated_kw: (agents,) The array's peak, or the kVA rating if that is less.
    """

    kind: ClassVar[str] = "pv"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        inverters, fleet, settings = parts.world.inverters, parts.fleet, parts.world.scenario.inverters
        assert settings is not None
        self.agents, self.limits = inverters.of_kind("pv"), FleetLimits.of(inverters)
        self.response = Response.of(settings, parts.world.scenario.step_s)
        self.running, self.curtailment = np.ones(fleet.p_kw.shape, dtype=bool), np.zeros(fleet.p_kw.shape)
        self.rated_kw, self._peak_kw = np.minimum(inverters.peak_kw, inverters.rating_kva), inverters.peak_kw
        most = self.response.reactive_pu * inverters.rating_kva
        curve_kw = self.rated_kw * self.response.reactive_first  # The circle is whole at any power.
        standard = ReactiveLimits(
            most, most, settings.no_vars_below_pu * curve_kw, settings.full_vars_from_pu * curve_kw
        )
        self._plates = _Nameplates(
            self.agents.stop,
            inverters.peak_kw if self.limits is None else np.ones(len(inverters)),
            inverters.rating_kva,
            self.rated_kw,
            standard,
            standard if self.limits is None else self.limits.reactive_kvar(self.running[0]),
            self.limits is not None,
        )
        self._service = parts.devices[Protection.kind].service
        self._dispatch = Bound(_dispatch, self.response, self._plates, self._service, fleet, self.curtailment)

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        fleet = self.fleet
        for values in fleet.setpoints, fleet.q_kvar, self.curtailment:
            values[episodes, self.agents] = 0
        self.running[episodes] = True
        self.step(np.zeros_like(fleet.setpoints), sun_pu, episodes)
        fleet.available_change_kw[episodes, self.agents] = 0

    def step(self, actions: Floats, sun_pu: Floats, episodes: Mask) -> None:
        running, supply, able = self._supply(sun_pu)
        if self.limits is not None:
            np.copyto(self.running, running, where=episodes[:, None])
        self._dispatch(actions, supply, able, episodes)

    def preview(self, actions: Floats, sun_pu: Floats) -> Fleet:
        """A copy of the fleet, with the PV systems as the next step would leave them. Nothing changes.

        Args:
            actions, sun_pu: (batch, agents, 2) and (batch, agents), for that step.
        """
        fleet, everyone = self.fleet.copy(), np.ones(len(actions), dtype=bool)
        state = self.response, self._plates, self._service, fleet, self.curtailment.copy()
        _dispatch(*state, actions, *self._supply(sun_pu)[1:], everyone)
        return fleet

    def capability_kvar(self, p_kw: Floats, utilisation: Floats, running: Mask | bool = True) -> Floats:
        """(..., agents) What a utilisation of this sign is a share of, in service and at this real power."""
        most = self._plates.standard.ceiling(p_kw, utilisation)
        if not self.response.reactive_first:
            most = np.sqrt(np.maximum(most**2 - p_kw**2, 0))
        if self.limits is None:
            return most
        return np.minimum(most, self.limits.reactive_kvar(np.asarray(running)).ceiling(p_kw, utilisation))

    def state(self) -> Floats:
        return self.curtailment[:, self.agents]

    def _supply(self, sun_pu: Floats) -> tuple[Mask, Floats, Mask]:
        """Which run under this sun, their available power over `unit_kw`, and which have reactive power."""
        if self.limits is None:
            return self.running, sun_pu, self.running
        array_kw = sun_pu * self._peak_kw
        running = self.limits.running(array_kw, self.running)
        return running, self.limits.available_kw(array_kw, running), self.limits.has_vars(running)


@inlined
def _ceiling(limits: ReactiveLimits, a: int, p_kw: float, direction: float) -> float:
    """`ReactiveLimits.ceiling` of one inverter."""
    if p_kw < limits.no_vars_below[a]:
        return 0.0
    most = limits.inject[a] if direction > 0 else limits.absorb[a]
    return p_kw / limits.full_vars_from[a] * most if p_kw < limits.full_vars_from[a] else most


@kernel
def _dispatch(
    response: Response,
    plates: _Nameplates,
    service: Floats,
    fleet: Fleet,
    curtailment: Floats,
    actions: Floats,
    supply: Floats,
    able: Mask,
    episodes: Mask,
) -> None:
    for e in range(len(episodes)):
        for a in range(plates.solar if episodes[e] else 0):
            utilisation, wanted = take_action(fleet, actions, e, a, 0.0)
            rating = plates.rating_kva[a]
            available = min(supply[e, a] * plates.unit_kw[a], rating)
            fleet.available_change_kw[e, a] = available - fleet.available_kw[e, a]
            fleet.available_kw[e, a] = available
            curtailment[e, a] = lagged(curtailment[e, a], wanted, response.real)
            p = available * (1.0 - curtailment[e, a])
            if service[e, a] < 1:
                p = min(p, service[e, a] * plates.rated_kw[a])

            most = _ceiling(plates.standard, a, p, 0.0) if response.reactive_first else room(rating, p)
            inject = absorb = most if service[e, a] > 0 and able[e, a] else 0.0
            if plates.has_model:
                inject = min(inject, _ceiling(plates.model, a, p, 1.0))
                absorb = min(absorb, _ceiling(plates.model, a, p, -1.0))
            limit = inject if utilisation > 0 else absorb
            q = min(max(lagged(fleet.q_kvar[e, a], utilisation * limit, response.reactive), -absorb), inject)
            if response.reactive_first and p * p + q * q > rating * rating:
                p = room(rating, q)
                if plates.has_model:  # Its limits go by the power that is delivered.
                    q = min(max(q, -_ceiling(plates.model, a, p, -1.0)), _ceiling(plates.model, a, p, 1.0))
            fleet.p_kw[e, a], fleet.q_kvar[e, a], fleet.reactive_limit_kvar[e, a] = p, q, limit


def curtailment_in_effect(sources: Sources) -> Floats:
    return sources.devices[StandardPV.kind].curtailment


FEATURES: dict[Feature, FeatureWriter] = {
    Feature(
        "curtailment_in_effect", "share", 0, 1, "a PV system's curtailment, as far as it has responded"
    ): curtailment_in_effect,
}
