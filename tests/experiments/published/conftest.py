import pytest
from typer.testing import CliRunner

from feedergym.envs.scenarios import load_scenario
from feedergym.experiments.benchmark import schedule, workers
from feedergym.experiments.published import page, store, suite
from feedergym.experiments.published.__main__ import app
from feedergym.experiments.reporting import report


@pytest.fixture
def publish(project, monkeypatch):
    """The maintainers' command, for a suite of lane.toml with its own data and page. Nothing is drawn."""
    (project / "lane.toml").write_text((project / "lane.toml").read_text().replace("steps = 20", "steps = 6"))
    (project / "page.md").write_text(page.introduction(), encoding="utf-8")
    boards = suite.Board("Plain", "", ("none", "q", "ppo")), suite.Board("Swept", "", ("q",), True)
    monkeypatch.setattr(suite, "BOARDS", boards)
    monkeypatch.setattr(suite, "_FEEDERS", ("lane",))
    monkeypatch.setattr(
        suite, "load_scenario", lambda name, split: load_scenario(f"{name}.toml", split=split)
    )
    monkeypatch.setattr(schedule, "DELAY_FACTORS", ())
    monkeypatch.setattr(schedule, "PACKET_LOSSES", (0.8,))
    monkeypatch.setattr(schedule, "run_jobs", lambda function, jobs, *_: workers.run_jobs(function, jobs, 0))
    monkeypatch.setattr(store, "FOLDER", project / "data")
    monkeypatch.setattr(page, "PAGE", project / "page.md")
    monkeypatch.setattr(report, "_pictures", lambda *_: ())
    monkeypatch.setattr(report.plots, "image", lambda *_: b"")

    def invoke(words="", status=0):
        suite.entries.cache_clear()
        result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    yield invoke
    suite.entries.cache_clear()
