"""Validation errors in words that name the key, the value and the fix."""

import dataclasses
import typing
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from feedergym.envs.errors import InputError
from feedergym.envs.moved import forwarding
from feedergym.envs.suggestions import suggestion

_Model = TypeVar("_Model", bound=BaseModel)
_Paths = tuple[tuple[str, ...], ...]

_UNKNOWN = ("extra_forbidden", "unexpected_keyword_argument")
_SHOWN = 10
_EXPECTED = {
    "tuple_type": "give a list in [brackets], or head each entry with [[double brackets]]",
    "model_type": "this is a section: put its keys under a [heading]",
    "string_type": 'give text, in "quotes"',
}


def validated(model: type[_Model], values: Mapping[str, Any], origin: str) -> _Model:
    """Settings from plain values, or one error that lists what is wrong with them."""
    try:
        settings = model.model_validate(values)
    except ValidationError as error:
        problems: dict[tuple[str | int, ...], str] = {}
        paths = tuple(key_paths(model))
        for detail in error.errors()[: 10 * _SHOWN]:
            # A union reports once for each of its members, under a label that is not a key.
            place = tuple(
                part for part in detail["loc"] if isinstance(part, int) or _is_key(part, detail, paths)
            )
            problems.setdefault(place, _describe(place, detail, paths))
        raise InputError(f"{origin}: " + "\n  ".join(list(problems.values())[:_SHOWN])) from None
    for key in _misplaced_flags(values, settings, ""):
        raise InputError(f"{origin}: {key} is true or false, and must be a number.")
    return settings


def _misplaced_flags(given: Any, read: Any, key: str) -> Iterator[str]:
    """The keys at which ``true`` or ``false`` was taken for 1 or 0."""
    if isinstance(given, bool) and not isinstance(read, bool):
        yield key
    elif isinstance(given, Mapping):
        for name, value in given.items():
            inner = read[name] if isinstance(read, dict) else getattr(read, name)
            yield from _misplaced_flags(value, inner, f"{key}.{name}".lstrip("."))
    elif isinstance(given, list | tuple) and not key.endswith(".values"):
        for index, pair in enumerate(zip(given, read, strict=True)):
            yield from _misplaced_flags(*pair, f"{key}[{index}]")


def _is_key(part: str, detail: Mapping[str, Any], paths: _Paths) -> bool:
    unknown = detail["type"] in _UNKNOWN and part == detail["loc"][-1]
    return unknown or any(part == path[-1] for path in paths)


def _describe(place: tuple[str | int, ...], detail: Mapping[str, Any], paths: _Paths) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if detail["type"] in _UNKNOWN:
        *section, name = (part for part in place if isinstance(part, str))
        elsewhere = [".".join(path) for path in paths if path[-1] == name]
        if elsewhere:
            return f"unknown key {key}. Did you mean {' or '.join(map(repr, elsewhere))}?"
        beside = (path[-1] for path in paths if list(path[:-1]) == section)
        return f"unknown key {key}. {suggestion(name, beside)}"
    if detail["type"] == "is_instance_of":  # A field that only the program sets.
        return f"unknown key {'.'.join(map(str, detail['loc']))}."
    if detail["type"] == "missing":
        return f"{key} is missing."
    message = _EXPECTED.get(detail["type"]) or detail["msg"].removeprefix("Value error, ").rstrip(".")
    if isinstance(detail["input"], dict):
        return f"{key}: {message}." if key else f"{message}."
    return f"{key} = {repr(detail['input'])[:60]}: {message[0].lower()}{message[1:]}."


def key_paths(annotation: Any) -> Iterator[tuple[str, ...]]:
    """Every key under a section, as a path."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {
            name: field.annotation for name, field in annotation.model_fields.items() if not field.exclude
        }
    elif isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        fields = {field.name: None for field in dataclasses.fields(annotation)}
    else:
        for argument in typing.get_args(annotation):
            yield from key_paths(argument)
        return
    for name, inner in fields.items():
        yield (name,)
        yield from ((name, *path) for path in key_paths(inner))


__getattr__ = forwarding(__name__)
