"""The reports that stations send to a control room, and the commands that it sends to agents."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.comms.courier import Courier
from feedergym.envs.comms.packed_extremes import HIGHEST, LOWEST, if_known, node_of, voltage_of
from feedergym.envs.comms.stations import CHANNELS
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.episode_blocks import Lanes, block_at, lanes_of
from feedergym.envs.compiled.kernels import kernel
from feedergym.envs.compiled.simd_views import rows_in
from feedergym.envs.control_room import COMMAND_SIZE, Model, Readings
from feedergym.envs.devices.protocol import Device, Parts
from feedergym.envs.grid.engine import Solution
from feedergym.envs.instruments.loading import Loading
from feedergym.envs.instruments.room_model import place_room, room_model
from feedergym.envs.instruments.sections import Sections
from feedergym.envs.size_limits import require_within

MAX_STATIONS = 4_000
MAX_SENSITIVITIES = 50_000_000
_TOO_LARGE = "Use a distributed controller, or a scenario with fewer inverters."
_HIGH, _HIGH_NODE, _LOW, _LOW_NODE, _POWERS = range(CHANNELS, CHANNELS + 5)
_FIELDS = _POWERS + 5


class Telemetry(Device):
    """A control room's links. A simulation has them only once a controller has asked for the room."""

    kind: ClassVar[str] = "telemetry"

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        world, layer, (batch, agents) = parts.world, parts.layer, parts.fleet.p_kw.shape
        stations, pairs = len(world.plan.stations), len(world.network.nodes) * agents
        require_within("stations for a control room", stations, MAX_STATIONS, _TOO_LARGE)
        require_within("nodes x agents for a control room", pairs, MAX_SENSITIVITIES, _TOO_LARGE)
        self._parts, site = parts, place_room(world.plan)[0]
        self._sections = Sections(world) if Loading.kind in parts.devices else None

        def to_room(origin: Ints, fields: int) -> Courier:
            return Courier(layer, origin, np.arange(len(origin)), np.full(len(origin), site), fields)

        self._reports, self._up = (
            np.zeros((batch + 1, stations, _FIELDS)),
            to_room(np.arange(stations), _FIELDS),
        )
        self._read_voltages = Bound(
            _read_voltages, layer.lanes, layer.buffers.sent, layer.buffers.own_extremes, self._reports
        )
        self._flows = None
        if self._sections is not None and len(self._sections.leader):
            self._flows = to_room(self._sections.leader, 3)
        # A command ends with the step in which it was sent. The room repeats it until there is another.
        self._commands = np.full((batch, agents, COMMAND_SIZE + 1), np.nan)
        everyone = np.arange(agents)
        self._down = Courier(layer, np.full(agents, site), everyone, everyone, COMMAND_SIZE + 1)

    def __len__(self) -> int:
        return len(self._commands)

    @cached_property
    def model(self) -> Model:
        return room_model(self._parts.world, self._sections)

    def reset(self, sun_pu: Floats, episodes: Mask) -> None:
        self._commands[episodes] = np.nan

    def follow(self, solution: Solution, episodes: Mask) -> None:
        self.exchange(episodes)

    def exchange(self, episodes: Mask) -> None:
        """Send these episodes' reports of the present step, and deliver what is due."""
        parts, fleet, rating = self._parts, self.fleet, self._parts.world.inverters.rating_kva
        self._read_voltages(parts.steps, episodes)
        powers = fleet.available_kw, fleet.available_change_kw, fleet.p_kw, fleet.q_kvar
        for field, power in enumerate((*powers, fleet.reactive_limit_kvar), _POWERS):
            self._reports[:-1, : len(rating), field] = power / rating
        self._up.carry(self._reports[:-1], parts.steps, episodes)
        if self._sections is not None and self._flows is not None:
            loading = parts.devices[Loading.kind].branches
            flows = self._sections.read(loading, fleet, parts.conditions.load_scale)
            self._flows.carry(np.ascontiguousarray(flows), parts.steps, episodes)
        self._down.carry(self._commands, parts.steps, episodes)

    def read(self) -> Readings:
        """What has reached the room, in arrays that the next step overwrites."""
        parts, held, flows = self._parts, self._up.held, self._flows
        nodes = np.fmax(held[..., [_HIGH_NODE, _LOW_NODE]], -1).astype(np.int64)
        sections = np.zeros((len(self), 0, 3)) if flows is None else flows.held
        return Readings._make([
            self._up.age, held[..., :CHANNELS],
            held[..., _HIGH], nodes[..., 0], held[..., _LOW], nodes[..., 1],
            *held[:, : self._commands.shape[1], _POWERS:].transpose(2, 0, 1),
            sections[..., 0] if flows is None else flows.age, *sections.transpose(2, 0, 1),
            (parts.steps - parts.layer.readings.metered_step) / parts.world.plan.watched.meter_steps,
        ])  # fmt: skip

    def send(self, commands: Floats) -> tuple[Floats, Floats]:
        """Send (batch, agents, numbers). Gives what agents hold, and its age."""
        steps, numbers = self._parts.steps, commands.shape[-1]
        self._commands[..., :numbers], self._commands[..., numbers:-1] = commands, np.nan
        self._commands[..., -1] = steps[:, None]
        # No agent is at the room, so carrying this step again changes only what is yet to arrive.
        self._down.carry(self._commands, steps, np.ones(len(steps), dtype=bool))
        age = steps[:, None] - self._down.held[..., -1]
        # The courier takes its first items to have stood for long, which no command has.
        arrived = (self._down.age <= steps[:, None]) & np.isfinite(age)
        held = np.where(arrived[..., None], self._down.held[..., :numbers], np.nan)
        return held, np.where(arrived, age, np.inf)


@kernel
def _read_voltages(
    lanes: Lanes, sent: Floats, own_extremes: Floats, reports: Floats, steps: Ints, episodes: Mask
) -> None:
    """Copy what stations tell their neighbours, so with their noise and any false offset."""
    for number in range(len(sent)):
        block = block_at(lanes, number, steps, episodes)
        said, own, report = (
            lanes_of(sent, block),
            lanes_of(own_extremes, block),
            rows_in(reports, block.target),
        )
        for station in range(sent.shape[1]):
            for channel in range(CHANNELS):
                report[station, channel] = said[station, channel]
            high, low = own[station, HIGHEST], own[station, LOWEST]
            report[station, _HIGH] = if_known(high, voltage_of(high, False), np.nan)
            report[station, _HIGH_NODE] = if_known(high, node_of(high), np.nan)
            report[station, _LOW] = if_known(low, voltage_of(low, True), np.nan)
            report[station, _LOW_NODE] = if_known(low, node_of(low), np.nan)
