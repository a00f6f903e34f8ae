import errno
import json
import os
import subprocess
import sys

import numpy as np
import opendssdirect
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from feedergym.baselines.encoding import Encoding
from feedergym.baselines.learned import Policy
from feedergym.envs.scenarios import load_scenario, scenario_toml
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.episodes.find_controller import built_in_controllers
from feedergym.experiments.records import episode_record
from feedergym.experiments.reporting import plots
from feedergym.experiments.runner import run_episode


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(plots, "image", lambda figure, kind="png": b"")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_leaves_a_record_that_other_programs_read(project, feedergym, read_rows):
    printed = feedergym("run lane.toml --controller mine:steady --set share=0.5 --steps 30 --penetration 2")
    assert "--penetration has no effect" in printed
    (out,) = (project / "runs").iterdir()
    metrics = json.loads((out / "metrics.json").read_text())
    assert (metrics["steps"], metrics["final_curtailment"]) == (30, pytest.approx(0.5))
    assert (out / "timeline.png").read_bytes().startswith(b"\x89PNG")

    dss = opendssdirect.NewContext()
    dss.Text.Commands((out / "final.dss").read_text())
    rows = read_rows(out / "final_voltages.csv")
    assert {row["node"]: float(row["voltage_pu"]) for row in rows} == pytest.approx(
        dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)), abs=1e-5
    )
    assert max(float(row["judged_pu"]) for row in rows if row["monitored"] == "1") == metrics["final_v_max"]

    events = EventAccumulator(str(out)).Reload()
    logged = [event.value for event in events.Scalars("episode/v_max_pu")]
    assert logged == pytest.approx(np.load(out / "trajectory.npz")["v_max_pu"])
    assert events.Scalars("metrics/return")[0].value == pytest.approx(metrics["return"])
    (content,) = events.PluginTagToContent("hparams").values()
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert (settings["controller.share"].number_value, settings["split"].string_value) == (0.5, "test")


def test_a_run_is_replaced_only_on_request(project, feedergym, no_pictures):
    feedergym("run lane.toml --controller mine:steady --out out")
    before = contents(project / "out")
    assert "already holds this run" in feedergym("run lane.toml --controller mine:steady --out out")
    assert "steps was 20, now 5" in feedergym("run lane.toml --steps 5 --out out", status=1)
    assert contents(project / "out") == before
    feedergym("run lane.toml --steps 5 --out out --overwrite")
    assert episode_record.read_record(project / "out").metrics["steps"] == 5
    assert not (project / "out" / "controller").exists()


def test_other_peoples_files_are_never_overwritten(project, feedergym):
    (project / "scenario.toml").write_text("mine")
    assert "already has scenario.toml" in feedergym("run lane.toml --out . --overwrite", status=1)
    assert "is a file" in feedergym("run lane.toml --out lane.dss", status=1)


def test_a_full_disk_keeps_the_old_run(project, feedergym, no_pictures, monkeypatch):
    feedergym("run lane.toml --out out")
    before, room = contents(project / "out"), iter(range(2))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    assert "The disk is full" in feedergym("run lane.toml --seed 1 --out out --overwrite", status=1)
    assert contents(project / "out") == before


def test_a_failed_power_flow_is_no_result(project, feedergym, no_pictures):
    assert "did not converge" in feedergym("run weak.toml --controller mine:collapse --out out", status=1)
    metrics = json.loads((project / "out" / "metrics.json").read_text())
    assert (metrics["power_flow_failed"], metrics["controllable_ratio"], metrics["final_v_max"]) == (
        1,
        0,
        None,
    )
    assert not (project / "out" / "final_voltages.csv").exists()


def test_a_day_that_is_cut_short_says_that_it_saw_only_night(project, feedergym, no_pictures):
    printed = feedergym("run lane.toml+day --steps 20 --out night")
    assert "ends by 00:10, so it sees only night" in printed
    assert episode_record.read_record(project / "night").metrics["available_kwh"] == 0

    advised = scenario_toml(load_scenario("lane.toml+day", sun={"hours": (10, 14)}))
    (project / "noon.toml").write_text(advised)
    assert "only night" not in feedergym("run noon.toml --steps 20 --out noon")
    assert episode_record.read_record(project / "noon").metrics["available_kwh"] > 0


def test_nodes_that_violate_without_pv_are_named(project, feedergym, no_pictures):
    model = project / "lane.dss"
    model.write_text(model.read_text().replace("kw=200", "kw=2500"))
    printed = feedergym("run lane.dss --steps 2")
    assert "without any PV, at 3 of its nodes: b." in printed
    assert "demand.scale" in printed


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run subrub", "Did you mean 'suburb'"),
        ("run lane.toml --steps 0", "steps = 0"),
        ("run lane.toml --set gain", "KEY=VALUE"),
        ("run lane.toml --controller mine:nan", "curtailment = NaN"),
        ("benchmark lane.toml --controllers ,", "names no controller"),
        ("benchmark lane.toml --reference q", "not among the controllers"),
        ("benchmark lane.toml --variants los", "Did you mean 'loss'"),
        ("rerun .", "holds no finished episode"),
        ("fetch ieee124", "Did you mean 'ieee123'"),
    ],
)
def test_bad_input_gets_one_message(project, feedergym, command, message):
    assert message in feedergym(command, status=1)


def test_rerun_needs_neither_the_profile_nor_the_controllers_files(project, feedergym, no_pictures):
    (project / "sun.csv").write_text("\n".join(str(50 + value % 7) for value in range(200)))
    scenario = project / "lane.toml"
    sun = 'sun = { source = "file", file = "sun.csv", interval_s = 1.0, first_time = "12:00" }'
    scenario.write_text(scenario.read_text().replace('sun.source = "constant"', sun))
    feedergym("run lane.toml --controller mine:dice --out out")
    for name in "sun.csv", "mine.py", "gains.py", "lane.toml":
        (project / name).unlink()
    assert "identical in 1 of 1" in feedergym("rerun out")


@pytest.mark.parametrize(
    ("file", "old", "new", "messages"),
    [
        (
            "lane.dss",
            "kw=200",
            "kw=250",
            ["checksums.lane.dss was", "final voltages differ", "losses_kwh was"],
        ),
        ("gains.py", "0.25", "0.35", ["checksums.gains.py was", "curtailed_fraction was"]),
        ("out/record.json", '"numpy": "', '"numpy": "0.', ["identical in 1 of 1", "versions.numpy was '0."]),
        ("out/metrics.json", '"steps": 20', '"steps": 21', ["steps was 21, now 20"]),
        ("out/record.json", '"format_version": 1', '"format_version": 2', ["format_version 2"]),
        ("out/metrics.json", "}", "", ["is damaged"]),
    ],
)
def test_rerun_reports_what_changed(project, feedergym, no_pictures, file, old, new, messages):
    feedergym("run lane.toml --controller mine:steady --out out")
    (project / file).write_text((project / file).read_text().replace(old, new))
    printed = feedergym("rerun out", status=1)
    assert [message for message in messages if message not in printed] == []


def test_list_says_what_is_at_hand(feedergym, tmp_path, monkeypatch):
    monkeypatch.setenv("FEEDERGYM_DATA", str(tmp_path))
    rows = [line.split() for line in feedergym("list").splitlines() if line.strip()]
    assert {("suburb", "ready"), ("ieee123", "to")} <= {tuple(row[:2]) for row in rows}
    assert {"+loss", *built_in_controllers()} <= {row[0] for row in rows}


def test_fetch_prints_the_folder_last(feedergym, public_data):
    assert feedergym("fetch ieee13").splitlines()[-1] == str(public_data.absolute())


@pytest.mark.parametrize(("option", "answer"), [("--help", "benchmark"), ("--version", "feedergym 0.")])
def test_help_and_version_import_nothing_heavy(option, answer):
    command = [sys.executable, "-X", "importtime", "-m", "feedergym.experiments", option]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert answer in done.stdout
    assert not {"numpy", "gymnasium"} & {line.split()[-1] for line in done.stderr.splitlines()}


def test_a_trained_policy_is_run_from_its_folder_and_kept_in_the_record(project, feedergym, no_pictures):
    env = VoltageControlEnv("lane.toml", split="test")
    inputs, _ = Encoding.of(env, None, None)(env.reset(seed=0)[0])
    weights = np.random.default_rng(0).normal(0, 0.1, (inputs.shape[-1], 2)).astype(np.float32)
    policy = Policy((weights,), (np.zeros(2, np.float32),), {"activations": ["clip"]})
    (project / "trained").mkdir()
    policy.save(project / "trained" / "policy.npz")
    feedergym("run lane.toml --controller trained --out out")
    assert episode_record.read_record(project / "out").metrics == run_episode(env, policy.controller).metrics
    (project / "trained" / "policy.npz").unlink()
    assert "identical in 1 of 1" in feedergym("rerun out")
