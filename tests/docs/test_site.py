"""The site's sources. `.ci/run` builds the whole site from them."""

import ast
import importlib
import os
import re
from pathlib import Path

import pytest
import typer

from feedergym.envs.grid import datasets
from feedergym.envs.scenarios.files import BUILT_IN
from feedergym.experiments.cli import app

ROOT = Path(__file__).parents[2]
README = """# Home

[A program](examples/loop.py), [all of them](examples/) and `[no link](absent.py)`.

## Manual

| Page | Topic |
|---|---|
| **Start** | |
| [B](docs/b.md#a-heading), [A](docs/a.md) | Both |
"""


@pytest.fixture
def site(monkeypatch):
    """Imports a module of the site's builder."""
    if not os.environ.get("CI"):
        for library in "sphinx", "myst_parser", "furo", "griffe":
            pytest.importorskip(library, reason='needs the docs extra: pip install -e ".[docs]"')
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: importlib.import_module(f"docs.site.{name}")


@pytest.fixture
def small_manual(tmp_path):
    files = {
        "README.md": README,
        "CHANGELOG.md": "# Changelog\n",
        "docs/a.md": "# A\n\n[Home](../README.md#manual), [changes](../CHANGELOG.md), [b](b.md#a-heading)\n",
        "docs/b.md": "# B\n\n## A `heading`\n",
        "docs/new.md": "# Not in the README yet\n",
        "examples/loop.py": '"""A loop."""\n',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path


def test_the_navigation_follows_the_readme_and_loses_no_page(site):
    assert site("pages").navigation(README, ["docs/a.md", "docs/b.md", "docs/new.md"]) == {
        "Start": ["docs/b.md", "docs/a.md"],
        "Other pages": ["docs/new.md"],
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:myst_parser")
def test_a_built_site_needs_nothing_outside_it_and_a_broken_link_fails_it(site, small_manual, capsys):
    out, pages = small_manual / "out", site("pages")
    assert site("__main__").build(pages.gather(small_manual), out) == 0
    for page in out.rglob("*.html"):
        text = page.read_text(encoding="utf-8")
        assert not re.search(r'<(script|link|img)[^>]* (src|href)="(https?:)?//', text), page
        for target in re.findall(r' (?:src|href)="(?!https?:)([^"#?]+)', text):
            assert (page.parent / target).is_file(), (page, target)
    assert 'href="../index.html#manual"' in (out / "docs/a.html").read_text(encoding="utf-8")
    assert "A loop." in (out / "examples/loop.py.html").read_text(encoding="utf-8")
    assert "docs/new.html" in (out / "index.html").read_text(encoding="utf-8")

    (small_manual / "docs/new.md").write_text("# New\n\n[Gone](b.md#gone), [too](../examples/gone.py)\n")
    assert site("__main__").build(pages.gather(small_manual), out) != 0
    assert capsys.readouterr().err.count("myst.xref_missing") == 2


def test_the_reference_has_every_exported_name_and_every_name_that_the_manual_imports(site):
    wanted = set()
    for path in (path for path in ROOT.glob("[bce]*/**/__init__.py") if "__all__" in path.read_text("utf-8")):
        package = importlib.import_module(".".join(("feedergym", *path.parent.relative_to(ROOT).parts)))
        wanted |= set(package.__all__)
    assert {"make_controller", "COLUMN", "Oracle"} <= wanted
    for path in ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py"):
        for line in re.findall(r"^from feedergym\.\S+ import [^(\n]+$", path.read_text("utf-8"), re.M):
            wanted |= {alias.name for alias in ast.parse(line).body[0].names}
    wanted |= {"Readings", "VoltageControlVectorEnv"}  # Only prose names these.

    page = site("reference").python_page(ROOT)
    listed = re.findall(r"^\.\. py:(?:class|function|data):: (\w+)", page, re.M)
    assert wanted <= set(listed)
    assert listed.count("InputError") == 1
    assert re.findall(r"^\.\. py:(?:class|function):: (\w+).*\n\n(?!   [^ .])", page, re.M) == [], (
        "no docstring"
    )
    assert "load_scenario(scenario: ScenarioLike = 'suburb', **changes: Any) -> Scenario" in page


def test_the_reference_has_every_command_with_its_options(site):
    parts = site("reference").commands_page().split("\n## `feedergym ")[1:]
    sections = dict(part.split("`", 1) for part in parts)
    commands = typer.main.get_command(app).commands
    assert sections.keys() == commands.keys()
    for name, command in commands.items():
        listed = re.findall(r"^\* `([\w-]+)", sections[name], re.M)
        assert len(listed) == len(command.params), name
        assert {one.opts[0] for one in command.params if one.opts[0].startswith("-")} <= set(listed), name


def test_without_the_public_data_a_scenarios_page_says_how_to_get_its_map(site, tmp_path, monkeypatch):
    monkeypatch.setenv("FEEDERGYM_DATA", str(tmp_path))
    monkeypatch.setattr(datasets, "fetch", lambda *_: pytest.fail("The site must not fetch."))
    for name in (name for name in BUILT_IN if not name.startswith(("suburb", "metro"))):
        ((path, text),) = site("scenarios").page(name).items()
        assert path == f"docs/scenarios/{name}.md" and "`feedergym fetch`" in text
    suburb = site("scenarios").page("suburb")
    assert suburb["docs/scenarios/suburb.png"].startswith(b"\x89PNG")
    assert "12 inverters" in suburb["docs/scenarios/suburb.md"]
