"""The communication layer of a batch of episodes."""

import numpy as np

from feedergym.envs.comms.mail import (
    CURTAILMENT,
    NEVER,
    REACTIVE_UTILISATION,
    REPORT_FIELDS,
    Desk,
    Mail,
    Wiring,
)
from feedergym.envs.comms.messages import exchange
from feedergym.envs.comms.meters import Readings, Watch, sense
from feedergym.envs.comms.plan import Plan
from feedergym.envs.comms.routes import Routes, Timing
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.grid.arrays import Floats, Ints, Mask


def episode_bytes(plan: Plan) -> int:
    """The size of one episode's delay lines."""
    return 8 * (int(plan.wiring.report_slot[-1]) * REPORT_FIELDS + int(plan.wiring.extreme_slot[-1]) * 4)


class Layer:
    """Sensors, meters and messages. True voltages enter here, and go only as far as they are delivered."""

    def __init__(self, plan: Plan, batch: int, nodes: int, allowance_pu: Floats | None = None) -> None:
        self.plan = plan
        stations, links = len(plan.stations), len(plan.links)
        self.mail = Mail(
            key=np.zeros(batch, dtype=np.int64),
            report=np.zeros((batch, stations, REPORT_FIELDS)),
            own_extremes=np.zeros((batch, stations, 4), dtype=np.int64),
            report_queue=np.zeros((batch, plan.wiring.report_slot[-1], REPORT_FIELDS)),
            extreme_queue=np.zeros((batch, plan.wiring.extreme_slot[-1], 4), dtype=np.int64),
            reports=np.zeros((batch, links, REPORT_FIELDS)),
            extremes=np.zeros((batch, links, 4), dtype=np.int64),
            heard_step=np.zeros((batch, links), dtype=np.int64),
            delivered=np.zeros(batch, dtype=np.int64),
        )
        self.readings = Readings(
            metered=np.zeros((batch, nodes)),
            pending=np.zeros((batch, nodes)),
            metered_step=np.zeros(batch, dtype=np.int64),
            false_offset_pu=np.zeros((batch, stations)),
            error_pu=np.zeros(batch),
            allowance_pu=np.zeros((0, 0, 2)) if allowance_pu is None else allowance_pu,
        )
        self._desk = Desk.of(stations, links, len(plan.watch.feed_link))

    def reset(self, keys: Ints, voltage_pu: Floats, episodes: Mask) -> None:
        """Start episodes as if these voltages had stood, with idle inverters, for as long as news travels."""
        plan, mail = self.plan, self.mail
        mail.key[episodes] = keys
        for reports in (mail.report, mail.report_queue, mail.reports):
            reports[episodes] = np.nan
        for counts in (mail.extreme_queue, mail.extremes, self.readings.metered_step):
            counts[episodes] = 0
        mail.heard_step[episodes] = NEVER
        mail.report[episodes, : plan.stations.agents, REACTIVE_UTILISATION:] = 0
        longest = max(plan.routes.reach_steps.max(), plan.timing.fast_steps, plan.timing.slow_steps)
        _start(*self._parts(), voltage_pu, int(longest), episodes)
        mail.delivered[episodes] = 0

    def step(self, setpoints: Floats, voltage_pu: Floats, steps: Ints, episodes: Mask) -> None:
        """Carry the last readings and the new set-points for one step, then read the new voltages.

        Args:
            setpoints: (batch, agents, 2) The reactive utilisation and curtailment that each agent announces.
        """
        _step(*self._parts(), setpoints, voltage_pu, steps, episodes)

    def _parts(self) -> tuple[Wiring, Routes, Timing, Watch, Mail, Desk, Readings]:
        plan = self.plan
        return plan.wiring, plan.routes, plan.timing, plan.watch, self.mail, self._desk, self.readings


@kernel
def _start(
    wiring: Wiring, routes: Routes, time: Timing, watch: Watch, mail: Mail, desk: Desk, readings: Readings,
    voltage_pu: Floats, steps: int, episodes: Mask,
) -> None:  # fmt: skip
    for e in range(len(episodes)):
        if episodes[e]:
            sense(watch, readings, mail, desk.change_pu, voltage_pu[e], e, np.int64(0))
            for step in range(1 - steps, 1):
                exchange(wiring, routes, time, mail, desk, e, step, np.bool_(True))


@kernel
def _step(
    wiring: Wiring, routes: Routes, time: Timing, watch: Watch, mail: Mail, desk: Desk, readings: Readings,
    setpoints: Floats, voltage_pu: Floats, steps: Ints, episodes: Mask,
) -> None:  # fmt: skip
    for e in range(len(episodes)):
        if episodes[e]:
            for agent in range(wiring.agents):
                mail.report[e, agent, REACTIVE_UTILISATION] = setpoints[e, agent, 0]
                mail.report[e, agent, CURTAILMENT] = setpoints[e, agent, 1]
            exchange(wiring, routes, time, mail, desk, e, steps[e], np.bool_(False))
            sense(watch, readings, mail, desk.change_pu, voltage_pu[e], e, steps[e])
