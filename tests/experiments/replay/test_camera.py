"""Frames against what the environment itself returns, step by step."""

import numpy as np
import pytest

from feedergym.envs import COLUMN
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.replay import camera as camera_module
from feedergym.experiments.replay.camera import CUT, Camera
from feedergym.experiments.replay.scene import shown_nodes


def filmed(env, act=lambda step: 0.0):
    """The camera, its frames in their units, and each step's rows, info and monitored voltages."""
    camera, seen, (rows, info) = Camera(env.world), [], env.reset(seed=1)
    over = False
    while True:
        camera.note(env.simulation)
        seen.append((rows, info, env.state()[: env.world.monitored.sum()]))
        if over:
            return camera, {name: grid.counts / grid.per_unit for name, grid in camera.grids().items()}, seen
        rows, _, failed, truncated, info = env.step(np.zeros(env.action_space.shape) + act(len(seen)))
        over = failed or truncated


def test_frames_hold_the_truth_and_what_was_observed_and_a_partition_parts_them():
    env = VoltageControlEnv(
        "suburb", steps=40, communication={"outages": [{"start_s": 5, "partition": True}]}
    )
    camera, frames, seen = filmed(env, lambda step: [-0.01 * step, 0.005 * step])
    assert camera.steps == list(range(41))
    nodes = shown_nodes(env.world)[0]
    monitored = frames["nodes_pu"][:, nodes.argsort()][:, env.world.monitored[np.sort(nodes)]]
    for step, (rows, info, voltage_pu) in enumerate(seen):
        assert monitored[step] == pytest.approx(voltage_pu, abs=1e-4)
        assert frames["true_max"][step].max() == pytest.approx(info["v_max_pu"], abs=6e-5)
        assert frames["true_min"][step].min() == pytest.approx(info["v_min_pu"], abs=6e-5)
        assert frames["network_max"][step] == pytest.approx(
            1 + 0.05 * rows[:, COLUMN["network_max"]], abs=6e-5
        )
        assert frames["real"][step] == pytest.approx(rows[:, COLUMN["real_power"]], abs=6e-5)
    assert frames["voltage"] == pytest.approx(frames["true_voltage"], abs=1.1e-4)
    error = np.abs(frames["network_min"] - frames["true_min"].min(axis=1, keepdims=True)).max(axis=1)
    assert error[0] < 2e-4 and error[-1] > 0.01
    assert frames["cluster_max"][0] == pytest.approx(
        frames["true_max"][0, env.world.plan.stations.cluster[:12]], abs=2e-4
    )
    assert (frames["links"] == CUT).any(axis=1).tolist() == [step > 10 for step in range(41)]


def test_the_links_that_have_just_delivered_are_as_many_as_the_messages():
    _, frames, seen = filmed(VoltageControlEnv("suburb+loss", steps=20))
    assert (frames["links"][1:] == 0).sum(axis=1).tolist() == [info["messages"] for _, info, _ in seen[1:]]
    assert frames["links"].max() > 1


def test_coarse_voltages_stay_on_their_side_of_a_limit(monkeypatch):
    monkeypatch.setattr(camera_module, "_FINE", 100)
    env = VoltageControlEnv("suburb", steps=20, limits={"v_min_pu": 0.987, "v_max_pu": 1.05})
    _, frames, seen = filmed(env, lambda step: [-0.03 * step, 0])
    shown = frames["nodes_pu"][:, env.world.monitored[shown_nodes(env.world)[0]]]
    true = np.array([voltage_pu for *_, voltage_pu in seen])
    for outside in (lambda pu: pu > 1.05), (lambda pu: pu < 0.987):
        assert outside(true).any() and (outside(shown).sum(axis=1) == outside(true).sum(axis=1)).all()


def test_version_1_has_loadings_taps_charge_and_trips(works):
    env = VoltageControlEnv("works.toml", steps=6)
    _, frames, seen = filmed(env, lambda step: np.array([[0, 0], [0, 0], [0, 0], [0, -1], [1, 1], [0, 0]]))
    branch = dict(zip(env.world.equipment.ratings.elements, frames["branches"].T, strict=True))
    upstream = np.maximum(branch["Transformer.reg"], branch["Line.first"])
    assert (frames["true_loading"][:, 0] == np.maximum(upstream, branch["Line.thin"])).all()
    assert (frames["true_loading"][:, 1] == upstream).all()  # Its own line has only a default rating.
    assert frames["true_loading"][:, 0] == pytest.approx(
        [info["max_loading"] for _, info, _ in seen], abs=0.01
    )
    assert np.diff(frames["positions"][:, 0]).tolist() == [1] * 6
    stored_kwh = frames["state_of_charge"][:, 2:4] @ env.simulation.devices["battery"].capacity_kwh
    assert stored_kwh == pytest.approx([info["stored_kwh"] for _, info, _ in seen], rel=1e-3)
    assert frames["tripped"][1].sum() == seen[1][1]["trips"] > 0


def test_a_failed_episode_ends_with_its_last_solved_step_even_between_frames(project, monkeypatch):
    monkeypatch.setattr(camera_module, "MOST_VALUES", 300)
    camera, frames, seen = filmed(
        VoltageControlEnv("weak.toml"), lambda step: [-1 if step == 8 else -0.001 * step, 0]
    )
    assert camera.steps == [0, camera.stride, 7] and "failure" in seen[8][1]
    assert frames["first_action"][-1].tolist() == [-0.007, -0.007]
    assert frames["true_max"][-1].max() == pytest.approx(seen[7][1]["v_max_pu"], abs=6e-5)
