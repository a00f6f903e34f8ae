"""Online feedback optimisation in a control room.

In each step the room takes one projected gradient step on the cost of curtailment and of reactive power. The
constraints are the readings y, carried forward on the linear sensitivities H from the powers that inverters
reported for the same step:

    u' = nearest to (u - step grad cost(u)) with  H (u' - u) <= -gain (y + H (u - u_read) - target).

Each inverter is sent its planned P and Q and a cap on P. One that has no fresh command follows `Local`.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from feedergym.controllers.capability import INSIDE_CIRCLE, utilisation_for
from feedergym.controllers.local import Local, coming_power, sensitivities
from feedergym.controllers.memory import Arrays
from feedergym.controllers.projection import Penalty, project, rise
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Floats32, Ints
from feedergym.envs.compiled.kernels import allocating_kernel
from feedergym.envs.control_room import ControlRoom, Model, Readings
from feedergym.envs.errors import InputError

_PU_PER_LOADING = 0.1
"""An overload of 10% counts as a violation of 0.01 pu does, as in the reward."""
_MOST_ERROR_PU, _MOST_TRIM_PU = 0.005, 0.03
_SPARE_HISTORY = 6


class _Constraints(NamedTuple):
    """(episodes, constraints) Each station's highest voltage, then each one's lowest, then each section.

    Attributes:
        excess: How far the reading is beyond its target, in pu; NaN if there is no fresh one.
        source: The node, or the section.
        by_p, by_q: What the sensitivities of that source are multiplied by.
    """

    excess: Floats
    age: Ints
    source: Ints
    by_p: Floats
    by_q: Floats


@dataclass(frozen=True)
class Feedback:
    """Least curtailment within the limits, from delayed readings and by delayed commands.

    Attributes:
        margin_pu: The targets lie this far inside the voltage limits,
        drift_pu: and this much further after a whole meter period, as inference drifts.
        loading_margin: The target for a loading lies this far below the rating.
        zone_pu, zone_price: Q keeps this far inside the targets, where that is cheap.
        step: The gradient step: the share of its rating by which an inverter's P may return in a step.
        reactive_cost: That of Q squared over 2, against 1 for curtailed P, both over the rating.
        violation_cost: That of 1 pu beyond a target, against 1 for curtailing the whole fleet's rating.
        gain: The share of a predicted error that one step removes.
        trim_gain: The share of a measured error by which its target moves in one round trip.
        headroom: What an uncurtailed inverter may add to its planned P, besides what the limits allow.
        anticipation: The share of the effect of such a departure that the inverter cancels with Q.
    """

    central: ClassVar[bool] = True

    margin_pu: float = 0.001
    drift_pu: float = 0.005
    loading_margin: float = 0.02
    zone_pu: float = 0.008
    zone_price: float = 0.3
    step: float = 0.2
    reactive_cost: float = 0.1
    violation_cost: float = 100.0
    gain: float = 0.7
    trim_gain: float = 0.2
    headroom: float = 0.02
    anticipation: float = 0.7

    def __post_init__(self) -> None:
        if min(self.step, self.zone_price) <= 0:
            raise InputError("Controller 'feedback': step and zone_price must be above 0.")

    def initial_memory(self, view: View, room: ControlRoom) -> dict[str, Any]:
        model, (*episodes, agents) = room.model, view.voltage.shape
        constraints = np.zeros((*episodes, 2 * len(model.stations) + len(model.section_share)))
        reported = np.full((*episodes, _longest_delay(model) + _SPARE_HISTORY, 2, agents), np.nan)
        return {"cap": 1.0, "reactive": 0.0, "price": constraints, "trim": constraints, "reported": reported}

    def __call__(self, view: View, memory: Arrays, room: ControlRoom) -> tuple[Floats, Floats]:
        commands = self.plan(room.model, room.read(), memory, view.response.reactive_first)
        held, age = room.send(commands)
        fresh = age <= room.model.delay[: age.shape[-1]].clip(0, 1e9) + room.model.timeout
        fresh &= np.isfinite(held[..., 0])  # The room has no plan for an inverter that it does not hear.
        obeying, alone = self.obey(view, *np.moveaxis(np.nan_to_num(held), -1, 0)), Local()(view)
        return np.where(fresh, obeying[0], alone[0]), np.where(fresh, obeying[1], alone[1])

    def plan(self, model: Model, readings: Readings, memory: Arrays, reactive_first: bool) -> Floats:
        """(..., agents, 3) The room's part: each inverter's planned P and Q, and its cap on P."""
        agents = len(model.rating_kva)
        age = np.where(readings.age <= model.delay.clip(0, 1e9) + model.timeout, readings.age, np.nan)
        heard, reported = np.isfinite(age[..., :agents]), memory["reported"]
        _note_powers(reported, readings, age[..., :agents])
        constraints = self._constraints(model, readings, age)
        error = np.nan_to_num(constraints.excess, nan=-np.inf).clip(-_MOST_ERROR_PU, _MOST_ERROR_PU)
        trim = memory["trim"] + self.trim_gain / (2 * _longest_delay(model) + 1) * error
        memory["trim"] = trim.clip(0, _MOST_TRIM_PU)

        limit = readings.reactive_limit
        capped = reactive_first | (readings.real_power**2 + limit**2 < 1 - INSIDE_CIRCLE)
        coming = (readings.available_power + readings.available_change).clip(0, 1)
        real, reactive = np.minimum(memory["cap"], coming), memory["reactive"]
        moved = real + self.step, reactive / (1 + self.step * self.reactive_cost)
        # An inverter that is not heard is no part of the problem.
        bounds, last, wish = (
            np.where(heard[..., None, :], np.stack(pair, axis=-2), 0.0)
            for pair in ((coming, np.where(capped, limit, 1.0)), (real, reactive), moved)
        )

        def flat(array: Any) -> Any:
            return array.reshape(heard.size // agents, *array.shape[heard.ndim - 1 :])

        prices = self.step * self.zone_price, self.step * self.violation_cost
        planned = _plan(
            _Constraints._make(map(flat, constraints._replace(excess=constraints.excess + memory["trim"]))),
            model.dv_dp, model.dv_dq, model.section_share, model.rating_kva / model.rating_kva.sum(),
            flat(np.nan_to_num(reported)), flat(last), flat(wish), flat(bounds), float(self.gain),
            Penalty(float(self.gain * self.zone_pu), *map(float, prices)), flat(memory["price"]),
        )  # fmt: skip
        real, reactive, room = np.moveaxis(planned.reshape(*heard.shape[:-1], 3, agents), -2, 0)
        cap = real + np.where(real >= coming, self.headroom + room, 0.0)
        memory["cap"], memory["reactive"] = np.where(heard, cap, 1.0), reactive
        return np.where(heard[..., None], np.stack([real, reactive, cap], axis=-1), np.nan)

    def obey(self, view: View, planned: Floats, reactive: Floats, cap: Floats) -> tuple[Floats, Floats]:
        """An inverter's part: follow the sun up to the cap, and meet a departure from the plan with Q."""
        (dv_dp, dv_dq), coming = sensitivities(view), coming_power(view)
        real = np.minimum(np.minimum(coming, cap), np.sqrt(np.maximum(1 - reactive**2, 0)))
        met = reactive - self.anticipation * dv_dp / dv_dq * (real - planned)
        return utilisation_for(
            view, np.where(reactive < 0, np.minimum(met, 0), reactive), real
        ), 1 - real / coming

    def _constraints(self, model: Model, readings: Readings, age: Floats) -> _Constraints:
        margin = self.margin_pu + self.drift_pu * readings.meter_age[..., None]
        high, low = readings.high_pu - model.v_max_pu + margin, model.v_min_pu + margin - readings.low_pu
        # Curtailing relieves only a branch that exports.
        exports = (readings.export_p > 0) & (readings.section_age <= _longest_delay(model) + model.timeout)
        overload = np.where(exports, _PU_PER_LOADING * (readings.loading - 1 + self.loading_margin), np.nan)
        per_flow = _PU_PER_LOADING / np.maximum(np.hypot(readings.export_p, readings.export_q), 1e-9)
        ones, sections = np.ones_like(high), np.arange(overload.shape[-1]) + np.zeros(overload.shape, int)
        excess, age, source, by_p, by_q = (
            np.concatenate(parts, axis=-1)
            for parts in (
                (high, low, overload),
                (age, age, readings.section_age),
                (readings.high_node, readings.low_node, -1 - sections),
                (ones, -ones, per_flow * readings.export_p),
                (ones, -ones, per_flow * readings.export_q),
            )
        )
        fresh = np.isfinite(age)
        return _Constraints(
            np.where(fresh, excess, np.nan), np.where(fresh, age, 0).astype(int), source, by_p, by_q
        )


def _longest_delay(model: Model) -> int:
    return int(model.delay[np.isfinite(model.delay)].max())


def _note_powers(reported: Floats, readings: Readings, age: Floats) -> None:
    """Advance the (..., age, 2, agents) history. A report stands for the steps since, until there is a newer.

    An inverter that is not heard has NaN throughout, and its first report also stands for the steps before.
    """
    reported[..., 1:, :, :] = reported[..., :-1, :, :].copy()
    powers = np.stack([readings.real_power, readings.reactive_power], axis=-2)[..., None, :, :]
    age = age[..., None, None, :]
    since = np.arange(reported.shape[-3])[:, None, None] <= age
    reported[:] = np.where(np.isnan(age), np.nan, np.where(since | np.isnan(reported), powers, reported))


@allocating_kernel
def _plan(
    constraints: _Constraints, dv_dp: Floats32, dv_dq: Floats32, section_share: Floats32, weight: Floats,
    reported: Floats, last: Floats, wish: Floats, bounds: Floats, gain: float, penalty: Penalty,
    price: Floats,
) -> Floats:  # fmt: skip
    """(episodes, 3, agents) P, Q, and the share of their ratings that all could add within the targets."""
    (episodes, count), agents = price.shape, len(weight)
    planned, slope, excess = np.empty((episodes, 3, agents)), np.empty((count, 2, agents)), np.empty(count)
    for e in range(episodes):
        for j in range(count):
            if np.isnan(constraints.excess[e, j]):
                slope[j], excess[j], price[e, j] = 0.0, -1.0, 0.0
                continue
            source = constraints.source[e, j]
            by_p = dv_dp[source] if source >= 0 else section_share[-1 - source]
            by_q = dv_dq[source] if source >= 0 else section_share[-1 - source]
            for i in range(agents):
                slope[j, 0, i], slope[j, 1, i] = (
                    constraints.by_p[e, j] * by_p[i],
                    constraints.by_q[e, j] * by_q[i],
                )
            then = reported[e, min(constraints.age[e, j], reported.shape[1] - 1)]
            now = rise(slope[j], last[e])
            excess[j] = gain * (constraints.excess[e, j] + now - rise(slope[j], then)) - now
        powers, room = project(wish[e], bounds[e], weight, excess, slope, penalty, price[e]), 1.0
        for j in range(count):
            together = 0.0
            for i in range(agents):
                together += slope[j, 0, i]
            if together > 1e-9:
                room = min(room, max(-excess[j] - rise(slope[j], powers), 0.0) / together)
        for i in range(agents):
            planned[e, 0, i], planned[e, 1, i], planned[e, 2, i] = powers[0, i], powers[1, i], room
    return planned
