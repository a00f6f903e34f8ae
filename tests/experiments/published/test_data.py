"""The package's data is what today's code gives. `python -m feedergym.experiments.published` renews it."""

import functools
from statistics import fmean

import pytest

from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.benchmark.columns import CURTAILED, WITHIN
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.published import page, store, suite, update
from feedergym.experiments.runner import run_episode

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
AMPLIFYING = "ppo", "generalist-v1"  # A last bit of their matrix products moves a tap, or a last step.
SAMPLE = [
    ("suburb", "coordinated"),
    *(slow("suburb", name) for name in store.read("suburb").controllers if name != "coordinated"),
    *(slow(name, "adaptive") for name in ("ieee123", "ieee8500", "eulv")),
    slow("suburb+delay-x10", "adaptive"),
    slow("ieee34+loss-80", "feedback"),
    *(
        slow("suburb-day+storage", name)
        for name in store.read("suburb-day+storage").controllers
        if "v1" in name
    ),
    slow("ieee13-day+switching", "adaptive-v1"),
    slow("eulv-day", "oracle"),
]


def test_every_row_is_in_the_suite_and_from_todays_scenario_settings_and_weights():
    entrant = functools.cache(find_controller)
    names = [path.stem for path in store.FOLDER.iterdir()]
    assert "suburb" in names
    for name in names:
        published, entry = store.read(name), suite.entries()[name]
        assert published.differences(entry.scenario) == [], name
        assert set(published.controllers) <= set(entry.board.controllers), name
        assert [
            c for c in published.controllers if not published.is_current(entrant(c), suite.SEEDS)
        ] == [], name


def test_the_page_agrees_with_the_data():
    assert page.PAGE.read_text(encoding="utf-8").splitlines() == page.page_text().splitlines()


def test_the_whole_suite_is_published():
    assert [entry.scenario.name for entry, _ in update.outstanding()] == []


def test_the_readmes_headlines_agree_with_the_data():
    headlines = (page.PAGE.parents[1] / "README.md").read_text(encoding="utf-8").partition("## Headlines")[2]
    tables = [block.splitlines() for block in headlines.split("\n\n") if block.startswith("| Controller")]
    for suffix, (heading, _, *rows) in zip(("-day", ""), tables, strict=True):
        feeders = [store.read(name + suffix) for name in heading.strip("| ").split(" | ")[1:]]
        for row in rows:
            name, *cells = row.strip("| ").split(" | ")
            metrics = [feeder.controllers[name.split("`")[1]]["metrics"] for feeder in feeders]
            means = ([c.number(fmean(each[c.metric])) for c in (WITHIN, CURTAILED)] for each in metrics)
            assert cells == ["{} ({})".format(*pair) for pair in means], name + suffix


@functools.lru_cache(1)
def world_of(name):
    return build_world(suite.entries()[name].scenario)


@pytest.mark.parametrize(("name", "controller"), SAMPLE)
def test_a_published_episode_repeats(name, controller, request):
    if not name.startswith("suburb"):
        request.getfixturevalue("public_data")
    published, world, seed = store.read(name), world_of(name), 7  # A sunny one.
    [record] = [each for each in published.records() if each.key == (name, controller, seed)]
    assert world.checksums == published.checksums
    again = run_episode(world, controller, seed, engine=suite.ENGINE).metrics
    now, then = ({key: v for key, v in each.items() if v is not None} for each in (again, record.metrics))
    # Another processor rounds differently, and a closed loop carries that on.
    if controller in AMPLIFYING:
        assert now["return"] == pytest.approx(then["return"], rel=0.05)
        assert now["controllable_ratio"] == pytest.approx(then["controllable_ratio"], abs=0.01)
    else:
        assert now == pytest.approx(then, rel=1e-3, abs=1e-6)
