"""Statistics over episodes, with bootstrap intervals. The same values always give the same interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats

RESAMPLES = 5000
FEWEST_EPISODES = 10
"""With fewer, a bootstrap's interval is too narrow to call a difference significant."""

_MOST_DRAWS = 2**22  # At once.


class Estimate(NamedTuple):
    """A mean over episodes, with its 95% confidence interval; that of a single episode has no width."""

    mean: float
    low: float
    high: float
    episodes: int

    @property
    def significant(self) -> bool:
        """Whether there are enough episodes, and the interval excludes zero."""
        return self.episodes >= FEWEST_EPISODES and (self.low > 0 or self.high < 0)


def bootstrap(values: Sequence[float]) -> Estimate | None:
    """The mean and its percentile-bootstrap interval."""
    if not len(values):
        return None
    sample = np.array(values, dtype=float)
    means = sample[np.random.default_rng(0).integers(len(sample), size=(RESAMPLES, len(sample)))].mean(axis=1)
    return _estimate(float(sample.mean()), means, len(sample))


def interquartile_mean(strata: Sequence[Sequence[float]]) -> Estimate:
    """The mean of the middle half of all values, and its interval from resampling each stratum on its own."""
    samples, generator = [np.array(stratum, dtype=float) for stratum in strata], np.random.default_rng(0)
    pooled, means = np.concatenate(samples), []
    at_once = max(_MOST_DRAWS // len(pooled), 1)
    for first in range(0, RESAMPLES, at_once):
        count = min(at_once, RESAMPLES - first)
        drawn = np.hstack([generator.choice(sample, (count, len(sample))) for sample in samples])
        means.append(_middle_mean(drawn))
    return _estimate(float(_middle_mean(pooled)), np.concatenate(means), len(pooled))


def _middle_mean(values: Floats) -> Floats:
    """Along the last axis. SciPy's `trim_mean` is the same, but every report would pay for its import."""
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(axis=-1)


def _estimate(mean: float, resampled: Floats, episodes: int) -> Estimate:
    low, high = np.quantile(resampled, (0.025, 0.975)).tolist()
    return Estimate(mean, min(low, mean), max(high, mean), episodes)
