import numpy as np
import pytest

from feedergym.envs.reward import AT, INFO
from feedergym.envs.scenarios import load_scenario
from feedergym.experiments.benchmark.leaderboard import bootstrap
from feedergym.experiments.episodes.metrics import METRICS, episode_metrics, jain_index


def metrics_of(steps=None, start_s=0.0, **columns):
    info = np.zeros((len(next(iter(columns.values()))), len(INFO)))
    for name, values in columns.items():
        info[:, AT[name]] = values
    scenario = load_scenario(steps=steps or len(info), step_s=900.0, sun={"start_s": start_s})
    return episode_metrics(scenario, info, -np.ones(len(info)))


def test_metrics_match_sums_worked_by_hand():
    metrics = metrics_of(
        violation_pu=[0, 0.02, 0.01, 0],
        v_min_pu=[0.99, 0.94, 0.96, 0.97],
        v_max_pu=[1.0, 1.06, 1.06, 1.04],
        available_kw=[0, 400, 400, 200],
        curtailed_kw=[0, 0, 100, 100],
        losses_kw=[4, 4, 4, 8],
        reactive_kvar=[0, 40, 40, 40],
        tap_operations=[0, 2, 0, 1],
        messages=[5, 5, 5, 4],
        inference_error_pu=[0, 0.004, 0, 0],
    )
    assert list(metrics) == list(METRICS)
    assert metrics == pytest.approx({
        "controllable_ratio": 0.5, "violation_pu_s": 27, "worst_v_min": 0.94, "worst_v_max": 1.06,
        "curtailed_fraction": 0.2, "curtailed_kwh": 50, "available_kwh": 250, "fairness": None,
        "losses_kwh": 5, "reactive_kvarh": 30, "tap_operations": 3, "settling_time_s": 3600, "messages": 19,
        "inference_error_pu": 0.001, "return": -4, "final_v_min": 0.97, "final_v_max": 1.04,
        "final_curtailment": 0.5, "steps": 4, "solved_steps": 4, "power_flow_failed": 0,
    })  # fmt: skip


@pytest.mark.parametrize(
    ("violation", "settling_s"), [([0, 0, 0, 0], 0), ([0, 1, 0, 0], 900), ([0, 1, 0, 1], None)]
)
def test_settling_counts_from_the_start_of_the_sun(violation, settling_s):
    assert metrics_of(start_s=1800.0, violation_pu=violation)["settling_time_s"] == settling_s


def test_steps_after_a_failed_power_flow_are_not_controlled():
    metrics = metrics_of(steps=10, reward_failure=[0, 0, -99], losses_kw=[4, 4, 4])
    assert (metrics["controllable_ratio"], metrics["losses_kwh"], metrics["power_flow_failed"]) == (0.2, 2, 1)
    assert metrics["final_v_max"] is metrics["settling_time_s"] is None


@pytest.mark.parametrize(("shares", "index"), [([0.2] * 4, 1), ([0.0] * 4, 1), ([0.4, 0, 0, 0], 0.25)])
def test_jain_index(shares, index):
    assert jain_index(np.array(shares)) == pytest.approx(index)


def test_the_bootstrap_interval_of_a_large_sample_is_the_normal_one():
    values = np.random.default_rng(1).normal(3, 2, 400)
    estimate, half = bootstrap(values), 1.96 * values.std() / 20
    assert (estimate.low, estimate.high) == pytest.approx(
        (values.mean() - half, values.mean() + half), abs=0.015
    )
