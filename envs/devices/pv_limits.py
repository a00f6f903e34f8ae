"""The limits that a model states for its PV systems, applied to arrays whose last axis is the inverters."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.grid.network import InverterLimits, Inverters


class ReactiveLimits(NamedTuple):
    """What bounds Q besides the rating, all in one unit of power. See `InverterLimits`."""

    inject: Floats
    absorb: Floats
    no_vars_below: Floats
    full_vars_from: Floats

    def ceiling(self, real: Floats, utilisation: Floats) -> Floats:
        """The most Q at this real power: delivered where the utilisation is above 0, and else absorbed."""
        share = np.where(real < self.full_vars_from, real / np.maximum(self.full_vars_from, 1e-300), 1.0)
        return np.where(
            real < self.no_vars_below, 0.0, share * np.where(utilisation > 0, self.inject, self.absorb)
        )

    def over(self, rating: Floats) -> "ReactiveLimits":
        """The same, as shares of the ratings."""
        return ReactiveLimits(*(values / rating for values in self))


class FleetLimits:
    """The `InverterLimits` of all the inverters. `array_kw` is what the arrays give, before the inverters."""

    def __init__(self, inverters: Inverters) -> None:
        each = [(inverters.limits or {}).get(name, InverterLimits()) for name in inverters.names]

        def column(name: str) -> Floats:
            return np.array([getattr(limits, name) for limits in each], dtype=float)

        self._rating_kva = rating = inverters.rating_kva
        self._max_kw = np.minimum(column("max_kw"), rating)
        self._cut_in_kw, self._cut_out_kw = column("cut_in_kw"), column("cut_out_kw")
        self._vars_need_power = column("vars_need_power") > 0
        self._reactive = ReactiveLimits(
            np.minimum(column("inject_kvar"), np.finfo(np.float32).max),
            np.minimum(column("absorb_kvar"), np.finfo(np.float32).max),
            column("no_vars_below_kw"),
            column("full_vars_from_kw"),
        )
        curves = defaultdict(list)
        for inverter, limits in enumerate(each):
            curves[limits.efficiency].append(inverter)
        self._curves = [(np.array(users), np.array(curve).T) for curve, users in curves.items() if curve]

    @classmethod
    def of(cls, inverters: Inverters) -> "FleetLimits | None":
        """None where the ratings are the only limits."""
        return cls(inverters) if inverters.limits else None

    def running(self, array_kw: Floats, before: Mask | bool = True) -> Mask:
        """Which inverters convert power, given which did before."""
        return array_kw >= np.where(before, self._cut_out_kw, self._cut_in_kw)

    def available_kw(self, array_kw: Floats, running: Mask) -> Floats:
        """The most real power that they can deliver."""
        power = array_kw * running
        for users, (loading, efficiency) in self._curves:
            power[..., users] *= _extrapolated(
                power[..., users] / self._rating_kva[users], loading, efficiency
            )
        return power.clip(0, self._max_kw)

    def has_vars(self, running: Mask) -> Mask:
        """Which can give any reactive power."""
        return running | ~self._vars_need_power

    def reactive_kvar(self, running: Mask) -> ReactiveLimits:
        """What bounds their reactive power."""
        able, limits = self.has_vars(running), self._reactive
        return limits._replace(inject=limits.inject * able, absorb=limits.absorb * able)


def _extrapolated(x: Floats, xs: Floats, ys: Floats) -> Floats:
    """A curve through points, whose first and last piece carry straight on, as OpenDSS's ``XYCurve`` does."""
    if len(xs) == 1:
        return np.full_like(x, ys[0])
    piece = np.searchsorted(xs[1:-1], x)
    return ys[piece] + (x - xs[piece]) * (np.diff(ys) / np.diff(xs))[piece]
