import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from feedergym.controllers import make_controller
from feedergym.envs import COLUMN, FEATURES, InputError
from feedergym.envs.reward import INFO
from feedergym.envs.scenarios.variants import VARIANTS
from feedergym.envs.simulation import EngineWarning
from feedergym.envs.single import VoltageControlEnv

ENGINES = ["opendss", "batched"]


def play(env, seed, steps=12):
    """What a reset and seeded random actions return."""
    actions = np.random.default_rng(1).uniform(-1, 1, (steps, *env.action_space.shape))
    return [env.reset(seed=seed), *map(env.step, actions)]


def closed_loop(env, steps):
    """Observations and infos under the reference controller."""
    policy, (rows, _) = make_controller("coordinated", env), env.reset(seed=3)
    observations, infos = [], []
    for _ in range(steps):
        rows, _, terminated, _, info = env.step(policy(rows))
        assert rows in env.observation_space and not terminated
        observations.append(rows)
        infos.append(info)
    return np.array(observations), {name: np.array([info[name] for info in infos]) for name in INFO}


@pytest.mark.parametrize(
    ("engine", "controls"), [("opendss", "frozen"), ("opendss", "live"), ("batched", "frozen")]
)
def test_a_seed_gives_the_same_bits_whatever_came_before(village, engine, controls):
    world = village(
        step_s=20,
        feeder={"controls": controls},
        communication={"packet_loss": 0.3, "outages": [{"partition": True, "start_s": 40}]},
        sensing={"noise_pu": 0.002, "meter_period_s": 60},
        faults=[{"kind": "stuck", "start_s": 60}, {"kind": "false-reports", "start_s": 80}],
    )
    fresh, used = (VoltageControlEnv(world, engine=engine) for _ in range(2))
    expected = play(fresh, 5)
    assert not data_equivalence(play(used, 6)[0], expected[0])
    play(used, 7, steps=7)
    assert data_equivalence(play(used, 5), expected, exact=True)
    assert data_equivalence(play(used, None), play(fresh, None), exact=True)


def test_splits_give_a_seed_different_episodes(village):
    starts = [VoltageControlEnv(village(), split=s).reset(seed=0)[1] for s in ("train", "validation", "test")]
    assert len({info["v_max_pu"] for info in starts}) == 3


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike_and_apart(village, engine, clone):
    env = VoltageControlEnv(village(), engine=engine)
    play(env, 0, steps=3)
    twin, action = clone(env), np.full((14, 2), 0.3)
    assert data_equivalence(twin.state(), env.state(), exact=True)
    ahead = [env.step(action) for _ in range(3)]
    assert data_equivalence([twin.step(action) for _ in range(3)], ahead)


def test_results_and_actions_belong_to_the_caller(village):
    env = VoltageControlEnv(village())
    expected, action = copy.deepcopy(play(env, 0)), np.full((14, 2), 3.0)
    kept = play(env, 0)
    assert data_equivalence(kept, expected, exact=True)
    env.reset(seed=0)[0][:] = env.state()[:] = np.nan
    assert np.isfinite(env.step(action)[0]).all() and np.isfinite(env.state()).all()
    assert (action == 3).all()


def test_an_episode_is_truncated_at_its_length_and_needs_a_reset(village):
    env, action = VoltageControlEnv(village()), np.zeros((14, 2))
    with pytest.raises(gym.error.ResetNeeded):
        env.step(action)
    steps = play(env, 0)[1:]
    assert [step[2:4] for step in steps] == [(False, False)] * 11 + [(False, True)]
    assert [step[4]["time_s"] for step in steps] == [0.5 * k for k in range(1, 13)]
    assert all(type(step[1]) is float and tuple(step[4]) == INFO for step in steps)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(action)
    env.close()
    with pytest.raises(gym.error.ClosedEnvironmentError):
        env.reset()


def test_every_feature_moves_in_time_or_is_a_constant_of_the_feeder(village):
    world = village(
        steps=60,
        communication={"scope": "cluster", "packet_loss": 0.6, "timeout_s": 1.5},
        sensing={"meter_period_s": 10},
    )
    rows = np.array([result[0] for result in play(VoltageControlEnv(world), 0, steps=60)])
    names = np.array(list(COLUMN))
    still = names[np.ptp(rows, axis=0).max(axis=0) == 0].tolist()
    fixed = [f"{who}_dv_d{what}" for who in ("own", "fleet", "peak") for what in "pq"]
    assert still == [*fixed, "network_delay"]
    alike = names[np.ptp(rows, axis=1).max(axis=0) == 0].tolist()
    assert set(alike) <= {"meter_age", "network_delay"}
    assert (rows[0, :, [COLUMN[name] for name in fixed]] > 0).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_inverters_keep_their_limits_and_report_what_they_do(village, engine):
    env = VoltageControlEnv(village(solar={"oversize": 0.7}), engine=engine)
    fleet, rating = env.simulation.fleet, env.world.inverters.rating_kva
    before, clipped = env.reset(seed=0)[0], False
    for action in np.random.default_rng(0).uniform(-2, 2, (12, 14, 2)):
        rows = env.step(action)[0]
        available, p, q = fleet.available_kw[0], fleet.p_kw[0], fleet.q_kvar[0]
        utilisation, curtailment = action[:, 0].clip(-1, 1), action[:, 1].clip(0, 1)
        assert (p >= 0).all() and (p <= available).all() and (np.hypot(p, q) <= rating * (1 + 1e-12)).all()
        clipped |= (available == rating).any()
        np.testing.assert_allclose(p, available * (1 - curtailment))
        np.testing.assert_allclose(q, utilisation * np.sqrt(rating**2 - p**2))
        expected = {
            "available_power": available / rating,
            "available_change": available / rating - before[:, COLUMN["available_power"]],
            "real_power": p / rating,
            "reactive_power": q / rating,
            "reactive_limit": np.sqrt(1 - (p / rating) ** 2),
            "reactive_utilisation": utilisation,
            "curtailment": curtailment,
        }
        for name, value in expected.items():
            np.testing.assert_allclose(rows[:, COLUMN[name]], value, atol=1e-6, err_msg=name)
        voltage = env.simulation.voltage_pu[0, env.world.monitored]
        truth = np.concatenate([voltage, available / rating, p / rating, q / rating])
        np.testing.assert_allclose(env.state(), truth, atol=1e-6)
        assert env.state() in env.state_space and rows in env.observation_space
        before = rows
    assert clipped


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([[0, 0], [0, np.nan]], "'roof' has curtailment = NaN"),
        ([[-np.inf, 0], [0, 0]], "'plant' has reactive_utilisation = -inf"),
        (np.zeros(4), r"shape \(4,\), and must have shape \(2, 2\)"),
        (np.zeros((1, 2, 2)), r"shape \(1, 2, 2\)"),
        ([[0, 0], [0]], "array of numbers"),
        ({"plant": [0, 0]}, "array of numbers"),
        (None, "must have shape"),
    ],
)
def test_a_bad_action_is_named_and_changes_nothing(weak_line, action, message):
    env = VoltageControlEnv(weak_line())
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(action)
    assert env.step(np.zeros((2, 2), dtype=int))[4]["time_s"] == 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"render_mode": "human"}, "no render_mode 'human'"),
        ({"engine": "fast"}, "no engine 'fast'"),
        ({"reward_function": {"losses": 0}}, "must be callable"),
        ({"stpes": 3}, "steps"),
    ],
)
def test_a_bad_argument_is_named(village, arguments, message):
    with pytest.raises(InputError, match=message):
        VoltageControlEnv(village(), **arguments)


def test_closed_loop_episodes_agree_between_the_engines():
    envs = [VoltageControlEnv("suburb", engine=engine, steps=150) for engine in ENGINES]
    assert [env.simulation.engine_name for env in envs] == ENGINES
    (rows, infos), (other_rows, other_infos) = (closed_loop(env, 150) for env in envs)
    assert infos["reactive_kvar"].max() > 0
    for name in "v_min_pu", "v_max_pu":
        np.testing.assert_allclose(other_infos[name], infos[name], atol=2e-5)
    np.testing.assert_allclose(other_infos["losses_kw"], infos["losses_kw"], rtol=2e-3)
    acts = [COLUMN["reactive_utilisation"], COLUMN["curtailment"]]
    np.testing.assert_allclose(other_rows[..., acts], rows[..., acts], atol=2e-3)


def test_live_controls_move_taps_and_frozen_ones_do_not():
    days = {}
    for controls in "live", "frozen":
        env = VoltageControlEnv("suburb+day", step_s=300, steps=288, feeder={"controls": controls})
        days[controls] = closed_loop(env, 288)[1]
        assert days[controls]["available_kw"][0] == 0 < days[controls]["available_kw"][144]
    assert days["live"]["tap_operations"].sum() > 0 == days["frozen"]["tap_operations"].sum()
    assert np.abs(days["live"]["v_min_pu"] - days["frozen"]["v_min_pu"]).max() > 0.003


def test_what_the_batched_engine_cannot_run_goes_to_opendss_with_the_reason(village):
    world = village(feeder={"commands": ["New Generator.odd bus1=t3 kv=12.47 kw=10 model=7 balanced=yes"]})
    with pytest.warns(EngineWarning, match=r"(?i)village runs on OpenDSS.*generator\.odd"):
        env = VoltageControlEnv(world, engine="batched")
    assert env.simulation.engine_name == "opendss"
    assert data_equivalence(play(env, 0), play(VoltageControlEnv(world), 0), exact=True)


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name != "messages"])  # Adds columns only.
def test_every_variant_runs_and_changes_what_agents_see(variant):
    plain, varied = VoltageControlEnv("suburb"), VoltageControlEnv(f"suburb+{variant}")
    steps = plain.scenario.steps // 3 if variant == "partition" else 20
    seen = [np.array([result[0] for result in play(env, 0, steps)]) for env in (plain, varied)]
    assert all(rows in varied.observation_space for rows in seen[1])
    assert np.abs(seen[0] - seen[1][:, : len(plain.agent_names), : len(FEATURES)]).max() > 1e-3


def test_a_stuck_inverter_keeps_its_set_points_for_the_period(village):
    name = village().inverters.names[3]
    env = VoltageControlEnv(village(faults=[{"kind": "stuck", "inverter": name, "start_s": 2, "stop_s": 4}]))
    env.reset(seed=0)
    asked = np.arange(1, 11) / 20
    applied = np.array([env.step(np.full((14, 2), x))[0][:, COLUMN["curtailment"]] for x in asked])
    np.testing.assert_allclose(applied[:, 3], asked[[0, 1, 2, 2, 2, 2, 2, 7, 8, 9]], rtol=1e-6)
    np.testing.assert_allclose(np.delete(applied, 3, axis=1), np.tile(asked[:, None], 13), rtol=1e-6)


def test_a_lying_inverter_misleads_the_others_but_not_itself_or_the_reward(village):
    fault = {"kind": "false-reports", "inverter": village().inverters.names[3], "offset_pu": 0.2}
    honest, lying = (play(VoltageControlEnv(w), 0)[-1] for w in (village(), village(faults=[fault])))
    assert lying[1] == honest[1] and lying[4]["v_max_pu"] == honest[4]["v_max_pu"]
    change = lying[0] - honest[0]
    assert (np.delete(change, 3, axis=0)[:, COLUMN["network_max"]] > 1).all()
    assert change[:, COLUMN["neighbour_voltage"]].max() > 0.3
    own = [COLUMN[name] for name in ("voltage", "local_max", "local_min")]
    np.testing.assert_allclose(change[3, own], 0, atol=2e-5)


def test_an_unknown_argument_is_also_pythons_type_error(village):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        VoltageControlEnv(village(), frameskip=1)
