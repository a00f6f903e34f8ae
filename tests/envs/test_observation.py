"""The features that describe the feeder, against finite differences and walks of the tree."""

import re
from pathlib import Path

import numpy as np
import pytest

from feedergym.envs import COLUMN, FEATURES
from feedergym.envs.reward import INFO
from feedergym.envs.single import VoltageControlEnv

REFERENCE = Path(__file__).parents[2] / "docs" / "environment.md"


def test_the_reference_lists_every_feature_and_info_key():
    text = REFERENCE.read_text(encoding="utf-8")
    rows = [
        f"| {column} | `{f.name}` | {f.unit} | {f.low:g} to {f.high:g} | {f.meaning} |"
        for column, f in enumerate(FEATURES)
    ]
    assert re.findall(r"(?m)^\| \d+ \| `.*$", text) == rows
    assert [name for name in INFO if f"`{name}`" not in text] == []


def test_voltages_are_scaled_to_the_band(village):
    env = VoltageControlEnv(village(limits={"v_min_pu": 0.9, "v_max_pu": 1.04}))
    rows, info = env.reset(seed=0)
    at_bus = env.world.network.nodes.bus == env.world.inverters.ports.bus[:, None]
    expected = at_bus @ env.simulation.voltage_pu[0] / at_bus.sum(axis=1)
    np.testing.assert_allclose(0.97 + 0.07 * rows[:, COLUMN["voltage"]], expected, atol=1e-6)
    np.testing.assert_allclose(0.97 + 0.07 * rows[:, COLUMN["network_max"]], info["v_max_pu"], atol=1e-6)


@pytest.mark.parametrize(("part", "name"), [(0, "dv_dq"), (1, "dv_dp")])
def test_sensitivities_match_finite_differences(village, part, name):
    light = {"source": "constant", "scale": 0.05}
    env = VoltageControlEnv(village(sun={"source": "constant", "level": 0.02}, demand=light))
    rows = env.reset(seed=0)[0]
    voltage, power = COLUMN["voltage"], COLUMN[("reactive_power", "real_power")[part]]
    before = env.simulation.voltage_pu[0, env.world.monitored]

    def slope(agents):
        action = np.zeros((14, 2))
        action[agents, part] = (0.02, 1)[part]
        env.reset(seed=0)
        change = env.step(action)[0] - rows
        moved = change[agents, power].mean()
        return change[:, voltage] / moved, (
            env.simulation.voltage_pu[0, env.world.monitored] - before
        ) / moved

    own = [slope([agent])[0][agent] for agent in range(14)]
    fleet, nodes = slope(slice(None))
    expected = {"own": own, "fleet": fleet, "peak": nodes.max() / 0.05}
    expected |= {"max": nodes[before.argmax()] / 0.05, "min": nodes[before.argmin()] / 0.05}
    for who, value in expected.items():
        np.testing.assert_allclose(rows[:, COLUMN[f"{who}_{name}"]], value, rtol=0.08, atol=0.03, err_msg=who)


@pytest.mark.parametrize("seed", range(3))
def test_shared_impedance_matches_a_walk_to_the_source(village, seed):
    env = VoltageControlEnv(village())
    rows, nodes = env.reset(seed=seed)[0], env.world.network.nodes
    watched = np.where(env.world.monitored, env.simulation.voltage_pu[0], np.nan)

    def path(node):
        return {node} | path(nodes.parent[node]) if node >= 0 else set()

    for side, node in ("max", np.nanargmax(watched)), ("min", np.nanargmin(watched)):
        for part, impedance in ("r", nodes.impedance_pu.real), ("x", nodes.impedance_pu.imag):
            shared = [
                max(np.abs(impedance[list(path(node) & path(end))]).sum() for end in terminals)
                for terminals in env.world.plan.stations.nodes[:14]
            ]
            found = rows[:, COLUMN[f"{side}_shared_{part}"]]
            np.testing.assert_allclose(found, np.divide(shared, max(shared)), atol=1e-5)
