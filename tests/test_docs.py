"""The manual's Python snippets and the examples run, the release's too, and its links and commands exist."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

from feedergym.experiments.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BUDGETS = {"benchmarl": "2048", "supersuit": "4000", "stable_baselines3": "20000"}
"""The argument that keeps a program's training short, by the library that it imports."""


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def programs():
    """The name of each distinct program of the release's manual and of today's, by its code."""
    released = json.loads((ROOT / "tests/released/0.1.0/programs.json").read_text(encoding="utf-8"))
    found = {code: f"released-{name}" for name, code in released.items()}
    found |= {"\n".join(snippets(page)): page.name for page in PAGES if snippets(page)}
    examples = (path for path in sorted(ROOT.glob("examples/*.py")) if "rllib" not in path.name)  # .ci/rllib
    return found | {path.read_text(encoding="utf-8"): path.name for path in examples}


@pytest.mark.parametrize(("code", "name"), programs().items(), ids=programs().values())
@pytest.mark.slow
def test_snippets_and_examples_run(code, name, tmp_path, request, needs):
    if re.search(r"""["'](ieee\d+|ckt\d+|eulv)""", code) and name.endswith(".md"):
        request.getfixturevalue("public_data")
    imports = "\n".join(re.findall(r"^(?:from|import) \S+", code, re.MULTILINE))
    needs(*(library for library in needs.libraries if library in imports))
    budget = next(([size] for library, size in BUDGETS.items() if library in imports), [])
    (tmp_path / "program.py").write_text(code, encoding="utf-8")
    command = [sys.executable, "program.py", *budget]
    environment = os.environ | {"MINARI_DATASETS_PATH": str(tmp_path)}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert name.endswith(".md") or re.search(r"\d", result.stdout)


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name
)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], (
                target
            )


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_commands_and_options_that_the_manual_shows_exist():
    commands, unknown = typer.main.get_command(app).commands, []
    for page in PAGES:
        text = page.read_text(encoding="utf-8").replace("\\\n", " ")
        for name, rest in re.findall(r"(?:^|`|/)feedergym ([a-z]+)\b( [^`#&\n]*)", text, re.MULTILINE):
            if name in commands:
                known = {"--help", *(o for p in commands[name].params for o in (*p.opts, *p.secondary_opts))}
                unknown += [(page.name, name, o) for o in re.findall(r"--[\w-]+", rest) if o not in known]
            elif "--" in rest:
                unknown.append((page.name, name))
    assert unknown == []


def test_the_citation_is_of_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()
    assert {f"version: {project['version']}", f"license: {project['license']}"} <= set(lines)
