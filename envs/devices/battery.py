"""Batteries, behind inverters as IEEE 1547-2018 has them."""

from functools import partial
from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Mask, positions
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.devices.protection import Protection
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.devices.response import Response, lagged, room
from feedergym.envs.features import Feature
from feedergym.envs.grid.extraction.storage import Cells
from feedergym.envs.inverters import Fleet, take_action
from feedergym.envs.observation.observer import FeatureWriter, Sources
from feedergym.envs.reward import Measure, RewardTerm, Truth
from feedergym.envs.scenarios.world import World

_TOTAL = positions(("throughput_kw", "lost_kw", "depletion_kw", "stored_kwh"))
_SHOWN = positions(("charge", "gained", "power"))


class Battery(Device):
    """The batteries. An action's second number is a share of the power rating, and positive charges.

    In a step, the power goes `response.real` of the way to that, and stops where the battery would pass full
    or its reserve. Reactive power is as a PV system's, but has its whole capability at any power.

    Stored energy is valued at what it can deliver, so the loss of the whole round trip is booked on charging.

    Attributes:
        agents: Their columns of the `Fleet`, where `p_kw` is negative while they charge.
        capacity_kwh, power_kw, charge_efficiency, discharge_efficiency, least_kwh, initial_kwh: (batteries,)
        energy_kwh: (batch, batteries) What is stored.
    """

    kind: ClassVar[str] = "battery"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        world, (batch, agents) = parts.world, parts.fleet.p_kw.shape
        self.agents, cells = world.inverters.of_kind("battery"), world.cells or Cells.of([])
        self.capacity_kwh, self.power_kw = cells.capacity_kwh, cells.power_kw
        self.charge_efficiency = cells.charge_efficiency
        self.discharge_efficiency = cells.discharge_efficiency
        self.least_kwh, self.initial_kwh = cells.least_kwh, cells.initial_kwh
        self.response = Response.of(world.scenario.inverters, world.scenario.step_s)
        self.energy_kwh = np.tile(cells.initial_kwh, (batch, 1))
        self.totals, self.shown = np.zeros((len(_TOTAL), batch)), np.zeros((len(_SHOWN), batch, agents))
        self.hours = np.zeros(agents)
        self.hours[self.agents] = cells.capacity_kwh / cells.power_kw
        self._constants = (
            self.response, cells, self.agents.start, world.inverters.rating_kva, world.scenario.step_s / 3600,
            parts.devices[Protection.kind].service,
        )  # fmt: skip
        self._dispatch = Bound(
            _dispatch, *self._constants, self.fleet, self.energy_kwh, self.totals, self.shown
        )

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        for values in self.fleet.setpoints, self.fleet.p_kw, self.fleet.q_kvar:
            values[episodes, self.agents] = 0
        self.energy_kwh[episodes] = self.initial_kwh
        self.step(np.zeros_like(self.fleet.setpoints), sun_pu, episodes)

    def step(self, actions: Floats, sun_pu: Floats, episodes: Mask) -> None:
        if len(self.power_kw):
            self._dispatch(actions, episodes)

    def preview(self, actions: Floats) -> Fleet:
        """A copy of the fleet, with the batteries as these actions would leave them. Nothing changes."""
        fleet, everyone = self.fleet.copy(), np.ones(len(actions), dtype=bool)
        scratch = self.energy_kwh.copy(), self.totals.copy(), self.shown.copy()
        _dispatch(*self._constants, fleet, *scratch, actions, everyone)
        return fleet

    def state(self) -> Floats:
        return self.shown[_SHOWN.charge][:, self.agents]


@kernel
def _dispatch(
    response: Response,
    cells: Cells,
    first: int,
    rating_kva: Floats,
    step_h: float,
    service: Floats,
    fleet: Fleet,
    energy_kwh: Floats,
    totals: Floats,
    shown: Floats,
    actions: Floats,
    episodes: Mask,
) -> None:
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        totals[:, e] = 0.0
        for b in range(len(cells.power_kw)):
            a, before, capacity = first + b, energy_kwh[e, b], cells.capacity_kwh[b]
            inward, outward = cells.charge_efficiency[b], cells.discharge_efficiency[b]
            least = min(cells.least_kwh[b], before)  # A model's own may start below its reserve.
            utilisation, share = take_action(fleet, actions, e, a, -1.0)
            allowed = service[e, a] * cells.power_kw[b]
            p = lagged(fleet.p_kw[e, a], 0.0 - share * cells.power_kw[b], response.real)
            p = min(p, allowed, (before - least) * outward / step_h)
            p = max(p, -allowed, (before - capacity) / (inward * step_h))

            rating = rating_kva[a]
            limit = response.reactive_pu * rating if response.reactive_first else room(rating, p)
            limit = limit if service[e, a] > 0 else 0.0
            q = min(max(lagged(fleet.q_kvar[e, a], utilisation * limit, response.reactive), -limit), limit)
            if response.reactive_first:
                p = min(max(p, -room(rating, q)), room(rating, q))
            fleet.p_kw[e, a], fleet.q_kvar[e, a], fleet.reactive_limit_kvar[e, a] = p, q, limit

            after = before - step_h * (p / outward if p > 0 else p * inward)
            energy_kwh[e, b] = after = min(max(after, least), capacity)
            initial = cells.initial_kwh[b]
            totals[_TOTAL.throughput_kw, e] += abs(p)
            totals[_TOTAL.lost_kw, e] += max(-p, 0.0) * (1 - inward * outward)
            totals[_TOTAL.depletion_kw, e] += (min(before, initial) - min(after, initial)) * outward / step_h
            totals[_TOTAL.stored_kwh, e] += after
            shown[_SHOWN.charge, e, a] = after / capacity
            shown[_SHOWN.gained, e, a] = (after - initial) / capacity
            shown[_SHOWN.power, e, a] = (0.0 - p) / cells.power_kw[b]


def _shown(row: int, sources: Sources) -> Floats:
    return sources.devices[Battery.kind].shown[row] if sources.world.cells else np.zeros(1)


def _hours(sources: Sources) -> Floats:
    return sources.devices[Battery.kind].hours / 10


def _total(row: int, truth: Truth) -> Floats:
    return truth.devices[Battery.kind].totals[row]


def _over_peak(row: int, truth: Truth) -> Floats:
    return _total(row, truth) / truth.world.inverters.peak_kw.sum()


def _full_power(world: World) -> float:
    return float(world.cells.power_kw.sum() / world.inverters.peak_kw.sum()) if world.cells else 0.0


FEATURES: dict[Feature, FeatureWriter] = {
    Feature("state_of_charge", "share", 0, 1, "a battery's energy over its capacity"): partial(
        _shown, _SHOWN.charge
    ),
    Feature("charge_gained", "share", -1, 1, "the change in that since the episode began"): partial(
        _shown, _SHOWN.gained
    ),
    Feature("battery_power", "share", -1, 1, "its power over its power rating; positive charges"): partial(
        _shown, _SHOWN.power
    ),
    Feature("battery_hours", "10 hours", 0, 10, "its capacity over its power rating"): _hours,
}
TERMS = (
    RewardTerm("wear", None, _full_power, partial(_over_peak, _TOTAL.throughput_kw)),
    RewardTerm("battery_losses", "curtailment", _full_power, partial(_over_peak, _TOTAL.lost_kw)),
    RewardTerm(
        "depletion", "curtailment", _full_power, partial(_over_peak, _TOTAL.depletion_kw), refunds=True
    ),
)
INFO: dict[str, Measure] = {
    "battery_kw": partial(_total, _TOTAL.throughput_kw),
    "stored_kwh": partial(_total, _TOTAL.stored_kwh),
}
