import io
import zipfile
from dataclasses import replace
from functools import partial
from importlib.resources import files

import gymnasium as gym
import numpy as np
import pytest

from feedergym.baselines.learned import SHIPPED, Policy, load_policy
from feedergym.baselines.residual import Residual, VectorResidual
from feedergym.controllers import make_controller
from feedergym.controllers.registry import setting_of
from feedergym.envs import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of

ID = "feedergym/VoltageControl-v0"


def scores(scenario, make):
    episodes = evaluate(build_world(load_scenario(scenario, split="test")), make, 8)
    return partial(mean_of, episodes)


@pytest.mark.parametrize("name", ["ppo", "sac", "residual"])
def test_shipped_policies_say_how_they_were_made_and_control_the_suburb(name):
    assert name in SHIPPED
    policy = load_policy(name)
    assert f"--seed {policy.metadata['seed']}" in policy.metadata["command"]
    assert policy.metadata["timesteps"] > 0 and policy.metadata["observation_version"] == 0
    ours = scores("suburb", policy.controller)
    assert ours("violation_pu_s") < 0.1 * scores("suburb", partial(make_controller, "none"))("violation_pu_s")
    assert ours("return") > scores("suburb", partial(make_controller, "volt-var"))("return")
    assert ours("curtailed_fraction") < 0.2


@pytest.mark.parametrize("scenario", ["suburb", "ieee123"])
def test_residual_curtails_a_fifth_less_than_its_reference_and_controls_as_well(scenario, request):
    if scenario != "suburb":
        request.getfixturevalue("public_data")
    ours = scores(scenario, load_policy("residual").controller)
    theirs = scores(scenario, partial(make_controller, "coordinated"))
    assert ours("curtailed_fraction") <= 0.8 * theirs("curtailed_fraction")
    assert ours("controllable_ratio") >= theirs("controllable_ratio")


def test_a_file_round_trips_and_bad_ones_are_named(tmp_path):
    policy, path = load_policy("ppo"), tmp_path / "policy.npz"
    policy.save(path)
    assert load_policy(tmp_path).to_bytes() == policy.to_bytes()

    replace(policy, metadata=policy.metadata | {"observation_version": 7}).save(path)
    with pytest.raises(InputError, match="observation version 7"):
        load_policy(path)
    path.write_bytes(policy.to_bytes()[:900])
    with pytest.raises(InputError, match="damaged"):
        load_policy(path)
    pickled = io.BytesIO()
    np.save(pickled, np.array({"a": 1}, dtype=object))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("metadata.npy", pickled.getvalue())
    with pytest.raises(InputError, match="allow_pickle"):
        load_policy(path)


@pytest.mark.parametrize(
    ("make", "wrap"), [(partial(gym.make, ID), Residual), (partial(gym.make_vec, ID, 2), VectorResidual)]
)
def test_a_zero_correction_is_the_reference_and_another_is_not(make, wrap):
    plain, wrapped = make(), wrap(make(), "coordinated")
    reference, zero = make_controller("coordinated", plain), np.zeros(plain.action_space.shape)
    observation, _ = plain.reset(seed=2)
    wrapped.reset(seed=2)
    for _ in range(20):
        observation = plain.step(reference(observation))[0]
        np.testing.assert_array_equal(wrapped.step(zero)[0], observation)
    assert np.all(
        wrapped.step(zero + 0.5)[4]["curtailed_kw"] > plain.step(reference(observation))[4]["curtailed_kw"]
    )


@pytest.mark.parametrize("name", ["ppo", "sac", "residual"])
def test_a_file_of_format_1_is_written_back_as_it_was_and_says_what_was_privileged(name):
    policy = load_policy(name)
    assert policy.to_bytes() == (files("feedergym.baselines") / "policies" / f"{name}.npz").read_bytes()
    assert policy.metadata["format_version"] == 1 and "true voltages" in policy.privileged
    assert replace(policy, metadata=policy.metadata | {"recipe": {"reward": "team"}}).privileged is None


def rows_policy(**changes):
    """PV systems answer their voltage, and batteries their charge. Each says its other feature."""
    weights = [[[-1, 0, 0], [0, 0, 1]], [[0, 0, 1], [0, -1, 0]]]
    metadata = {
        "encoding": "rows",
        "observation_version": 1,
        "features": ["voltage", "state_of_charge"],
        "networks": [["pv"], ["battery"]],
        "activations": ["tanh"],
        "outputs": 3,
        "privileged": "the true state",
    }
    return Policy(tuple(np.float32(weights)), tuple(np.zeros((2, 3), np.float32)), metadata | changes)


def test_a_file_of_format_2_has_a_network_for_each_kind_and_writes_messages(tmp_path):
    rows_policy().save(tmp_path / "policy.npz")
    policy = load_policy(tmp_path)
    assert policy.metadata["format_version"] == 2 and policy.privileged == "the true state"
    assert policy.to_bytes() == rows_policy().to_bytes()

    scenario = load_scenario("suburb+storage+switching", message_size=2)
    setting = setting_of(scenario)
    rows = np.zeros((3, len(setting.features)), np.float32)
    rows[:, [setting.column("voltage"), setting.column("state_of_charge")]] = 0.3, 0.7
    rows[range(3), [setting.column(f"is_{kind}") for kind in ("pv", "battery", "regulator")]] = 1
    expected = np.tanh([[-0.3, 0, 0.7, 0], [0, -0.7, 0.3, 0], [0, 0, 0, 0]])
    np.testing.assert_allclose(policy.controller(scenario)(rows), expected, rtol=1e-6)
    np.testing.assert_allclose(policy.controller(scenario)(rows[1]), expected[1], rtol=1e-6)
    with pytest.raises(InputError, match="message_size = 1"):
        policy.controller(load_scenario("suburb"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"encoding": "words"}, "has encoding words"),
        ({"networks": [["pv"], ["windmill"]]}, "kinds of agent"),
        ({"features": ["voltage"]}, "do not fit"),
        ({"outputs": 2}, "wrong shape"),
    ],
)
def test_a_bad_file_of_format_2_is_named(changes, message, tmp_path):
    rows_policy(**changes).save(tmp_path / "policy.npz")
    with pytest.raises(InputError, match=message):
        load_policy(tmp_path)
