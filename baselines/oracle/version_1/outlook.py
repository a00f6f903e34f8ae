"""An episode's true future, in periods that grow longer with their distance."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.profiles import Conditions
from feedergym.envs.scenarios.world import World

_SAMPLES = 30
_PERIODS_S = 900, 900, 1800
_LATER_PERIODS_S = 3600
_DARK_S = 2700
"""A period without sun is longer by this."""
_BROKEN = 0.15
"""A period whose sun varies by more than this share of the peak has a bright and a dim spell."""


class Spell(NamedTuple):
    """The mean load and (agents,) sun of some of a period's time, which need not be all in one piece."""

    load_scale: Floats
    sun_pu: Floats
    minutes: float


class Period(NamedTuple):
    """The steps after the last period's, up to `last_step`.

    Attributes:
        spells: One, or a dim and a bright one.
        changes: How often the sky turns from one to the other.
    """

    last_step: int
    spells: tuple[Spell, ...]
    changes: int = 0

    @property
    def is_dark(self) -> bool:
        return not any(spell.sun_pu.any() for spell in self.spells)


class Outlook:
    """Draws the same sun and load as the environment does."""

    def __init__(self, world: World) -> None:
        self._conditions = Conditions(world.profiles, _SAMPLES)
        self._step_s, self._steps = world.scenario.step_s, world.scenario.steps
        self._share = world.inverters.peak_kw / world.inverters.peak_kw.sum()

    def reset(self, seed: int) -> None:
        """Turn to the episode of this seed."""
        for row in range(_SAMPLES):
            self._conditions.reset(row, seed)

    def at(self, step: int) -> tuple[Floats, Floats]:
        """The load and the sun of one step."""
        time_s = np.full(_SAMPLES, step * self._step_s)
        load_scale, sun_pu = self._conditions.sample(time_s, np.arange(_SAMPLES) == 0)
        return load_scale[0].copy(), sun_pu[0].copy()

    def periods(self, step: int, horizon_s: float) -> list[Period]:
        """From after this step, for that long or to the episode's end."""
        periods: list[Period] = []
        stop = max(min(step + horizon_s / self._step_s, self._steps), step + 1)
        while step < stop:
            length_s = _PERIODS_S[len(periods)] if len(periods) < len(_PERIODS_S) else _LATER_PERIODS_S
            period = self._period(step, length_s)
            if period.is_dark and (longer := self._period(step, length_s + _DARK_S)).is_dark:
                period = longer
            periods.append(period)
            step = period.last_step
        return periods

    def _period(self, before: int, length_s: float) -> Period:
        last = max(min(before + round(length_s / self._step_s), self._steps), before + 1)
        count = min(last - before, _SAMPLES)
        steps = before + np.ceil((np.arange(_SAMPLES) + 0.5) * (last - before) / count)
        sampled = self._conditions.sample(steps * self._step_s, np.arange(_SAMPLES) < count)
        load_scale, sun_pu = (values[:count] for values in sampled)
        brightness, minutes = sun_pu @ self._share, (last - before) * self._step_s / 60
        bright = (brightness > brightness.mean()) & (np.ptp(brightness) > _BROKEN)
        spells = tuple(
            Spell(load_scale[part].mean(axis=0), sun_pu[part].mean(axis=0), minutes * part.mean())
            for part in (~bright, bright)
            if part.any()
        )
        return Period(last, spells, int(np.diff(bright).sum()))
