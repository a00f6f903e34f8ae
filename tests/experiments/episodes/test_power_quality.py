from types import SimpleNamespace

import numpy as np
import pytest

from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.episodes.power_quality import TenMinuteMeans, three_phase_nodes, unbalance


def compliance(voltage_pu, step_s, steps=None):
    """Of (steps, nodes) voltages, whose last node is not monitored."""
    scenario = load_scenario(steps=steps or len(voltage_pu), step_s=step_s)
    monitored = np.arange(len(voltage_pu[0])) < len(voltage_pu[0]) - 1
    means = TenMinuteMeans(SimpleNamespace(scenario=scenario, monitored=monitored))
    for row in np.array(voltage_pu, dtype=float):
        means.add(row)
    return means.compliance()


def test_each_node_is_averaged_before_the_worst_is_taken():
    assert compliance([[1.08, 1.0, 2], [1.0, 1.08, 2]], 300) == 1
    assert compliance([[1.08, 1.0, 2], [1.03, 1.0, 2], [1, 0.94, 2], [1, 0.98, 2]], 300) == 0.5


def test_a_short_episode_has_no_value_and_a_cut_one_fails_the_rest():
    assert compliance([[1.0, 1.0]], 599) is None
    assert compliance([[1.0, 1.0]] * 3, 300, steps=8) == 0.25


@pytest.mark.parametrize("step_s", [7, 30, 420, 900, 3600])
def test_any_step_gives_the_means_of_the_voltage_second_by_second(step_s):
    rng, steps = np.random.default_rng(step_s), 30_000 // step_s
    voltage = 1.045 + rng.normal(0, 0.01, (steps, 3)) * np.sqrt(max(600 / step_s, 1))
    seconds = voltage.repeat(step_s, axis=0)[: steps * step_s // 600 * 600, :2]
    expected = (abs(seconds.reshape(-1, 600, 2).mean(axis=1) - 1) <= 0.05).all(axis=1).mean()
    assert 0 < expected < 1
    assert compliance(voltage, step_s) == pytest.approx(expected)


def test_unbalance_agrees_with_the_formula_for_line_voltages():
    """IEC 61000-4-30 gives the ratio from three magnitudes, which know neither rotation nor ground."""
    rng = np.random.default_rng(0)
    phasors = np.exp(2j * np.pi / 3 * np.arange(3)) + rng.normal(0, 0.05, (50, 3, 2)) @ [1, 1j]
    line = np.abs(phasors - np.roll(phasors, 1, axis=1))
    root = np.sqrt(3 - 6 * (line**4).sum(axis=1) / (line**2).sum(axis=1) ** 2)
    for same in phasors, phasors[:, ::-1], phasors + 0.7:
        assert unbalance(same) == pytest.approx(np.sqrt((1 - root) / (1 + root)))


def test_only_monitored_buses_with_three_phases_have_an_unbalance(works):
    commands = [f"New Line.copy{k} bus1=a.1 bus2=one.{k} phases=1 length=0.1 units=km" for k in (1, 2, 3)] + [
        "CalcVoltageBases"
    ]
    world = build_world(load_scenario("works.toml", feeder={"commands": commands}))
    found = {world.network.nodes.names[node] for node in three_phase_nodes(world).ravel()}
    assert found == {f"{bus}.{phase}" for bus in "ab" for phase in "123"}
