"""What the seven day scenarios promise, on days of the test split."""

import functools

import numpy as np
import pytest

from feedergym.baselines.oracle import Oracle
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.files import BUILT_IN
from feedergym.envs.scenarios.profiles import Conditions
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.simulation import Simulation
from feedergym.envs.single import VoltageControlEnv

NAMES = [name for name in BUILT_IN if name.endswith("-day")]
LARGE = ("ieee8500-day", "ckt5-day", "eulv-day")
NO_CONTROL, NO_PV = 1, 0
POWER_FACTORS = (0.99, 0.98, 0.95, 0.93, 0.9, 0.8)
"""All absorb. The last is beyond the inverters, which then absorb all that they can."""
HALF_HOURS = {"step_s": 1800, "steps": 48}
"""For many days. Steps this long smooth the clouds, which favours a fixed power factor."""
WINDOWS = {"bright noon": 12, "broken cloud": 11, "evening": 17}
"""The hour at which each begins."""


@pytest.fixture(params=NAMES)
def name(request):
    if request.param != "suburb-day":
        request.getfixturevalue("public_data")
    return request.param


@functools.cache
def world_of(name, **changes):
    return build_world(load_scenario(name, split="test", **changes))


def conditions_of(world, seeds):
    """A function from a step to these episodes' load and sun."""
    conditions = Conditions(world.profiles, len(seeds))
    for episode, seed in enumerate(seeds):
        conditions.reset(episode, seed)
    everyone = np.ones(len(seeds), bool)
    return lambda step: conditions.sample(everyone * float(step * world.scenario.step_s), everyone)


def play(world, rules, seeds):
    """For each rule, each info value as (steps, seeds). A rule is a power factor, or `NO_PV`."""
    factor, seeds = np.repeat(rules, len(seeds))[:, None], list(seeds) * len(rules)
    simulation, everyone = Simulation(world, len(seeds), "batched"), np.ones(len(seeds), bool)
    simulation.reset(seeds, everyone)
    ahead = conditions_of(world, seeds)  # An inverter holds its power factor without a step's lag.
    kvar_per_kw = np.tan(np.arccos(np.where(factor == NO_PV, 1, factor)))
    actions, summaries = np.zeros_like(simulation.fleet.setpoints), []
    actions[:, :, 1] = factor == NO_PV
    for step in range(1, world.scenario.steps + 1):
        p_kw = ahead(step)[1] * world.inverters.peak_kw
        most_kvar = simulation.devices["pv"].capability_kvar(p_kw, -np.ones_like(p_kw))
        actions[:, :, 0] = -kvar_per_kw * p_kw / np.maximum(most_kvar, 1e-9)
        simulation.step(actions, everyone)
        assert not simulation.failed.any()
        summaries.append(simulation.summary.copy())
    values = np.split(np.moveaxis(summaries, 2, 0), len(rules), axis=2)
    return {
        rule: dict(zip(simulation.info_names, one, strict=True))
        for rule, one in zip(rules, values, strict=True)
    }


@functools.cache
def four_days(name):
    return play(world_of(name), (NO_CONTROL, NO_PV), range(4))


def sunlit_share(run, steps):
    return steps[run["available_kw"] > 0].mean()


def test_it_is_a_whole_day_of_version_1_with_the_usual_limits_and_all_its_ratings(name):
    world = world_of(name)
    scenario = world.scenario
    assert (scenario.environment_version, scenario.feeder.controls) == (1, "live")
    assert scenario.steps * scenario.step_s == 86_400
    assert scenario.limits == load_scenario("suburb").limits
    assert load_scenario(f"{name}+day").sun == scenario.sun
    assert world.equipment.enforced.all()


@pytest.mark.slow
def test_without_pv_it_is_healthy_all_day(name):
    run = four_days(name)[NO_PV]
    assert not run["violation_pu"].any()
    assert 0.3 < run["max_loading"].max() < 1


def test_without_pv_it_is_healthy_on_the_days_of_the_highest_and_the_lowest_load(name):
    world = world_of(name, **HALF_HOURS)
    at = conditions_of(world, range(146))
    morning, evening = (
        np.average(at(2 * hour)[0], axis=1, weights=world.network.loads.kw) for hour in (7, 19)
    )
    assert evening.max() > 1.65 * world.scenario.demand.scale  # The most that `seasonal` can give is 1.76.
    seeds = [*np.argsort(morning)[[0, 1, -2, -1]].tolist(), *np.argsort(evening)[[0, -3, -2, -1]].tolist()]
    run = play(world, (NO_PV,), seeds)[NO_PV]
    assert not run["violation_pu"].any() and run["max_loading"].max() < 1


def test_without_control_it_violates_on_a_fifth_of_sunlit_steps_and_voltage_is_the_limit(name):
    run = four_days(name)[NO_CONTROL]
    assert sunlit_share(run, run["violation_pu"] > 0) >= 0.2
    assert run["max_loading"].max() < 1


def test_without_control_each_regulator_moves_a_plausible_number_of_times_a_day(name):
    regulators = len(world_of(name).equipment.relays)
    with_pv, without = (
        four_days(name)[rule]["tap_operations"].sum(axis=0).mean() for rule in (NO_CONTROL, NO_PV)
    )
    assert regulators <= without <= 20 * regulators
    assert without <= with_pv <= 80 * regulators


def test_no_fixed_power_factor_holds_the_voltage(name):
    for run in play(world_of(name, **HALF_HOURS), POWER_FACTORS, range(8)).values():
        assert sunlit_share(run, run["violation_pu"] == 0) < 0.95


def test_a_few_hours_from_any_start_are_healthy_without_pv_from_their_first_step():
    world = build_world(load_scenario("suburb-day", steps=480, sun={"hours": (0, 24)}))
    runs = play(world, (NO_CONTROL, NO_PV), range(24))
    assert not runs[NO_PV]["cost"].any() and runs[NO_CONTROL]["cost"].any()
    dark = runs[NO_CONTROL]["available_kw"] == 0
    assert len(dark) == 480
    assert len(set(zip(dark[0], dark[-1], strict=True))) == 4  # Night, day, dawn and dusk


def hardest_seed(world, window):
    """Of 64 episodes, that with the most sun, the most change in it, or the highest load."""
    at = conditions_of(world, range(64))
    means = [[part.mean(axis=1) for part in at(step)] for step in range(world.scenario.steps)]
    load, sun = np.swapaxes(means, 0, 1)
    measure = {"bright noon": sun, "broken cloud": np.abs(np.diff(sun, axis=0)), "evening": load}[window]
    return int(measure.sum(axis=0).argmax())


def play_oracle(world, seed):
    """Each info value as (steps,)."""
    env = VoltageControlEnv(world, engine="batched")
    oracle, infos = Oracle(env), []
    observation, _ = env.reset(seed=seed)
    for _ in range(world.scenario.steps):
        observation, _, failed, _, info = env.step(oracle(observation))
        assert not failed
        infos.append(info)
    oracle.close()
    env.close()
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


@pytest.mark.slow
def test_the_oracle_holds_voltage_and_loading_in_the_hardest_minutes(name):
    steps = {"ieee8500-day": 8, "ckt5-day": 12, "eulv-day": 20}.get(name, 60)
    broken = {}
    for window, hour in WINDOWS.items():
        world = build_world(load_scenario(name, split="test", steps=steps, sun={"hours": (hour, hour)}))
        seed = hardest_seed(world, window)
        run = play_oracle(world, seed)
        broken[window] = (run["violation_pu"] > 0) | (run["max_loading"] > 1)
        assert run["curtailed_kw"].sum() <= 0.5 * run["available_kw"].sum()
        if window != "evening":
            assert (play(world, (NO_CONTROL,), [seed])[NO_CONTROL]["violation_pu"] > 0).mean() > 0.5
    assert np.mean(list(broken.values())) <= 0.01, broken
