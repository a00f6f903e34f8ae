"""What a central controller knows and can do: a model, delayed readings, and commands that take time."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from feedergym.envs.arrays import Floats, Floats32, Ints
from feedergym.envs.errors import InputError

COMMAND_SIZE = 4
"""The most numbers in a command."""


class Model(NamedTuple):
    """The constants of a control room. Powers are shares of each agent's rating, and times are in steps.

    A *section* is a set of branches with one enforced rating, one cluster and the same agents beyond them.
    Version 0 has none.

    Attributes:
        site: The leader at which the room stands: the one with the least delay to the agents.
        stations: Their names. The agents come first, in the order of their rows.
        rating_kva: (agents,)
        dv_dp, dv_dq: (nodes, agents) Each node's rise in pu at an agent's whole rating, with taps fixed.
        regulator: (nodes,) The nearest live regulator above each, or -1.
        relay_dp, relay_dq: (regulators, agents) The rise in pu at each one's relay, which taps will undo.
        section_share: (sections, agents) An agent's rating over the section's, if it is beyond that; else 0.
        delay: (stations,) From each to the room, or back, with all links up; infinite if there is no route.
        timeout: The silence after which a station counts a neighbour as lost.
    """

    site: str
    stations: tuple[str, ...]
    rating_kva: Floats
    v_min_pu: float
    v_max_pu: float
    dv_dp: Floats32
    dv_dq: Floats32
    regulator: Ints
    relay_dp: Floats32
    relay_dq: Floats32
    section_share: Floats32
    delay: Floats
    timeout: int


class Readings(NamedTuple):
    """The newest reports that have reached the room. Of a vector environment, they have a leading axis.

    What has not been heard is NaN, with an infinite age and the node -1.

    Attributes:
        age: (stations,) Steps since the station read what follows.
        voltage_pu: (stations, 3) At the nodes that it measures.
        high_pu, high_node, low_pu, low_node: (stations,) The extremes of the nodes that it watches.
        available_power, available_change, real_power, reactive_power, reactive_limit: (agents,) As in a row.
        section_age: (sections,) Steps since the section's leader read what follows.
        loading: (sections,) The highest current over the rating.
        export_p, export_q: (sections,) What inverters make beyond it less what loads use, over the rating.
        meter_age: () In meter periods.
    """

    age: Floats
    voltage_pu: Floats
    high_pu: Floats
    high_node: Ints
    low_pu: Floats
    low_node: Ints
    available_power: Floats
    available_change: Floats
    real_power: Floats
    reactive_power: Floats
    reactive_limit: Floats
    section_age: Floats
    loading: Floats
    export_p: Floats
    export_q: Floats
    meter_age: Floats


class Lines(Protocol):
    """The room's end of the links of one batch of episodes."""

    @property
    def model(self) -> Model: ...

    def __len__(self) -> int: ...

    def read(self) -> Readings: ...

    def send(self, commands: Floats) -> tuple[Floats, Floats]: ...


class ControlRoom:
    """A room at one leader, which hears every station and commands every agent over the scenario's links.

    Get it from `feedergym.controllers.open_control_room`. It starts again with each episode.
    """

    def __init__(self, lines: Sequence[Lines], batched: bool) -> None:
        self._lines, self._episodes = lines, (sum(map(len, lines)),) * batched
        self.model = lines[0].model

    @classmethod
    def joined(cls, rooms: Sequence["ControlRoom"]) -> "ControlRoom":
        """The room of a vector environment that is made of the environments of these."""
        return cls([lines for room in rooms for lines in room._lines], batched=True)

    def read(self) -> Readings:
        """What the room holds now."""
        return Readings._make(map(self._gathered, zip(*(lines.read() for lines in self._lines), strict=True)))

    def send(self, commands: Any) -> tuple[Floats, Floats]:
        """Send each agent up to `COMMAND_SIZE` numbers, in place of any that were sent in this step.

        Args:
            commands: (agents, numbers), after the axis of a vector environment's episodes.

        Returns:
            The newest command that each agent holds, never the one just sent, and (agents,) the steps since
            that was sent. An agent that holds none has NaN and an infinite age.
        """
        expected = (*self._episodes, len(self.model.rating_kva))
        try:
            commands = np.asarray(commands, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"Commands must be an array of numbers, not {commands!r:.80}.") from None
        if commands.shape[:-1] != expected or not 1 <= commands.shape[-1] <= COMMAND_SIZE:
            raise InputError(
                f"Commands have the shape {commands.shape}. This control room needs {expected} and then an "
                f"axis of 1 to {COMMAND_SIZE} numbers."
            )
        edges = np.cumsum([len(lines) for lines in self._lines[:-1]], dtype=int)
        shares = np.split(commands.reshape(-1, *commands.shape[-2:]), edges)
        held = [lines.send(share) for lines, share in zip(self._lines, shares, strict=True)]
        commands, age = map(self._gathered, zip(*held, strict=True))
        return commands, age

    def _gathered(self, parts: Sequence[Any]) -> Any:
        whole = np.concatenate(parts)
        return whole if self._episodes else whole[0]
