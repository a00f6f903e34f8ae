"""What the oracle wants of one instant. As in the reward, curtailing the peak for a minute costs 1."""

from typing import NamedTuple

import numpy as np

from feedergym.baselines.oracle.version_1.model import Point, Readings
from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.scenarios.world import World

LOADING_PU = 0.1
"""An overload of 100% counts like a voltage this far outside its limits."""
VIOLATION_COST = 1e4
"""The cost of 1 pu outside the limits, for a minute."""
NEGLIGIBLE = 2e-3
"""The cost that may be left unsaved."""
_LEAST_WEIGHT = 1e-3
_AT_REST_PU = 1e-5
_BAND_MARGIN = 0.04
"""Bands are set a little more than this from where a regulator's own band ends."""


class Prices(NamedTuple):
    """The reward's weights over that of curtailment. None is 0, so that nothing is done without need.

    Attributes:
        size: (inverters,) Each one's rating over the PV's peak power.
    """

    reactive: float
    operations: float
    wear: float
    size: Floats

    @classmethod
    def of(cls, world: World) -> "Prices":
        weights, inverters = world.scenario.reward, world.inverters
        reactive, operations, wear = (
            max((weight or 0) / (weights.curtailment or 1), _LEAST_WEIGHT)
            for weight in (weights.reactive, weights.operations, weights.wear)
        )
        rating_kva = inverters.rating_kva[: inverters.of_kind("battery").stop]
        return cls(reactive, operations, wear, rating_kva / inverters.peak_kw.sum())


class Bounds(NamedTuple):
    """The limits on voltage and current: each one number, or one for each reading."""

    v_min_pu: Floats | float
    v_max_pu: Floats | float
    current_pu: Floats | float = 1.0

    @classmethod
    def of(cls, world: World, tripped: Mask | bool = False) -> "Bounds":
        """The scenario's, but tighter at inverters' terminals if they would trip, or not return to service.

        Args:
            tripped: (inverters,)
        """
        limits, settings = world.scenario.limits, world.scenario.inverters
        assert settings is not None
        # Terminals are padded with -1, which is the spare last node.
        low, high = (np.full(len(world.monitored) + 1, each) for each in (limits.v_min_pu, limits.v_max_pu))
        if settings.trips:
            terminals = world.plan.stations.nodes[: world.inverters.of_kind("battery").stop]
            waiting = terminals[np.broadcast_to(tripped, len(terminals))]
            low[terminals] = max([limits.v_min_pu, *(pu for pu, _ in settings.undervoltage)])
            high[terminals] = min([limits.v_max_pu, *(pu for pu, _ in settings.overvoltage)])
            low[waiting] = max(limits.v_min_pu, settings.return_pu[0])
            high[waiting] = min(limits.v_max_pu, settings.return_pu[1])
        return cls(low[:-1][world.monitored], high[:-1][world.monitored])

    def excess_pu(self, readings: Readings) -> tuple[Floats, Floats, Floats]:
        """How far each voltage is too low, each too high, and each current too high."""
        overload = LOADING_PU * np.subtract(abs(readings.current_pu), self.current_pu)
        return self.v_min_pu - readings.voltage_pu, readings.voltage_pu - self.v_max_pu, overload

    def violation_pu(self, readings: Readings) -> float:
        """The sum of the worst of each."""
        return sum(float(excess.max(initial=0.0)) for excess in self.excess_pu(readings))

    def shifted(self, expected: Readings, actual: Readings) -> "Bounds":
        """Those that the expected readings must keep, if the actual ones are to keep these."""
        rise, growth = (
            actual.voltage_pu - expected.voltage_pu,
            abs(actual.current_pu) - abs(expected.current_pu),
        )
        return Bounds(self.v_min_pu - rise, self.v_max_pu - rise, self.current_pu - growth)

    def within(self, other: "Bounds") -> "Bounds":
        """The tighter of each."""
        return Bounds(
            np.maximum(self.v_min_pu, other.v_min_pu),
            np.minimum(self.v_max_pu, other.v_max_pu),
            np.minimum(self.current_pu, other.current_pu),
        )


class Bands(NamedTuple):
    """Where each regulator's relay error should be, and the price of each unit below and above that."""

    low: Floats
    high: Floats
    below: Floats
    above: Floats

    def cost(self, relay: Floats, spare: float = 0.0) -> float:
        """That of these errors, if the bands were wider by `spare`."""
        under, over = np.maximum(self.low - spare - relay, 0), np.maximum(relay - spare - self.high, 0)
        return float(self.below @ under + self.above @ over)


class Goal(NamedTuple):
    """The limits, and the price of all that departs from rest.

    Attributes:
        rest_pu: (inverters,) The real power over rating that costs nothing.
        less, more, reactive: The price of each one's rating in less real power, in more, and in reactive.
        equal: How many of the first inverters must all curtail the same share.
    """

    bounds: Bounds
    bands: Bands
    rest_pu: Floats
    less: Floats
    more: Floats
    reactive: Floats
    equal: int

    @classmethod
    def of(cls, world: World, equal: bool) -> "Goal":
        """The reward's prices, with no band. The rest is for the caller to fill in."""
        prices, stores = Prices.of(world), world.inverters.of_kind("battery")
        less, more = np.ones((2, stores.stop))
        if world.cells is not None:
            lost = 1 - world.cells.charge_efficiency * world.cells.discharge_efficiency
            less[stores], more[stores] = prices.wear + lost, prices.wear
        assert world.equipment is not None
        return cls(
            Bounds.of(world),
            Bands(*np.zeros((4, world.equipment.switchgear.regulators))),
            0 * less,
            prices.size * less,
            prices.size * more,
            prices.size * prices.reactive,
            stores.start * equal,
        )

    def is_met(self, point: Point) -> bool:
        """Whether it keeps the limits and the bands, at no cost but that of reactive power."""
        return bool(
            abs(point.power_pu.real - self.rest_pu).max() < _AT_REST_PU
            and not self.bands.cost(point.readings.relay, _BAND_MARGIN)
            and not self.bounds.violation_pu(point.readings)
        )

    def curtails(self, point: Point) -> bool:
        """Whether it gives up real power that is worth another search."""
        return bool(self.less @ np.maximum(self.rest_pu - point.power_pu.real, 0) > NEGLIGIBLE)

    def cost(self, point: Point) -> float:
        """For a minute, the price of any violation included."""
        return self.outcome(point) + self.bands.cost(point.readings.relay)

    def outcome(self, point: Point) -> float:
        """The cost without that of the bands, which are only a means."""
        change = point.power_pu.real - self.rest_pu
        power = self.more @ np.maximum(change, 0) - self.less @ np.minimum(change, 0)
        power += self.reactive @ abs(point.power_pu.imag)
        return float(power + VIOLATION_COST * self.bounds.violation_pu(point.readings))
