"""The reference: every public name from its docstring, and every command from its help.

Griffe reads the source without importing it, so the site needs no other extra, and does not wait for torch.
"""

import ast
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from textwrap import indent
from typing import Any

import griffe
from sphinx.ext.napoleon import Config, GoogleDocstring

from .pages import Sources, written_pages

_FOLDERS = "envs", "controllers", "baselines", "experiments"
_OURS = "feedergym.", "typing."
_LONGEST_VALUE = 60


def pages(root: Path) -> Sources:
    return {"docs/reference/python.rst": python_page(root), "docs/reference/commands.md": commands_page()}


def commands_page() -> str:
    """Typer's own account of the command line, less what the navigation or every command has."""
    command = "-m", "typer", "feedergym.experiments.cli", "utils", "docs", "--name", "feedergym"
    text = subprocess.check_output(
        [sys.executable, "-X", "utf8", *command, "--title", "Commands"], encoding="utf-8"
    )
    text = re.sub(r"\*\*Commands\*\*:\n\n(\* .*\n)+|\* `--help`.*\n", "", text)
    return text.replace("**Options**:\n\n\n", "")


def python_page(root: Path) -> str:
    """What packages export and the manual shows. Each name stands once, under a module that has it."""
    package = griffe.load("feedergym", search_paths=[root / ".ci/namespace"], allow_inspection=False)
    members: dict[str, Any] = {}
    for member in (*_exported(package), *_shown(root, package)):
        if not member.is_module:
            members.setdefault(member.canonical_path, member)
    homes = {member.path.rpartition(".")[0] for member in members.values()}
    parts = ["Python names\n============"]
    for home in sorted(homes, key=lambda home: (_FOLDERS.index(home.split(".")[1]), home)):
        parts += [f"{home}\n{'-' * len(home)}", f".. py:module:: {home}", _docstring(_find(package, home))]
        parts += [_entry(one) for one in members.values() if one.path == f"{home}.{one.name}"]
    # Sphinx would look for a name that a docstring mentions only in that docstring's own module.
    links = {f"`{member.name}`": f"`~{member.path}`" for member in members.values()}
    return re.sub(r"(?<!`)`\w+`(?!`)", lambda name: links.get(name[0], name[0]), "\n\n".join(parts) + "\n")


def _exported(module: Any) -> Iterator[Any]:
    if module.is_init_module:
        yield from (module[str(name)] for name in module.exports or ())
    for member in module.members.values():
        if not member.is_alias and member.is_module:
            yield from _exported(member)


def _shown(root: Path, package: Any) -> Iterator[Any]:
    """What programs import, and what prose names in full or in one paragraph with its module."""
    programs = [path.read_text(encoding="utf-8") for path in sorted(root.glob("examples/*.py"))]
    for page in written_pages(root):
        text = "" if page == "CHANGELOG.md" else (root / page).read_text(encoding="utf-8")
        programs += re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        for paragraph in re.sub(r"```.*?```", "", text, flags=re.DOTALL).split("\n\n"):
            yield from _named_in(" ".join(re.findall(r"`([^`]+)`", paragraph)), package)
    for node in (node for program in programs for node in ast.walk(ast.parse(program))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("feedergym."):
            yield from (_find(package, f"{node.module}.{alias.name}") for alias in node.names)


def _named_in(code: str, package: Any) -> Iterator[Any]:
    for dotted in re.findall(rf"\bfeedergym\.(?:{'|'.join(_FOLDERS)})\b(?:\.\w+)*", code):
        found = _find(package, dotted)
        if not found.is_module:
            yield found if found.parent.is_module else found.parent
            continue
        for word in re.findall(r"(?<![\w.])[A-Za-z]\w*", code):
            if word in found.members and not found[word].is_alias and not found[word].is_attribute:
                yield found[word]


def _find(package: Any, dotted: str) -> Any:
    try:
        return package[dotted.partition(".")[2]]
    except KeyError:
        raise LookupError(f"The manual names {dotted}, which does not exist.") from None


def _entry(member: Any, in_class: bool = False) -> str:
    """A name as a directive of Sphinx's Python domain."""
    parts = [_docstring(member)]
    if member.is_class:
        kind, (signature, listed) = "class", _class_parts(member)
        foreign = [f"``{base}``" for base in member.bases if not base.canonical_path.startswith(_OURS)]
        parts += [f"It extends {' and '.join(foreign)}."] if foreign else []
        parts += [_entry(one, in_class=True) for one in listed]
    elif member.is_function:
        kind, signature = "method" if in_class else "function", _signature(member)
    else:
        kind, signature = "attribute" if in_class else "data", ""
        signature += f"\n   :type: {member.annotation}" if member.annotation else ""
        if 0 < len(default := _default(member)) <= _LONGEST_VALUE:
            signature += f"\n   :value: {default}"
    body = indent("\n\n".join(parts), "   ")
    return f".. py:{kind}:: {member.name}{signature}\n\n{body}"


def _class_parts(cls: Any) -> tuple[str, list[Any]]:
    """Its signature, and the members to list: those with a docstring, and fields that no signature shows."""
    public = [one for name, one in cls.all_members.items() if not name.startswith("_")]
    fields = [one for one in public if one.is_attribute and one.annotation and "property" not in one.labels]
    if "__init__" in cls.all_members:
        signature = _signature(cls.all_members["__init__"], returns=False)
    elif "NamedTuple" in map(str, cls.bases):
        signature = f"({', '.join(f'{one.name}: {one.annotation}' for one in fields)})"
    else:
        signature = ""
    return signature, [one for one in public if one.docstring or (one in fields and not signature)]


def _default(member: Any) -> str:
    """An attribute's value, without pydantic's ``Field`` around it."""
    if member.value is None or not member.labels & {"class-attribute", "module-attribute"}:
        return ""
    value = ast.parse(str(member.value), mode="eval").body
    if isinstance(value, ast.Call) and ast.unparse(value.func) == "Field":
        given = [*value.args, *(keyword.value for keyword in value.keywords if keyword.arg == "default")]
        return ast.unparse(given[0]) if given else ""
    return ast.unparse(value)


def _signature(function: Any, returns: bool = True) -> str:
    words: list[str] = []
    for parameter in function.parameters:
        stars = {"var_positional": "*", "var_keyword": "**"}.get(parameter.kind.name, "")
        if parameter.kind.name == "keyword_only" and not any(word.startswith("*") for word in words):
            words.append("*")
        if parameter.name not in ("self", "cls"):
            annotation = f": {parameter.annotation}" if parameter.annotation else ""
            default = f" = {parameter.default}" if parameter.default is not None and not stars else ""
            words.append(f"{stars}{parameter.name}{annotation}{default}")
    return f"({', '.join(words)})" + (f" -> {function.returns}" if returns and function.returns else "")


def _docstring(member: Any) -> str:
    text = member.docstring.value if member.docstring else ""
    return str(GoogleDocstring(text, Config(napoleon_use_ivar=True)))
