import dataclasses
import json

import pytest

from feedergym.controllers.registry import LAWS
from feedergym.envs import InputError
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.published import store, suite, update
from feedergym.experiments.records import episode_record


def outstanding(**options):
    return {entry.scenario.name: [e.name for e in each] for entry, each in update.outstanding(**options)}


def test_publishing_adds_only_what_is_missing_and_rewrites_the_page(project, publish, monkeypatch):
    assert "lane: none, q, ppo\nlane+loss-80: q" in publish("--dry-run")
    assert not (project / "data").exists()
    publish("lane --controllers none")
    first = store.read("lane").controllers["none"]
    assert "Not published for `lane`: `q`, `ppo`." in (project / "page.md").read_text(encoding="utf-8")
    assert "lane: q, ppo\n" in publish()
    assert store.read("lane").controllers["none"] == first
    text = (project / "page.md").read_text(encoding="utf-8")
    assert "Not published" not in text and "| ppo † |" in text and "| Controller | 80% loss |" in text
    assert "nothing to run" in publish("--refresh")
    assert not list(project.glob("runs/published/*/cells"))

    monkeypatch.setattr(episode_record, "source_digest", lambda: "edited")
    assert (outstanding(), outstanding(refresh=True, controllers=["none"])) == ({}, {"lane": ["none"]})
    law, text = LAWS["q"]
    key, value = next(iter(vars(law()).items()))
    monkeypatch.setitem(LAWS, "q", (lambda: dataclasses.replace(law(), **{key: 2 * value}), text))
    assert outstanding() == {"lane": ["q"], "lane+loss-80": ["q"]}

    policy = find_controller("ppo")
    assert store.read("lane").is_current(policy, suite.SEEDS)
    policy.trained.biases[-1][0] += 1e-3
    assert not store.read("lane").is_current(policy, suite.SEEDS)

    (project / "lane.toml").write_text((project / "lane.toml").read_text().replace("steps = 6", "steps = 5"))
    publish("--controllers none")
    assert list(store.read("lane").controllers) == ["none"]


def test_a_failure_is_not_published_and_finished_episodes_are_kept(project, publish, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(LAWS["q"][0], "__call__", lambda *_: 1 / 0)
        assert "q failed on lane: ZeroDivisionError" in publish("--controllers q,none", status=1)
    assert list(store.read("lane").controllers) == ["none"]
    assert len(list(project.glob("runs/published/lane/cells/lane/none/*/metrics.json"))) == 10


def test_bad_input_is_named(project, publish):
    assert "no controller 'qq'" in publish("--controllers qq", status=1)
    assert "no scenario 'road'" in publish("road", status=1)
    (project / "data").mkdir()
    (project / "data/lane.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="format_version is 2"):
        store.read("lane")
    (project / "page.md").unlink()
    assert "from a clone" in publish(status=1)
