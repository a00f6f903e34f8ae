"""The way from an environment to its control room."""

from typing import Any

from feedergym.envs.control_room import ControlRoom
from feedergym.envs.errors import InputError


def find_control_room(env: Any) -> ControlRoom | None:
    """`open_control_room`, or None of a scenario, or of environments in other processes."""
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, "control_room"):
        return inner.control_room()
    if hasattr(inner, "envs"):  # Gymnasium's or SB3's list of copies
        return ControlRoom.joined([open_control_room(copy) for copy in inner.envs])
    return None


def require_control_room(room: ControlRoom | None) -> ControlRoom:
    """The room, if one was found."""
    if room is None:
        raise InputError(
            "A control room needs the links of a feedergym environment in this process. Give the environment "
            "and not its scenario, and do not vectorise it with subprocesses."
        )
    return room


def open_control_room(env: Any) -> ControlRoom:
    """The control room of an environment: single, vector or PettingZoo, wrapped or not.

    An environment has one room. Opening it changes no observation or result. A room that is opened after an
    episode's first step hears nothing until reports have had time to arrive.
    """
    return require_control_room(find_control_room(env))


def in_order(observations: dict[str, Any], room: ControlRoom) -> dict[str, Any]:
    """PettingZoo's observations in the order in which the room knows the agents, who must all be there."""
    agents = room.model.stations[: len(room.model.rating_kva)]
    if observations and observations.keys() != set(agents):
        raise InputError(f"A central controller takes the observations of all {len(agents)} agents at once.")
    return {agent: observations[agent] for agent in agents if observations}
