"""The repository's Markdown as the sources of a site, with the navigation that the README gives."""

import ast
import posixpath
import re
from pathlib import Path

Sources = dict[str, str | bytes]
"""The content of each source file, by its path."""

_HOME = "index.md"
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?![a-z]+:)([^)#\s]+)", re.DOTALL)
_PICTURES = ".png", ".svg", ".jpg", ".gif", ".pdf"
_LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml"}
_UNLISTED = "---\norphan: true\n---\n"


def written_pages(root: Path) -> list[str]:
    """The paths of the manual's Markdown files, the README first."""
    found = {path.relative_to(root).as_posix() for path in (*root.glob("*.md"), *root.glob("docs/*.md"))}
    return ["README.md", *sorted(found - {"README.md"})]


def gather(root: Path) -> Sources:
    """Every page, with the README as the home page, and every file or folder that a page links to."""
    sources: Sources = {}
    names = written_pages(root)
    for name in names:
        text = _relinked(root, name, (root / name).read_text(encoding="utf-8"), sources)
        sources[_HOME if name == "README.md" else name] = text
    home = str(sources[_HOME])
    for caption, listed in navigation(home, names[1:]).items():
        home += _contents([f"/{name}" for name in listed], ":hidden:", f":caption: {caption}")
    return sources | {_HOME: home}


def navigation(readme: str, names: list[str]) -> dict[str, list[str]]:
    """These pages in the order of the README's section "Manual", where a row in bold starts a group.

    Pages that the section does not name come last.
    """
    section = readme.partition("\n## Manual\n")[2].partition("\n## ")[0]
    groups: dict[str, list[str]] = {}
    caption, left = "Manual", list(names)
    for bold, target in re.findall(r"^\| \*\*(.+?)\*\* \||\]\(([^)#]+)", section, re.MULTILINE):
        caption = bold or caption
        if target in left:
            groups.setdefault(caption, []).append(target)
            left.remove(target)
    return groups | ({"Other pages": left} if left else {})


def add_below(sources: Sources, parent: str, generated: Sources) -> None:
    """Add generated files, whose pages are listed at the end of `parent` and under it in the navigation."""
    listed = [f"/{name}" for name in generated if name.endswith((".md", ".rst"))]
    sources[parent] = str(sources[parent]) + _contents(listed, ":maxdepth: 1", ":caption: Generated pages")
    sources.update(generated)


def write(sources: Sources, folder: Path) -> None:
    for name, content in sources.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def _contents(entries: list[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def _relinked(root: Path, name: str, text: str, sources: Sources) -> str:
    """A page whose links lead into the site. What they need is added to `sources`."""
    folder = posixpath.dirname(name) or "."

    def replace(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        target = _served(root, posixpath.normpath(posixpath.join(folder, match[1])), sources)
        return f"]({posixpath.relpath(target, folder)}"

    return _CODE_OR_LINK.sub(replace, text)


def _served(root: Path, name: str, sources: Sources) -> str:
    """The source that shows a file or folder, as a git host would. What is missing is left to Sphinx."""
    path = root / name
    if name == "README.md":
        return _HOME
    if name in written_pages(root) or name.startswith("..") or not path.exists():
        return name
    if path.suffix in _PICTURES:
        sources[name] = path.read_bytes()
        return name
    if path.is_dir():
        listed = sorted(file for file in path.iterdir() if file.suffix in _LANGUAGES)
        items = [f"- [`{file.name}`]({file.name}) {_summary(file)}" for file in listed]
        page = f"{name}/index.md"
        body = _relinked(root, page, "\n".join(items), sources)
    else:
        page = f"{name}.md"
        body = f"````{_LANGUAGES.get(path.suffix, 'text')}\n{path.read_text(encoding='utf-8')}\n````"
    sources[page] = f"{_UNLISTED}# {name}\n\n{body}\n"
    return page


def _summary(file: Path) -> str:
    """The first paragraph of a program's docstring."""
    docstring = file.suffix == ".py" and ast.get_docstring(ast.parse(file.read_text(encoding="utf-8")))
    return " ".join((docstring or "").partition("\n\n")[0].split())
