"""A scenario as a commented file, to be edited."""

import hashlib
import textwrap
import typing
from collections.abc import Iterator
from typing import Any

import tomli_w
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.profiles.settings import SeriesSettings
from feedergym.envs.scenarios.sections.storage import Storage
from feedergym.envs.scenarios.sections.switching import SwitchingSettings

_STAMP = "# Written by `feedergym {}`, which replaces it only while it has this checksum: "
_WIDTH = 108
_SERIES_KEYS = set(SeriesSettings.model_fields) - {"source"}
_OPTIONAL = {"storage": Storage, "switching": SwitchingSettings}


def commented_toml(
    scenario: Scenario, bus: str = "bus1", line: str = "Line.line1", writer: str = "inspect"
) -> str:
    """A file that states every setting, says what it means, and shows how to write those that are unset.

    Args:
        bus, line: A bus and a line of the feeder, for the examples.
        writer: The command that may replace the file while it is unedited.
    """
    examples = {
        "environment_version": "environment_version = 1",
        "feeder.commands": 'commands = ["BatchEdit RegControl..* vreg=123", "Edit Vsource.Source pu=1.02"]',
        "solar.sites": f"sites = [{{ bus = {_value(bus)}, peak_kw = 500, rating_kva = 550 }}]",
        "solar.count": "count = 20",
        "sun.stop_s": "stop_s = 200",
        "sun.min_clearness": "min_clearness = 0.7",
        "limits.excluded_buses": f"excluded_buses = [{_value(bus)}]",
        "communication.clusters": "clusters = 4",
        "communication.outages": "outages = [{ start_s = 60, stop_s = 120, partition = true }]",
        "sensing.sensor_buses": f"sensor_buses = [{_value(bus)}]",
        "ratings.ampacities": f"ampacities = {_value({line: 600})}",
        "storage.sites": f"sites = [{{ bus = {_value(bus)}, power_kw = 250, capacity_kwh = 500 }}]",
        "storage.count": "count = 1",
        "faults": 'faults = [{ kind = "stuck", start_s = 60 }]',
    }
    values = scenario.model_dump(mode="json", exclude_none=True)
    sections = {name: part for name, part in scenario if isinstance(part, BaseModel)}
    lines = [
        "# Run it with `feedergym run FILE`. The manual, from docs/scenarios.md on, describes every key.",
        "",
    ]
    lines += _keys(scenario, {key: values[key] for key in values if key not in sections}, "", examples)
    for name, section in sections.items():
        lines += ["", f"[{name}]", *_keys(section, values[name], f"{name}.", examples)]
    for name, optional in _OPTIONAL.items():
        if scenario.environment_version and name not in sections:
            lines += [
                "",
                *_wrapped(f"{optional.__doc__} To add them, remove the # of the next line."),
                f"# [{name}]",
            ]
    body = "\n".join(lines) + "\n"
    return f"{_STAMP.format(writer)}{_digest(body)}\n{body}"


def is_unedited(content: bytes, writer: str = "inspect") -> bool:
    """Whether a file is as `commented_toml` wrote it, line endings aside."""
    first, _, body = content.decode(errors="replace").replace("\r\n", "\n").partition("\n")
    return first == _STAMP.format(writer) + _digest(body)


def _keys(section: BaseModel, values: dict[str, Any], prefix: str, examples: dict[str, str]) -> Iterator[str]:
    own_series = isinstance(section, SeriesSettings) and section.source == "file"
    for key, field in type(section).model_fields.items():
        if isinstance(section, SeriesSettings) and key in _SERIES_KEYS and not own_series:
            if key == "file":
                yield f'# With source = "file", a series of your own:\n# file = "{prefix}csv"'
        elif key in values and (values[key] not in ([], {}) or field.get_default(call_default_factory=True)):
            yield from _comment(field)
            yield f"{key} = {_value(values[key])}"
        elif prefix + key in examples:
            yield from _comment(field)
            yield f"# {examples[prefix + key]}"


def _comment(field: FieldInfo) -> list[str]:
    text = field.description or ""
    choices = (
        typing.get_args(field.annotation) if typing.get_origin(field.annotation) is typing.Literal else ()
    )
    if len(choices) > 1:
        text += f" One of: {', '.join(map(str, choices))}."
    return _wrapped(text)


def _wrapped(text: str) -> list[str]:
    """A docstring as comment lines."""
    text = " ".join(text.replace("``", '"').replace("`", "").split())
    return textwrap.wrap(text, _WIDTH, initial_indent="# ", subsequent_indent="# ")


def _value(value: Any) -> str:
    """A value in TOML, with tables inline so that it may stand anywhere in its section."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        items = [_value(item) for item in value]
        if sum(map(len, items)) + 2 * len(items) < 80:
            return f"[{', '.join(items)}]"
        each = 8 if isinstance(value[0], float) else 1
        rows = (", ".join(items[start : start + each]) for start in range(0, len(items), each))
        return "[\n" + "".join(f"    {row},\n" for row in rows) + "]"
    return repr(value) if isinstance(value, float) else tomli_w.dumps({"x": value})[len("x = ") : -1]


def _key(key: str) -> str:
    """Quoted where TOML needs that."""
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _digest(body: str) -> str:
    return hashlib.sha256(body.encode(errors="backslashreplace")).hexdigest()[:12]
