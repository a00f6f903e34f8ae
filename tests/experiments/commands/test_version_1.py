"""The commands on version 1."""

import json
import re
from contextlib import closing

import numpy as np
import pytest
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from feedergym.baselines.learned import load_policy
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.vector import VoltageControlVectorEnv
from feedergym.experiments.episodes.metrics import METRICS
from feedergym.experiments.inspection.scenario_template import commented_toml
from feedergym.experiments.reporting import plots


@pytest.fixture
def figures(monkeypatch):
    """The figures that commands make, which are not drawn."""
    made = []
    monkeypatch.setattr(plots, "image", lambda figure, kind="png": made.append(figure) or b"")
    return made


def labels(figure):
    return {label for axes in figure.axes for label in axes.get_legend_handles_labels()[1]}


def test_a_run_records_its_equipment_and_repeats(works, feedergym, figures):
    assert "operations.regulator_reg" in feedergym("run works.toml --controller mine:dice --out out")
    metrics = json.loads((works / "out/metrics.json").read_text())
    events = EventAccumulator(str(works / "out")).Reload()
    assert max(event.value for event in events.Scalars("episode/max_loading")) == pytest.approx(
        metrics["max_loading"]
    )
    assert events.Scalars("episode/tap_operations_so_far")[-1].value == metrics["tap_operations"] > 0
    assert len(events.Scalars("position/capacitor_bank")) == 20
    assert "identical" in feedergym("rerun out")
    (works / "works.dss").write_text((works / "works.dss").read_text().replace("normamps=60", "normamps=70"))
    assert "max_loading was" in feedergym("rerun out", status=1)


def test_a_runs_pictures_show_trips_overloads_and_every_kind_of_agent(works, feedergym, figures):
    feedergym("run works.toml --controller none --out out")
    timeline, snapshot = figures
    assert labels(timeline) >= {"trip", "worst loading; peak at Line.thin", "state of charge"}
    assert labels(snapshot) >= {"overloaded", "inverter", "battery", "regulator", "capacitor"}


def test_a_default_rating_is_reported_and_not_enforced(project, feedergym, figures):
    (project / "low.dss").write_text(
        "New Circuit.low basekv=0.4 mvasc3=1e4 mvasc1=1e4\n"
        "New Line.main bus1=sourcebus bus2=a length=0.01 units=km r1=0.1 x1=0.1 r0=0.1 x0=0.1\n"
        "New Load.shop bus1=a kv=0.4 kw=10 pf=1\n"
    )
    (project / "low.toml").write_text(
        'steps = 3\nfeeder.path = "low.dss"\nsun.source = "constant"\ndemand.source = "constant"\n'
        'solar.sites = [{ bus = "a", peak_kw = 425 }]'
    )
    feedergym("run low.toml --environment-version 1 --controller none --out out")
    metrics = json.loads((project / "out/metrics.json").read_text())
    assert metrics["max_loading"] == metrics["time_overloaded_s"] == 0
    assert metrics["max_unenforced_loading"] == pytest.approx(415 / 3**0.5 / 0.4 / 400, rel=0.01)
    timeline, snapshot = map(labels, figures)
    assert "not enforced" in timeline and "overload" not in timeline
    assert "over a default rating" in snapshot and "overloaded" not in snapshot


@pytest.mark.parametrize(
    ("start_h", "hours", "first", "at_h"), [(0, 24, "00:00", 0), (22.25, 6, "23:00", 0.75)]
)
def test_long_episodes_are_drawn_by_the_clock(start_h, hours, first, at_h):
    axes, scenario = Figure().subplots(), load_scenario(step_s=3600.0, steps=hours)
    assert plots.label_time(axes, scenario, {"start_clock_s": 3600 * start_h}) == "time of day"
    assert (axes.get_xticklabels()[0].get_text(), axes.get_xticks()[0]) == (first, at_h)
    assert plots.label_time(axes, scenario, {}) == "time (h)"


def test_the_option_chooses_the_version(works, feedergym, figures):
    feedergym("run lane.toml --environment-version 1 --out new")
    assert load_scenario("new/scenario.toml").environment_version == 1
    assert "environment_version was" in feedergym("run lane.toml --out new", status=1)
    assert "Leave out --environment-version 0" in feedergym(
        "run works.toml --environment-version 0", status=1
    )
    assert re.search(r"suburb +ready +0 .*suburb-day +ready +1 ", feedergym("list"), re.DOTALL)


@pytest.mark.slow
def test_only_a_version_1_scenario_gets_its_columns(works, feedergym, figures, read_rows):
    words = "--controllers none,mine:dice --seeds 2 --jobs 1 --out out"
    feedergym(f"benchmark lane.toml {words}")
    assert list(read_rows(works / "out/results.csv")[0])[3:-2] == list(METRICS)
    assert "loading" not in (works / "out/report.html").read_text(encoding="utf-8").partition("<body>")[2]

    feedergym(f"benchmark works.toml {words}")
    rows = {(row["scenario"], row["controller"]): row for row in read_rows(works / "out/results.csv")}
    assert rows["lane", "none"]["max_loading"] == "" and float(rows["works", "none"]["max_loading"]) > 1
    assert int(rows["works", "mine:dice"]["operations.regulator_reg"]) > 0
    lane, equipped = (works / "out/leaderboard.md").read_text(encoding="utf-8").split("### works")
    assert "Worst loading (%)" in equipped and "Worst loading" not in lane
    assert "Operations of each device" in (works / "out/report.html").read_text(encoding="utf-8")


def test_evaluate_shows_loading_where_there_is_any(works, feedergym):
    load_policy("ppo").save(works / "ppo.npz")
    feedergym("evaluate ppo.npz --scenarios lane.toml,works.toml --controllers none --episodes 1 --out t.md")
    head, _, *rows = (line.split(" | ") for line in (works / "t.md").read_text(encoding="utf-8").splitlines())
    lane, _, equipped, _ = (row[head.index("Worst loading (%)")] for row in rows)
    assert lane == "–" and int(equipped) > 100


def test_inspect_states_agents_ratings_loading_and_taps(works, feedergym, figures):
    said = " ".join(feedergym("inspect works.toml --out out").split())
    dark, sunny = said.split("With PV at its peak and no inverter control")
    for fact in (
        "2 inverters: the sites", "2 batteries, with 350 kW and 700 kWh", "1 regulator: regulator_reg",
        "1 capacitor bank: capacitor_bank", "Enforced: 2 lines and 1 transformer", "Line.unrated (400 A)",
        "range -16 to 16",
    ):  # fmt: skip
        assert fact in dark
    # 1,600 kW over three phases at about 1.1 times 7.2 kV is 67 A, on a line rated 60 A.
    assert "overloaded" not in dark and re.search(r"1 branch overloaded: Line.thin \(11\d%\)", sunny)
    assert load_scenario("out/scenario.toml").model_dump() == load_scenario("works.toml").model_dump()


def test_inspect_offers_the_cure_for_an_overload_without_pv(works, feedergym, figures):
    (works / "works.dss").write_text((works / "works.dss").read_text().replace("normamps=300", "normamps=30"))
    assert "overloads that load alone causes" in " ".join(feedergym("inspect works.toml --out out").split())
    edited = works / "out/scenario.toml"
    edited.write_text(
        edited.read_text(encoding="utf-8").replace("# ampacities", "ampacities"), encoding="utf-8"
    )
    assert "load alone" not in " ".join(feedergym("inspect out/scenario.toml --out again").split())


def test_inspect_states_the_load_of_a_base_case_that_follows_shapes(project, feedergym, figures):
    shaped = "New Loadshape.s npts=2 interval=12 mult=[0.4 0.4]\nBatchEdit Load..* daily=s\n"
    (project / "lane.dss").write_text((project / "lane.dss").read_text() + shaped)
    assert "base case is at" not in feedergym("inspect lane.toml --out out")
    (project / "lane.toml").write_text('feeder.path = "lane.dss"\ndemand.source = "feeder"\n')
    assert "0.4 times the model's load, 200 kW" in " ".join(feedergym("inspect lane.toml --out out").split())


def test_the_template_offers_version_1s_sections(tmp_path):
    scenario = load_scenario("suburb-day", inverters={"overvoltage": []})
    text, path = commented_toml(scenario), tmp_path / "s.toml"
    path.write_text(text, encoding="utf-8")
    assert load_scenario(path).model_dump() == scenario.model_dump()
    path.write_text(text.replace("# [", "["), encoding="utf-8")
    assert {"battery", "regulator"} < set(build_world(load_scenario(path)).inverters.kinds)


def test_the_template_keeps_ampacities_under_any_name(tmp_path):
    names = "Line.a.b", "1/0 ACSR", "336", "#2_cu", 'say "x"', "a=b", "back\\slash", "größe", "x" * 120
    scenario = load_scenario("suburb-day", ratings={"ampacities": dict.fromkeys(names, 230.5)})
    (tmp_path / "s.toml").write_text(commented_toml(scenario), encoding="utf-8")
    assert load_scenario(tmp_path / "s.toml").model_dump() == scenario.model_dump()


@pytest.mark.parametrize("options", ["--warm-start", "--centralised", "--algo sac --set reward=team"])
def test_training_moves_the_pv_systems_alone(training_extra, works, feedergym, monkeypatch, options):
    from feedergym.baselines.training import trainer
    from feedergym.envs.simulation import Simulation

    largest, step = np.zeros(6), Simulation.step

    def watched(simulation, actions, episodes):
        np.maximum(largest, np.abs(actions).max(axis=(0, 2)), out=largest)
        step(simulation, actions, episodes)

    monkeypatch.setattr(Simulation, "step", watched)
    monkeypatch.setattr(trainer, "_IMITATION_PASSES", 1)
    feedergym(f"train works.toml --timesteps 100 --out t {options}")
    assert largest[:2].all() and not largest[2:].any()
    scalars = json.loads((works / "t/training.json").read_text())["chosen"]["scalars"]
    assert scalars["validation/works/max_loading"] > 0


@pytest.mark.parametrize(("options", "steps"), [("", (120, 2880)), ("--steps 300", (300, 300))])
def test_a_day_scenario_is_trained_in_daylight(
    training_extra, project, feedergym, monkeypatch, options, steps
):
    from feedergym.experiments.training import training_run

    def stop(worlds, validation, *_):
        assert (worlds[0].scenario.steps, validation[0].scenario.steps) == steps
        with closing(VoltageControlVectorEnv(16, worlds[0])) as env:
            assert (env.reset(seed=0)[1]["available_kw"] > 0).mean() > 0.8
        raise InputError("Checked.")

    monkeypatch.setattr(training_run, "Run", stop)
    assert "Checked." in feedergym(f"train suburb-day --out t {options}", status=1)
