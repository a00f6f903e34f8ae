"""Online feedback optimisation in a control room.

In each step the room takes one projected gradient step on the cost of curtailment and of reactive power. The
constraints are the readings y, carried forward on the linear sensitivities H from the powers that inverters
reported for the same step:

    u' = nearest to (u - step grad cost(u)) with  H (u' - u) <= -gain (y + H (u - u_read) - target).

Each inverter is sent its planned P and Q and a cap on P. One that holds no command follows `Local`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from feedergym.controllers.capability import INSIDE_CIRCLE, utilisation_for
from feedergym.controllers.feedback_step import Constraints, Powers, Slopes, plan_powers
from feedergym.controllers.local import Local, coming_power, sensitivities
from feedergym.controllers.memory import Arrays
from feedergym.controllers.view import View
from feedergym.envs.arrays import Floats, Mask
from feedergym.envs.control_room import ControlRoom, Model, Readings
from feedergym.envs.errors import InputError

_PU_PER_LOADING = 0.1
"""An overload of 10% counts as a violation of 0.01 pu does, as in the reward."""
_MOST_ERROR_PU, _MOST_TRIM_PU = 0.005, 0.03
_SPARE_HISTORY = 6


@dataclass(frozen=True)
class Feedback:
    """Least curtailment within the limits, from delayed readings and by delayed commands.

    Attributes:
        margin_pu: The targets lie this far inside the voltage limits,
        drift_pu: and this much further after a whole meter period, as inference drifts.
        loading_margin: The target for a loading lies this far below the rating.
        zone_pu: In full sun, readings are kept this far inside their targets where that is cheap,
        zone_cost: which is where it costs less than this for 1 pu.
        violation_cost: That of 1 pu beyond a target. Curtailing the whole fleet's rating costs 1.
        reactive_cost: That of half the square of Q, over the rating.
        step: The gradient step.
        gain: The share of a predicted error that one step removes.
        trim_gain: The share of a measured error by which its target moves in one round trip.
        regulation: The share of a change at a live regulator's relay that its taps are expected to undo.
        regulated_reactive: The most Q, over the rating, on a feeder with live regulators. They answer more
            with taps, until the feeder collapses.
        anticipation: The share of the effect of a departure from the planned P that an inverter meets with Q.
    """

    central: ClassVar[bool] = True

    margin_pu: float = 0.0025
    drift_pu: float = 0.005
    loading_margin: float = 0.03
    zone_pu: float = 0.013
    zone_cost: float = 0.6
    violation_cost: float = 100.0
    reactive_cost: float = 0.1
    step: float = 0.03
    gain: float = 0.6
    trim_gain: float = 0.15
    regulation: float = 0.85
    regulated_reactive: float = 0.44
    anticipation: float = 0.12

    def __post_init__(self) -> None:
        if min(self.step, self.zone_cost) <= 0:
            raise InputError("Controller 'feedback': step and zone_cost must be above 0.")

    def initial_memory(self, view: View, room: ControlRoom) -> dict[str, Any]:
        model, (*episodes, agents) = room.model, view.voltage.shape
        zeros = np.zeros((*episodes, 2 * len(model.stations) + len(model.section_share)))
        reported = np.full((*episodes, _longest_delay(model) + _SPARE_HISTORY, 2, agents), np.nan)
        return {
            "cap": 1.0,
            "reactive": 0.0,
            "spare": 0.0,
            "price": zeros,
            "trim": zeros,
            "reported": reported,
        }

    def __call__(self, view: View, memory: Arrays, room: ControlRoom) -> tuple[Floats, Floats]:
        held = room.send(self.plan(room.model, room.read(), memory, view.response.reactive_first))[0]
        commanded = np.isfinite(held[..., 0])  # The room sends NaN to an inverter that it does not hear.
        obeying, alone = self.obey(view, *np.moveaxis(np.nan_to_num(held), -1, 0)), Local()(view)
        return np.where(commanded, obeying[0], alone[0]), np.where(commanded, obeying[1], alone[1])

    def plan(self, model: Model, readings: Readings, memory: Arrays, reactive_first: bool) -> Floats:
        """(..., agents, 3) The room's part: each inverter's planned P and Q, and its cap on P."""
        weight, agents = model.rating_kva / model.rating_kva.sum(), len(model.rating_kva)
        heard = np.isfinite(readings.age[..., :agents])
        _note_powers(memory["reported"], readings, readings.age[..., :agents])
        constraints = self._constraints(model, readings, memory)
        powers = self._powers(readings, heard, memory, reactive_first, len(model.relay_dq) > 0)
        sun = (powers.bounds[..., 0, :] * weight).sum(axis=-1, keepdims=True)
        penalty = self.gain * self.zone_pu * sun, self.step * self.zone_cost, self.step * self.violation_cost

        def flat(array: Any) -> Any:
            return array.reshape(sun.size, *array.shape[sun.ndim - 1 :])

        planned = plan_powers(
            Constraints._make(map(flat, constraints)),
            Slopes.of(model, self.regulation),
            Powers._make(map(flat, powers)),
            weight,
            float(self.gain),
            flat(np.concatenate(np.broadcast_arrays(*penalty), axis=-1)),
            flat(memory["price"]),
        )
        real, reactive, spare = np.moveaxis(planned.reshape(*heard.shape[:-1], 3, agents), -2, 0)
        cap = real + np.where(real >= powers.bounds[..., 0, :], spare, 0.0)
        memory.update(cap=np.where(heard, cap, 1.0), reactive=reactive, spare=spare)
        return np.where(heard[..., None], np.stack([real, reactive, cap], axis=-1), np.nan)

    def obey(self, view: View, planned: Floats, reactive: Floats, cap: Floats) -> tuple[Floats, Floats]:
        """An inverter's part: follow the sun up to the cap, and meet a departure from the plan with Q."""
        (dv_dp, dv_dq), coming = sensitivities(view), coming_power(view)
        real = np.minimum(np.minimum(coming, cap), np.sqrt(np.maximum(1 - reactive**2, 0)))
        absorbed = np.minimum(reactive - self.anticipation * dv_dp / dv_dq * (real - planned), 0)
        return utilisation_for(view, np.where(reactive < 0, absorbed, reactive), real), 1 - real / coming

    def _constraints(self, model: Model, readings: Readings, memory: Arrays) -> Constraints:
        """Also trims the targets, which takes up what the model misses, such as a stuck inverter."""
        margin = self.margin_pu + self.drift_pu * readings.meter_age[..., None]
        high, low = readings.high_pu - model.v_max_pu + margin, model.v_min_pu + margin - readings.low_pu
        overload = _PU_PER_LOADING * (readings.loading - 1 + self.loading_margin)
        per_flow = _PU_PER_LOADING / np.maximum(np.hypot(readings.export_p, readings.export_q), 1e-9)
        ones, sections = np.ones_like(high), np.arange(overload.shape[-1]) + np.zeros(overload.shape, int)
        join: Any = partial(np.concatenate, axis=-1)
        excess = join([high, low, overload])
        # Curtailing relieves only a branch that exports.
        age = join(
            [readings.age, readings.age, np.where(readings.export_p > 0, readings.section_age, np.inf)]
        )
        source = join([readings.high_node, readings.low_node, -1 - sections])
        by_p, by_q = (join([ones, -ones, per_flow * flow]) for flow in (readings.export_p, readings.export_q))
        fresh = np.isfinite(age + excess)
        error = np.where(fresh, excess, -np.inf).clip(-_MOST_ERROR_PU, _MOST_ERROR_PU)
        trim = memory["trim"] + self.trim_gain / (2 * _longest_delay(model) + 1) * error
        memory["trim"] = trim.clip(0, _MOST_TRIM_PU)
        excess = np.where(fresh, excess + memory["trim"], np.nan)
        return Constraints(excess, np.where(fresh, age, 0).astype(np.int64), source, by_p, by_q)

    def _powers(
        self, readings: Readings, heard: Mask, memory: Arrays, reactive_first: bool, regulated: bool
    ) -> Powers:
        """An inverter that is not heard is no part of the problem, and has zeros."""
        available, limit = readings.available_power, readings.reactive_limit
        capped = reactive_first | (readings.real_power**2 + limit**2 < 1 - INSIDE_CIRCLE)
        most = np.minimum(np.where(capped, limit, 1.0), self.regulated_reactive if regulated else 1.0)
        real, reactive = np.minimum(memory["cap"], available), memory["reactive"]
        # P also returns as far as the last plan left room for it.
        wish = real + self.step + memory["spare"], reactive / (1 + self.step * self.reactive_cost)
        pairs = (real, reactive), wish, (available, most)
        known = (np.where(heard[..., None, :], np.stack(pair, axis=-2), 0.0) for pair in pairs)
        return Powers._make([memory["reported"], *known])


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
    reported[:] = np.where(np.isinf(age), np.nan, np.where(since | np.isnan(reported), powers, reported))
