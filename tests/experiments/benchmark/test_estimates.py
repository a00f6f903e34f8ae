import numpy as np
import pytest
from scipy import stats

from feedergym.experiments.benchmark import estimates
from feedergym.experiments.benchmark.estimates import bootstrap, interquartile_mean


def test_the_interquartile_mean_is_that_of_the_middle_half_of_all_strata():
    assert interquartile_mean([[-1000, 1, 2], [3, 4, 5, 10, 1000]]).mean == (2 + 3 + 4 + 5) / 4


def test_differences_between_strata_do_not_widen_the_interval():
    assert interquartile_mean([[0.0] * 6, [1.0] * 6]) == (0.5, 0.5, 0.5, 12)


@pytest.mark.parametrize("most_draws", [2**22, 10_000])
def test_the_interval_is_that_of_scipys_bootstrap_of_independent_samples(most_draws, monkeypatch):
    monkeypatch.setattr(estimates, "_MOST_DRAWS", most_draws)
    generator = np.random.default_rng(1)
    strata = [generator.normal(centre, 1, size) for centre, size in ((0, 10), (1, 20), (3, 10))]

    def middle(*samples, axis):
        return np.sort(np.concatenate(samples, axis), axis)[..., 10:30].mean(axis)

    low, high = stats.bootstrap(strata, middle, method="percentile", rng=generator).confidence_interval
    assert interquartile_mean(strata)[1:3] == pytest.approx((low, high), abs=0.04 * (high - low))


@pytest.mark.parametrize(
    ("differences", "significant"),
    [
        ([5.0] * 9, False),
        ([5.0] * 10, True),
        ([-5.0] * 10, True),
        ([1.0, -1.0] * 5, False),
        ([0.0] * 10, False),
    ],
)
def test_significance_takes_ten_episodes_and_an_interval_without_zero(differences, significant):
    assert bootstrap(differences).significant is significant
