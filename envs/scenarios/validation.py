"""Validation errors in words that name the key, the value and the fix."""

import dataclasses
import typing
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from feedergym.envs.grid.errors import InputError
from feedergym.envs.names import suggestion
from feedergym.envs.scenarios.scenario import Scenario


def validate(values: Mapping[str, Any], origin: str) -> Scenario:
    """A scenario from plain values, or one error that lists what is wrong with them."""
    try:
        return Scenario.model_validate(values)
    except ValidationError as error:
        problems = {}
        for detail in error.errors():
            # A union reports once for each of its members, under a label that is not a key.
            place = tuple(part for part in detail["loc"] if isinstance(part, int) or _is_key(part, detail))
            problems.setdefault(place, _describe(place, detail))
        raise InputError(f"{origin}: " + "\n  ".join(list(problems.values())[:10])) from None


def _is_key(part: str, detail: Mapping[str, Any]) -> bool:
    unknown = detail["type"] in _UNKNOWN and part == detail["loc"][-1]
    return unknown or part in {path[-1] for path in _paths(Scenario)}


_UNKNOWN = ("extra_forbidden", "unexpected_keyword_argument")


def _describe(place: tuple[str | int, ...], detail: Mapping[str, Any]) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if detail["type"] in _UNKNOWN:
        *section, name = (part for part in place if isinstance(part, str))
        paths = list(_paths(Scenario))
        elsewhere = [".".join(path) for path in paths if path[-1] == name]
        if elsewhere:
            return f"unknown key {key}. Did you mean {' or '.join(map(repr, elsewhere))}?"
        return f"unknown key {key}. {suggestion(name, (path[-1] for path in paths if list(path[:-1]) == section))}"
    if detail["type"] == "missing":
        return f"{key} is missing."
    message = detail["msg"].removeprefix("Value error, ").rstrip(".")
    if isinstance(detail["input"], dict):
        return f"{key}: {message}."
    return f"{key} = {repr(detail['input'])[:60]}: {message[0].lower()}{message[1:]}."


def _paths(annotation: Any) -> Iterator[tuple[str, ...]]:
    """Every key under a section, as a path."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {name: field.annotation for name, field in annotation.model_fields.items()}
    elif dataclasses.is_dataclass(annotation):
        fields = {field.name: None for field in dataclasses.fields(annotation)}
    else:
        for argument in typing.get_args(annotation):
            yield from _paths(argument)
        return
    for name, inner in fields.items():
        yield (name,)
        yield from ((name, *path) for path in _paths(inner))
