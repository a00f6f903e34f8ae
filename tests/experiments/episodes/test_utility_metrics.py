import numpy as np
import opendssdirect
import pytest

from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.episodes import trajectory
from feedergym.experiments.episodes.batch_evaluation import evaluate
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.episodes.metrics import METRICS
from feedergym.experiments.episodes.utility_metrics import UTILITY_METRICS
from feedergym.experiments.runner import run_batch, run_episode


def restless(env):
    """Moves every device by command, and curtails the large plant only from the eighth step on."""
    rng = np.random.default_rng(0)

    def policy(_):
        actions = rng.uniform(-1, 1, env.action_space.shape)
        actions[:2], actions[4:, 1] = (0, 0.9 * (env.episode_clock[1] >= 8)), 1
        return actions

    return policy


def replayed(dss, env):
    """What plain OpenDSS makes of the step's ``final.dss``."""
    dss.Text.Commands(env.simulation.final_script())
    solved = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    found = {"voltage": [solved[name] for name in env.world.network.nodes.names]}
    found["ours"] = np.abs(env.simulation.engine.phasors(0)) / env.world.network.nodes.base_v
    for name in "Transformer.reg", "Line.first", "Line.thin", "Line.unrated":
        dss.Circuit.SetActiveElement(name)
        found[name] = (
            max(dss.CktElement.CurrentsMagAng()[: 2 * dss.CktElement.NumPhases() : 2])
            / dss.CktElement.NormalAmps()
        )
    for bus in "ab":
        dss.Circuit.SetActiveBus(bus)
        found[bus] = dss.Bus.SeqVoltages()[2] / dss.Bus.SeqVoltages()[1]
    for name in "battery0", "battery1":
        dss.Circuit.SetActiveElement(f"Generator.{name}")
        found[name] = sum(dss.CktElement.Powers()[::2])
    dss.Transformers.Name("reg")
    dss.Transformers.Wdg(2)
    dss.Capacitors.Name("bank")
    found["tap"], found["bank"] = round((dss.Transformers.Tap() - 1) * 160), dss.Capacitors.States()[0]
    found["silent"] = [each.kW() == each.kvar() == 0 for each in dss.Generators]
    return found


@pytest.mark.parametrize("engine", ["opendss", "batched"])
def test_each_metric_is_what_plain_opendss_makes_of_every_step(works, engine):
    env, dss = VoltageControlEnv("works.toml", engine=engine), opendssdirect.NewContext()
    env.reset(seed=0)
    steps = [replayed(dss, env)]
    episode = run_episode(env, restless, on_step=lambda env: steps.append(replayed(dss, env)))
    whole = {key: np.array([step[key] for step in steps]) for key in steps[0]}
    seen = {key: values[1:] for key, values in whole.items()}
    np.testing.assert_allclose(whole["ours"], whole["voltage"], atol=1e-5, rtol=0)

    loading = np.max([seen[name] for name in ("Transformer.reg", "Line.first", "Line.thin")], axis=0)
    taps, switchings = (np.abs(np.diff(whole[key])).sum() for key in ("tap", "bank"))
    means = seen["voltage"][:, env.world.monitored].reshape(4, 5, -1).mean(axis=1)
    expected = {
        "max_loading": loading.max(),
        "time_overloaded_s": 120 * (loading > 1).sum(),
        "max_unenforced_loading": seen["Line.unrated"].max(),
        "trips": (seen["silent"] & ~whole["silent"][:-1]).sum(),
        "regulator_operations": taps,
        "capacitor_operations": switchings,
        "max_device_operations": max(taps, switchings),
        "battery_throughput_kwh": (abs(seen["battery0"]) + abs(seen["battery1"])).sum() / 30,
        "max_unbalance": max(seen["a"].max(), seen["b"].max()),
        "compliance_10min": (abs(means - 1) <= 0.05).all(axis=1).mean(),
        "message_bytes": 0,
        "operations.regulator_reg": taps,
        "operations.capacitor_bank": switchings,
    }
    assert min(value for key, value in expected.items() if key != "message_bytes") > 0
    assert expected["compliance_10min"] < 1
    assert list(episode.metrics) == [*METRICS, *expected] and list(expected)[:-2] == list(UTILITY_METRICS)
    assert {key: episode.metrics[key] for key in expected} == pytest.approx(expected, rel=1e-4)

    course = episode.trajectory
    assert course["position"].T.tolist() == [seen["tap"].tolist(), seen["bank"].tolist()]
    assert course["charging_kw"] == pytest.approx(seen["battery0"] + seen["battery1"], abs=0.01)
    assert course["unenforced_loading"] == pytest.approx(seen["Line.unrated"], rel=1e-4)
    peak = dict(zip(course["branches"], course["peak_loading"], strict=True))
    assert peak["Line.thin"] == pytest.approx(seen["Line.thin"].max(), rel=1e-4)
    assert course["agents"].tolist() == list(env.agent_names[:2])


def test_a_run_a_batch_and_an_evaluation_agree(works):
    world = build_world(load_scenario("works.toml", steps=60, step_s=30.0))
    entrant = find_controller("volt-var")
    alone = [run_episode(world, entrant, seed, engine="batched").metrics for seed in range(3)]
    assert alone[0] != alone[1]
    assert [episode.metrics for episode in run_batch(world, entrant, range(3))] == alone
    for evaluated, expected in zip(evaluate(world, entrant, 3), alone, strict=True):
        assert evaluated.pop("settling_time_s") == expected.pop("settling_time_s")
        assert evaluated == pytest.approx(expected, rel=1e-12)


def test_a_thinned_trajectory_keeps_the_worst_loading_and_every_trip(works, monkeypatch):
    monkeypatch.setattr(trajectory, "MAX_POINTS", 3)
    episode = run_episode(build_world(load_scenario("works.toml")), restless)
    assert len(episode.trajectory["position"]) == 3
    assert episode.trajectory["max_loading"].max() == episode.metrics["max_loading"]
    assert episode.trajectory["trips"].sum() == episode.metrics["trips"] > 0
