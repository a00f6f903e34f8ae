"""State that a controller keeps for each episode of a batch, and loses when that episode is reset."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from feedergym.envs.arrays import Floats32, Ints, Mask
from feedergym.envs.errors import InputError

Arrays = dict[str, NDArray[Any]]
"""A law's memory. Each array begins with the axes of the episodes, as the rows do."""


class Remembering(ABC):
    """A controller that may have memory."""

    @abstractmethod
    def following(self, env: Any) -> Self:
        """A copy with an empty memory, which follows the episodes of this environment."""


def attribute_of(env: Any, name: str) -> Any:
    """An attribute of the environment inside any wrappers; a list if it is made of copies; or None."""
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, "get_attr") and not hasattr(inner, name):  # Gymnasium's or SB3's list of copies
        return list(inner.get_attr(name))
    return getattr(inner, name, None)


class _Follower:
    """Tells from an environment's ``episode_clock`` what has happened to each episode since it last looked.

    A scenario, or None, has no clock: it stands for one episode that has made a step at every look.
    """

    def __init__(self, env: Any) -> None:
        self._env = env
        self._clock: Ints | None = None

    def stands(self) -> bool:
        """Whether no episode has moved since the last look."""
        return np.array_equal(attribute_of(self._env, "episode_clock"), self._clock)  # type: ignore[arg-type]

    def look(self, rows: Floats32) -> tuple[Mask, Mask]:
        """Which episodes are new, and which stand where they stood. Both have the episodes' axes."""
        found, last = attribute_of(self._env, "episode_clock"), self._clock
        clock = np.array(found if found is not None else [0, 0 if last is None else last[1] + 1])
        episodes = clock.shape[:-1]
        if rows.ndim < 2 or rows.shape[: len(episodes)] != episodes:
            raise InputError(
                "A controller with memory takes the whole observation of the environment that it was made "
                f"for, not one of shape {rows.shape}. Make a controller for each environment."
            )
        self._clock = clock
        if last is None:
            return np.ones(episodes, dtype=bool), np.zeros(episodes, dtype=bool)
        return clock[..., 0] != last[..., 0], (clock == last).all(axis=-1)


class Memory:
    """A law's arrays, which advance once in each step of the environment, however often it is asked."""

    def __init__(self, env: Any) -> None:
        self._env, self._follower, self._axes = env, _Follower(env), _axes_of(env)
        self._rows: Floats32 | None = None
        self._before: Arrays = {}
        self._after: Arrays = {}

    def follows(self, rows: Floats32) -> bool:
        """Whether these are the rows of the environment's present step, and not some of them, or others."""
        if rows.shape[:-1] != self._axes or getattr(self._env, "closed", False):
            return False
        return self._rows is None or not self._follower.stands() or np.array_equal(rows, self._rows)

    def recall(self, rows: Floats32, initial: dict[str, Any]) -> Arrays:
        """The arrays for the law to read and change, given these rows.

        Args:
            initial: What an episode that started now would remember. A number stands for one for each agent.
        """
        new, unmoved = self._follower.look(rows)
        if self._rows is None or new.all():
            before = filled(initial, rows)
        elif rows.shape != self._rows.shape:
            raise InputError(
                f"A controller with memory was given rows of shape {self._rows.shape}, and now "
                f"{rows.shape}. Give it all the agents' rows in every step."
            )
        else:
            before = self._after
            if unmoved.any():
                repeated = unmoved & (rows == self._rows).reshape(*new.shape, -1).all(axis=-1)
                before = _chosen(repeated, self._before, before)
            if new.any():
                before = _chosen(new, filled(initial, rows), before)
        self._rows, self._before = rows.copy(), before
        self._after = {name: array.copy() for name, array in before.items()}
        return self._after


def _axes_of(env: Any) -> tuple[int, ...] | None:
    """The axes before the features in an environment's observation. A scenario has none."""
    clock = attribute_of(env, "episode_clock")
    if clock is None:
        return None
    if np.ndim(clock) == 2 and len(getattr(env.observation_space, "shape", None) or ()) == 1:
        return (len(clock),)  # Stable-Baselines3's environments, if each is one agent.
    world = attribute_of(env, "world")
    return *np.shape(clock)[:-1], len((world[0] if isinstance(world, list) else world).inverters)


def filled(initial: dict[str, Any], rows: Floats32) -> Arrays:
    return {
        name: np.full(rows.shape[:-1], value, dtype=float) if np.ndim(value) == 0 else np.array(value)
        for name, value in initial.items()
    }


def _chosen(episodes: Mask, then: Arrays, otherwise: Arrays) -> Arrays:
    return {
        name: np.where(
            np.reshape(episodes, episodes.shape + (1,) * (array.ndim - episodes.ndim)), array, otherwise[name]
        )
        for name, array in then.items()
    }


class PerEpisode(Remembering):
    """Runs a controller that was written for one episode. Each episode gets a new one of its own.

    Args:
        make: Such as a class, whose instances map (agents, features) to (agents, 2).
        env: A single or a vector environment.
    """

    def __init__(self, make: Callable[[], Callable[[Floats32], Any]], env: Any) -> None:
        self._make, self._follower = make, _Follower(env)
        self._controllers: dict[tuple[int, ...], Callable[[Floats32], Any]] = {}

    def __call__(self, observation: Floats32) -> Any:
        new = self._follower.look(observation)[0]
        actions = []
        for episode in np.ndindex(new.shape):
            if new[episode]:
                self._controllers[episode] = self._make()
            actions.append(self._controllers[episode](observation[episode]))
        return np.array(actions) if new.ndim else actions[0]

    def following(self, env: Any) -> Self:
        return type(self)(self._make, env)


def following(controller: Any, env: Any) -> Any:
    """A controller of ours with an empty memory that follows this environment. Any other is left as it is."""
    return controller.following(env) if isinstance(controller, Remembering) else controller
