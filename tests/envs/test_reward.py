"""The reward against plain OpenDSS, users' reward functions, and the end of an episode that diverges."""

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from feedergym.envs import InputError, PowerFlowError, parallel_env
from feedergym.envs.grid.opendss import context
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv

IDLE = np.zeros((2, 2))
COLLAPSE = np.array([[-1.0, 0.0], [0.0, 0.0]])
TERMS = [f"reward_{term}" for term in ("violation", "curtailment", "losses", "effort", "failure")]
engines = pytest.mark.parametrize("engine", ["opendss", "batched"])


def solved_by_hand(world, p_kw, q_kvar):
    """Voltages past the source, and losses, from text commands alone."""
    dss = context.acquire()
    dss.Text.Command("Clear")
    held = "model=1 vminpu=0.1 vmaxpu=2"
    for command in (
        *world.circuit.script.commands,
        f"New Generator.plant bus1=far kv=12.47 kw={p_kw[0]} kvar={q_kvar[0]} {held}",
        f"New Generator.roof bus1=near.2 phases=1 kv=7.2 kw={p_kw[1]} kvar={q_kvar[1]} {held}",
        "Set Tolerance=1e-10 MaxIterations=200",
        "Solve",
    ):
        dss.Text.Command(command)
    assert dss.Solution.Converged()
    result = np.array(dss.Circuit.AllBusMagPu())[3:], dss.Circuit.Losses()[0] / 1e3
    context.release(dss)
    return result


@engines
@pytest.mark.parametrize(("utilisation", "violates"), [(0.05, True), (-0.04, False), (-0.2, True)])
def test_each_term_follows_from_plain_opendss(weak_line, engine, utilisation, violates):
    world = weak_line(reward={"violation": 2, "curtailment": 3, "losses": 5, "effort": 7})
    before, action = np.array([[0.01, 0.5], [-0.3, 0.1]]), np.array([[utilisation, 0.2], [0.5, 0.4]])
    available, rating, peak = np.array([1500, 90]), np.array([12000, 90]), np.array([1500, 100])
    p = available * (1 - action[:, 1])
    q = action[:, 0] * np.sqrt(rating**2 - p**2)
    voltage, losses = solved_by_hand(world, p, q)
    violation = max(voltage.max() - 1.05, 0) + max(0.95 - voltage.min(), 0)
    assert (violation > 0) == violates
    effort = ((action - before) ** 2).sum(axis=1)
    expected = {
        "v_min_pu": voltage.min(),
        "v_max_pu": voltage.max(),
        "violation_pu": violation,
        "available_kw": 1590,
        "curtailed_kw": 336,
        "reactive_kvar": np.abs(q).sum(),
        "losses_kw": losses,
        "reward_violation": -2 * (1 + violation / 0.01) * violates,
        "reward_curtailment": -3 * 336 / 1600,
        "reward_losses": -5 * losses / 1600,
        "reward_effort": -7 * effort.mean(),
        "reward_failure": 0,
    }
    env = parallel_env(world, engine=engine)
    assert all(env.reset(seed=0)[1]["roof"][term] == 0 for term in TERMS)
    for rows in before, action:
        _, rewards, _, _, infos = env.step(dict(zip(env.agents, rows, strict=True)))
    info = infos["roof"]
    for name, value in expected.items():
        tolerance = {"abs": 5e-6} if name.endswith("_pu") else {"rel": 2e-4}
        assert info[name] == pytest.approx(value, **tolerance), name
    assert info["team_reward"] == pytest.approx(sum(info[term] for term in TERMS))
    own = -3 * (available - p) / peak - 7 * effort
    assert list(rewards.values()) == pytest.approx(info["reward_violation"] + info["reward_losses"] + own)


def test_a_users_function_replaces_the_reward_and_cannot_disturb_the_episode(weak_line):
    def delivered(outcome):
        assert outcome.voltage_pu.max() == outcome.info["v_max_pu"]
        result = outcome.p_kw * 1
        for array in outcome[:-1]:
            array[:] = np.nan
        outcome.info.clear()
        return result

    action = np.array([[0, 0.5], [0, 0]])
    plain, custom = (VoltageControlEnv(weak_line(), reward_function=f) for f in (None, delivered))
    for env in plain, custom:
        env.reset(seed=0)
    for _ in range(2):
        expected, found = plain.step(action), custom.step(action)
        assert found[1] == (750 + 90) / 2
        assert data_equivalence((found[0], found[4]), (expected[0], expected[4]), exact=True)
    for function, rewards in (delivered, [750, 90]), (lambda outcome: 4, [4, 4]):
        agents = parallel_env(weak_line(), reward_function=function)
        agents.reset(seed=0)
        assert list(agents.step(dict(zip(agents.agents, action, strict=True)))[1].values()) == rewards


@pytest.mark.parametrize("result", [None, np.nan, [1, 2, 3], "high", {"plant": 1}])
def test_a_bad_result_of_the_users_function_is_named(weak_line, result):
    env = VoltageControlEnv(weak_line(), reward_function=lambda outcome: result)
    env.reset(seed=0)
    with pytest.raises(InputError, match="The reward function returned"):
        env.step(IDLE)


@engines
def test_a_divergence_ends_the_episode_and_leaves_no_trace(weak_line, engine):
    env = VoltageControlEnv(weak_line(), engine=engine, render_mode="ansi")
    start = [env.reset(seed=0), env.step(IDLE)]
    rows, reward, terminated, truncated, info = env.step(COLLAPSE)
    assert (terminated, truncated) == (True, False) and "did not converge" in info["failure"]
    assert reward == info["reward_failure"] == sum(info[term] for term in TERMS)
    assert (rows == start[1][0]).all() and info["v_max_pu"] == start[1][4]["v_max_pu"]
    assert env.state() in env.state_space and "did not converge" in env.render()
    assert data_equivalence([env.reset(seed=0), env.step(IDLE)], start, exact=True)


@pytest.mark.parametrize("at", [1, 4, 7])
@pytest.mark.parametrize("function", [None, lambda outcome: -1e6])
@pytest.mark.parametrize("rewards", ["agent", "team"])
def test_diverging_is_worse_for_every_agent_than_going_on_badly(weak_line, at, function, rewards):
    env = parallel_env(weak_line(), reward_function=function, rewards=rewards)
    thrash = [np.array([[0.6, 1], [1, 1]]), np.array([[-0.25, 1], [-1, 0]])] * 4
    returns = []
    for actions in thrash, [*thrash[:at], COLLAPSE]:
        env.reset(seed=0)
        steps = [env.step(dict(zip(env.possible_agents, action, strict=True))) for action in actions]
        returns.append(np.sum([list(step[1].values()) for step in steps], axis=0))
        assert env.agents == []
        assert list(steps[-1][2].values()) == [actions is not thrash] * 2
        assert list(steps[-1][3].values()) == [actions is thrash] * 2
    assert (returns[1] < returns[0]).all() and (returns[0] < -50).all()
    assert "failure" in steps[-1][4]["roof"]


@engines
def test_a_divergence_leaves_the_rest_of_a_batch_untouched(weak_line, engine):
    runs = []
    for middle in IDLE, COLLAPSE:
        envs = VoltageControlVectorEnv(3, weak_line(), engine=engine)
        start = envs.reset(seed=0)[0]
        runs.append([envs.step(np.array([IDLE + 0.01, a, IDLE - 0.02])) for a in (middle, IDLE, IDLE)])
    for calm, struck in zip(*runs, strict=True):
        assert all((calm[part][::2] == struck[part][::2]).all() for part in range(4))
    failed, restarted, _ = runs[1]
    assert failed[2].tolist() == failed[4]["_failure"].tolist() == [False, True, False]
    assert (restarted[0][1] == start[1]).all() and restarted[1][1] == 0 and "failure" not in restarted[4]


@engines
def test_a_start_with_no_solution_is_an_error(weak_line, engine):
    env = VoltageControlEnv(weak_line(solar={"sites": [{"bus": "far", "peak_kw": 9e4}]}), engine=engine)
    with pytest.raises(PowerFlowError, match="seed 4: the power flow did not converge at the start"):
        env.reset(seed=4)
