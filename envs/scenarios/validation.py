"""Validation errors in words that name the key, the value and the fix."""

import dataclasses
import functools
import typing
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from feedergym.envs.grid.errors import InputError
from feedergym.envs.names import suggestion
from feedergym.envs.scenarios.scenario import Scenario
from feedergym.envs.sizes import MAX_DELAY_STEPS

_UNKNOWN = ("extra_forbidden", "unexpected_keyword_argument")
_SHOWN = 10
_ORDINARY_DELAY_S = 30.0
"""Delays up to this are accepted in any episode, so that a scenario can be tried for a step or two."""
_EXPECTED = {
    "tuple_type": "give a list in [brackets], or head each entry with [[double brackets]]",
    "model_type": "this is a section: put its keys under a [heading]",
    "string_type": 'give text, in "quotes"',
}


def validate(values: Mapping[str, Any], origin: str) -> Scenario:
    """A scenario from plain values, or one error that lists what is wrong with them."""
    try:
        scenario = Scenario.model_validate(values)
    except ValidationError as error:
        problems: dict[tuple[str | int, ...], str] = {}
        for detail in error.errors()[: 10 * _SHOWN]:
            # A union reports once for each of its members, under a label that is not a key.
            place = tuple(part for part in detail["loc"] if isinstance(part, int) or _is_key(part, detail))
            problems.setdefault(place, _describe(place, detail))
        raise InputError(f"{origin}: " + "\n  ".join(list(problems.values())[:_SHOWN])) from None
    for key in _misplaced_flags(values, scenario, ""):
        raise InputError(f"{origin}: {key} is true or false, and must be a number.")
    check_delays(scenario, origin)
    return scenario


def check_delays(scenario: Scenario, origin: str) -> None:
    """Refuse a delay after which no message would be of use, or that needs too long a buffer."""
    links, episode_s = scenario.communication, scenario.steps * scenario.step_s
    for key in "node_delay_s", "cluster_delay_s":
        delay_s = getattr(links, key)
        stated = f"{origin}: communication.{key} = {delay_s:g}"
        if delay_s > max(episode_s, _ORDINARY_DELAY_S):
            raise InputError(
                f"{stated} is longer than the episode of {episode_s:g} s, so no message would arrive. "
                "Delays are in seconds: shorten it, or raise steps."
            )
        if delay_s / scenario.step_s > MAX_DELAY_STEPS:
            raise InputError(
                f"{stated} is {delay_s / scenario.step_s:,.0f} steps, and the limit is {MAX_DELAY_STEPS:,}. "
                "Shorten it, or lengthen step_s."
            )
    if links.cluster_delay_s > max(scenario.sensing.meter_period_s, scenario.step_s):
        raise InputError(
            f"{origin}: communication.cluster_delay_s = {links.cluster_delay_s:g} is longer than "
            f"sensing.meter_period_s = {scenario.sensing.meter_period_s:g}, and meter readings must arrive "
            "before the next are taken. Shorten the delay, or lengthen the period."
        )


def _misplaced_flags(given: Any, read: Any, key: str) -> Iterator[str]:
    """The keys at which ``true`` or ``false`` was taken for 1 or 0."""
    if isinstance(given, bool) and not isinstance(read, bool):
        yield key
    elif isinstance(given, Mapping):
        for name, value in given.items():
            yield from _misplaced_flags(value, getattr(read, name), f"{key}.{name}".lstrip("."))
    elif isinstance(given, list | tuple) and not key.endswith(".values"):
        for index, pair in enumerate(zip(given, read, strict=True)):
            yield from _misplaced_flags(*pair, f"{key}[{index}]")


@functools.cache
def scenario_keys() -> tuple[tuple[str, ...], ...]:
    """Every section and key of a scenario file, as a path."""
    return tuple(_paths(Scenario))


def _is_key(part: str, detail: Mapping[str, Any]) -> bool:
    unknown = detail["type"] in _UNKNOWN and part == detail["loc"][-1]
    return unknown or any(part == path[-1] for path in scenario_keys())


def _describe(place: tuple[str | int, ...], detail: Mapping[str, Any]) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if detail["type"] in _UNKNOWN:
        *section, name = (part for part in place if isinstance(part, str))
        paths = scenario_keys()
        elsewhere = [".".join(path) for path in paths if path[-1] == name]
        if elsewhere:
            return f"unknown key {key}. Did you mean {' or '.join(map(repr, elsewhere))}?"
        beside = (path[-1] for path in paths if list(path[:-1]) == section)
        return f"unknown key {key}. {suggestion(name, beside)}"
    if detail["type"] == "missing":
        return f"{key} is missing."
    message = _EXPECTED.get(detail["type"]) or detail["msg"].removeprefix("Value error, ").rstrip(".")
    if isinstance(detail["input"], dict):
        return f"{key}: {message}."
    return f"{key} = {repr(detail['input'])[:60]}: {message[0].lower()}{message[1:]}."


def _paths(annotation: Any) -> Iterator[tuple[str, ...]]:
    """Every key under a section, as a path."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {name: field.annotation for name, field in annotation.model_fields.items()}
    elif isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        fields = {field.name: None for field in dataclasses.fields(annotation)}
    else:
        for argument in typing.get_args(annotation):
            yield from _paths(argument)
        return
    for name, inner in fields.items():
        yield (name,)
        yield from ((name, *path) for path in _paths(inner))
