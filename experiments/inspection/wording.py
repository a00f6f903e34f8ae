"""Numbers and lists within sentences."""

from collections.abc import Iterable

from feedergym.envs.arrays import Floats, Ints

_LISTED = 8


def counted(number: int, one: str, many: str = "") -> str:
    """The number with its noun, in the singular or the plural."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def span(values: Floats | Ints, form: str) -> str:
    """From the least to the greatest, or one number if those read the same."""
    return " to ".join(dict.fromkeys(format(value, form) for value in (values.min(), values.max())))


def some(names: Iterable[str]) -> str:
    """The first few, and how many more there are."""
    listed = list(names)
    return ", ".join(listed[:_LISTED]) + (f" and {len(listed) - _LISTED:,} more" if listed[_LISTED:] else "")
