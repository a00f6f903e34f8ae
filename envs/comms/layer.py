"""The communication layer of a batch of episodes."""

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.buffers import (
    CURTAILMENT,
    NEVER,
    REACTIVE_UTILISATION,
    REPORT_FIELDS,
    Buffers,
    LinkArrays,
    Scratch,
)
from feedergym.envs.comms.messages import exchange
from feedergym.envs.comms.packed_extremes import EXTREMES, UNKNOWN
from feedergym.envs.comms.plan import Plan
from feedergym.envs.comms.routes import Routes, Timing
from feedergym.envs.comms.sensing import Readings, WatchedNodes, sense
from feedergym.envs.compiled import episode_blocks
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.episode_blocks import Block, Lanes, block_at, lanes_of, rows_of
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.compiled.simd import any_of
from feedergym.envs.moved import renamed


def episode_bytes(plan: Plan) -> int:
    """The size of one episode's delay lines."""
    links = plan.link_arrays
    return 8 * (int(links.report_slot[-1]) * REPORT_FIELDS + int(links.extreme_slot[-1]) * EXTREMES)


def forget(buffers: Buffers, episodes: Mask) -> None:
    """Empty these episodes' links."""
    block, lane = np.divmod(np.flatnonzero(episodes), buffers.sent.shape[-1])
    for reports in buffers.sent, buffers.report_queue, buffers.received:
        reports[block, ..., lane] = np.nan
    buffers.extreme_queue[block, ..., lane] = buffers.extremes[block, ..., lane] = UNKNOWN
    buffers.heard_step[block, :, lane] = NEVER


class Layer:
    """Sensors, meters and messages. True voltages enter here, and go only as far as they are delivered.

    Args:
        whole_reports: Whether links carry even what their receivers have no use for.
    """

    mail = renamed("buffers")

    def __init__(
        self,
        plan: Plan,
        batch: int,
        nodes: int,
        allowance_pu: Floats | None = None,
        whole_reports: bool = False,
    ) -> None:
        self.plan, self.lanes = plan, episode_blocks.lanes_for(batch)
        stations = len(plan.stations)
        self.buffers = Buffers.of(plan.link_arrays, stations, batch)
        self.readings = Readings(
            metered=episode_blocks.zeros(batch, nodes),
            pending=np.zeros((batch, nodes)),
            metered_step=np.zeros(batch, dtype=np.int64),
            false_offset_pu=np.zeros((batch, stations)),
            error_pu=np.zeros(batch + 1),
            allowance_pu=np.zeros((0, 0, 2)) if allowance_pu is None else allowance_pu,
        )
        scratch = Scratch.of(stations, len(plan.links), len(plan.watched.feed_link), len(self.lanes))
        links = plan.link_arrays
        if whole_reports:
            links = links._replace(first_field=np.zeros_like(links.first_field))
        tables = self.lanes, links, plan.routes, plan.timing, plan.watched
        parts = *tables, self.buffers, scratch, self.readings
        longest = max(plan.routes.reach_steps.max(), plan.timing.fast_steps, plan.timing.slow_steps)
        self._start, self._step = Bound(_advance, *parts, int(longest)), Bound(_advance, *parts, 0)

    def reset(self, keys: Ints, voltage_pu: Floats, episodes: Mask) -> None:
        """Start episodes as if these voltages had stood, with idle inverters, for as long as news travels."""
        plan, buffers, rows = self.plan, self.buffers, np.flatnonzero(episodes)
        buffers.key[rows] = keys
        self.readings.metered_step[rows] = 0
        forget(buffers, episodes)
        idle, steps = np.zeros((len(episodes), plan.stations.agents, 2)), np.zeros(len(episodes), np.int64)
        self._start(idle, voltage_pu, steps, episodes)
        buffers.delivered[rows] = 0

    def step(self, setpoints: Floats, voltage_pu: Floats, steps: Ints, episodes: Mask) -> None:
        """Carry the last readings and the new set-points for one step, then read the new voltages.

        Args:
            setpoints: (batch, agents, 2) The reactive utilisation and curtailment that each agent announces.
        """
        self._step(setpoints, voltage_pu, steps, episodes)


@kernel
def _advance(
    lanes: Lanes, links: LinkArrays, routes: Routes, time: Timing, watched: WatchedNodes, buffers: Buffers,
    scratch: Scratch, readings: Readings, lead: int, setpoints: Floats, voltage_pu: Floats, steps: Ints,
    episodes: Mask,
) -> None:  # fmt: skip
    """Exchange and then sense; or, to start, sense and then exchange without loss for `lead` steps."""
    for number in range(len(buffers.sent)):
        block = block_at(lanes, number, steps, episodes)
        if not any_of(block.active):
            continue
        sent, announced = lanes_of(buffers.sent, block), rows_of(setpoints, block)
        for agent in range(links.agents):
            sent[agent, REACTIVE_UTILISATION] = announced[agent, 0]
            sent[agent, CURTAILMENT] = announced[agent, 1]
        if not lead:
            exchange(links, routes, time, buffers, scratch, block, links.packet_loss)
        sense(watched, readings, buffers, scratch.change_pu, voltage_pu, block)
        for step in range(1 - lead, 1):
            earlier = Block(number, block.active, block.episode, block.target, block.step + float(step))
            exchange(links, routes, time, buffers, scratch, earlier, 0.0)
