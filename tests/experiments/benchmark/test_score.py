from pathlib import Path

import pytest

from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.benchmark.score import Scores
from feedergym.experiments.records.episode_record import Record
from feedergym.experiments.reporting.score_plot import performance_profile


def results_of(**scenarios):
    """From each scenario's returns, by controller and then by seed."""
    records = [
        Record(
            Path("nowhere"),
            {"scenario": {"name": scenario}, "controller": {"name": name}, "seed": seed, "status": "ok"},
            {"return": value},
        )
        for scenario, controllers in scenarios.items()
        for name, returns in controllers.items()
        for seed, value in enumerate(returns)
    ]
    return Results(None, published=records)


def test_each_episode_has_its_own_scale():
    scores = Scores(
        results_of(
            small={"none": [-110, -210], "oracle": [-10, -10], "mine": [-20, -110]},
            large={"none": [-5000, -1000], "oracle": [0, -200], "mine": [-1000, 0]},
        )
    )
    assert scores.values["mine"] == [[0.9, 0.5], [0.8, 1.25]]
    assert {name: each.mean for name, each in scores.estimates.items()} == pytest.approx(
        {"oracle": 1, "mine": 0.85, "none": 0}
    )
    table = scores.table()
    assert [row.label for row in table.rows] == ["oracle ‡", "mine", "none"]
    assert [cell.text for cell in table.rows[1].cells] == ["0.8500", "0.8625", "0.5000", "4"]
    assert table.caveat == ""


def test_digits_and_profile_tell_good_controllers_apart():
    results = results_of(lane={"none": [-5002] * 2, "oracle": [-2] * 2, "good": [-6] * 2, "better": [-3] * 2})
    scores = Scores(results)
    assert [row.cells[0].text for row in scores.table().rows[1:3]] == ["0.9998", "0.9992"]
    [axes] = performance_profile(results, scores).axes
    _, better, good, _ = (line.get_xdata()[line.get_ydata() == 100].max() for line in axes.lines)
    assert (1 - 10**-better, 1 - 10**-good) == pytest.approx((0.9998, 0.9992), abs=2e-5)
    assert better - good > 0.1 * axes.get_xlim()[1]


def test_without_no_control_there_is_no_score():
    table = Scores(results_of(lane={"oracle": [-1], "mine": [-2]})).table()
    assert not table.rows and "Add none" in table.caveat


def test_without_the_oracle_zero_is_the_top_and_one_episode_has_no_interval():
    scores = Scores(results_of(a={"none": [-100], "mine": [-10]}, b={"none": [-100], "mine": [-30]}))
    table = scores.table()
    assert table.rows[0].cells[0][:2] == ("0.8000", "")
    assert "a return of zero is 1" in table.caption and "The oracle has not run" in table.caveat
    assert scores.csv().splitlines()[1] == "mine,0.8,,,2,a return of zero,"


@pytest.mark.parametrize(("none", "oracle"), [(-3, -3), (-3, -4), (-1.5, -0.6), (-5000, -4800)])
def test_an_episode_that_needs_no_control_or_allows_none_is_left_out(none, oracle):
    scores = Scores(results_of(lane={"none": [none, -100], "oracle": [oracle, 0], "mine": [-50, -50]}))
    assert scores.values["mine"] == [[0.5]]
    assert "nearly as well as the oracle are left out: 1" in scores.table().caveat
    assert "There is no score" in Scores(results_of(lane={"none": [none], "oracle": [oracle]})).table().caveat


def test_scales_are_not_mixed_and_who_skips_episodes_comes_last():
    scores = Scores(
        results_of(
            lane={"none": [-100, -100], "oracle": [0, 0], "shy": [-1], "mine": [-50, -50]},
            road={"none": [-100], "mine": [-1]},
        )
    )
    table = scores.table()
    assert [row.name for row in table.rows] == ["oracle", "mine", "none", "shy"]
    assert scores.estimates["mine"].mean == 0.5 and table.rows[-1].cells[-1].text == "1 of 2"
    assert "left out: 1 of road" in table.caveat and "comes last" in table.caveat
