import json

import pytest

from feedergym.envs.scenarios import load_scenario, scenario_toml
from feedergym.experiments.published.comparison import require_published

TWIN = "def none(observation): return 0 * observation[:, :2]"


@pytest.mark.slow
def test_only_the_users_controller_runs_and_its_differences_are_those_of_a_full_run(
    project, publish, feedergym, read_rows
):
    publish()
    said = feedergym(
        "benchmark lane.toml --controllers mine:steady --published --stress --engine batched --out a"
    )
    assert {path.name[:4] for path in project.glob("a/cells/*/*")} == {"mine"}
    feedergym(
        "benchmark lane.toml --controllers mine:steady,q --reference q --seeds 10 --stress --engine batched",
        "--out=b",
    )
    ours, full = (
        {
            (row["scenario"], row["metric"]): [float(row[key]) for key in ("mean", "low", "high", "episodes")]
            for row in read_rows(project / folder / "differences.csv")
            if (row["controller"], row["minus"]) == ("mine:steady", "q")
        }
        for folder in "ab"
    )
    assert ours.keys() == full.keys() and ("lane+loss-80", "return") in ours
    assert all(ours[key] == pytest.approx(full[key], rel=1e-6, abs=1e-9) for key in full)
    assert {(row["controller"], row["published"]) for row in read_rows(project / "a/results.csv")} == {
        ("mine:steady", "0"), ("none", "1"), ("q", "1"), ("ppo", "1"),
    }  # fmt: skip
    assert "+25.0*" in said and "ppo †" in said
    for file in "report.html", "leaderboard.md", "leaderboard.tex":
        text = (project / "a" / file).read_text(encoding="utf-8")
        assert "mine:steady minus each of the others on lane" in text
        assert "The return of mine:steady minus" in text
        assert "Trained with privileged information (ppo)" in text


def test_the_other_engine_makes_no_difference_and_nine_episodes_no_verdict(
    project, publish, feedergym, read_rows
):
    publish("--controllers none")
    (project / "twin.py").write_text(TWIN)
    command = "benchmark lane.toml --controllers twin:none,mine:steady --published --reference none --out out"
    said = feedergym(f"{command} --seeds 9")
    assert "Not published for lane: q, ppo" in said and "--engine batched" in said
    assert "✗" not in (project / "out/report.html").read_text(encoding="utf-8")
    assert {row["significant"] for row in read_rows(project / "out/differences.csv")} == {"0"}
    assert {row["seed"] for row in read_rows(project / "out/results.csv")} == set("012345678")
    feedergym(command)
    assert "✗ +25.0" in (project / "out/report.html").read_text(encoding="utf-8")
    rows = read_rows(project / "out/differences.csv")
    assert {row["mean"] for row in rows if (row["controller"], row["minus"]) == ("twin:none", "none")} == {
        "0.0"
    }


def test_other_files_and_other_weather_are_refused_and_other_scenarios_stay(project, publish, feedergym):
    publish("--controllers none")
    command = "--controllers mine:steady --seeds 1 --out out"
    feedergym(f"benchmark weak.toml {command}")
    command = f"benchmark lane.toml {command} --published"
    assert "weak in this folder are not published" in feedergym(command)
    assert "No results are published for lane+loss-80" in feedergym(f"{command} --stress", status=1)

    data = json.loads((project / "data/lane.json").read_text())
    data["controllers"]["none"]["metrics"]["available_kwh"][0] *= 1.001
    (project / "data/lane.json").write_text(json.dumps(data))
    assert "Seed 0 of lane has" in feedergym(command, status=1)
    assert len(list(project.glob("out/cells/lane/*/*/metrics.json"))) == 1

    (project / "lane.dss").write_text((project / "lane.dss").read_text() + "\n")
    assert "The file lane.dss of lane is not the one" in feedergym(command, status=1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("suburb --steps 100", "steps was 600, now 100"),
        ("suburb --split train", "split was 'test', now 'train'"),
        ("ieee123 --penetration 0.5", "solar.penetration was"),
        ("suburb --environment-version 1", "environment_version was 0, now 1"),
        ("suburb --seeds 11", "Seed 10 of suburb is not published"),
        ("suburb --variants liar", "No results are published for suburb+liar"),
        ("lane.toml", "No results are published for lane"),
        ("suburb.toml", "limits.v_max_pu was 1.05, now 1.06"),
    ],
)
def test_other_episodes_are_refused_before_anything_is_written(project, feedergym, words, message):
    (project / "suburb.toml").write_text(scenario_toml(load_scenario("suburb", limits={"v_max_pu": 1.06})))
    assert message in feedergym(
        f"benchmark {words} --controllers mine:steady --published --out out", status=1
    )
    assert not (project / "out").exists()


def test_a_copy_counts_under_any_name():
    copy = load_scenario("suburb", split="test", name="ieee13", description="mine")
    assert require_published(copy, range(10)).scenario.name == "suburb"
