"""Paths as users write them in a scenario file."""

from pathlib import Path

from feedergym.envs.errors import InputError


def written_path(text: str, folder: Path, key: str) -> Path:
    """The path that a key names, from `folder`. Slashes may lean either way, on any system."""
    if control := next((letter for letter in text if letter < " "), None):
        escape = {"\b": r"\b", "\f": r"\f"}.get(control, repr(control)[1:-1])
        raise InputError(
            f'{key} = {text!r} holds a control character, because {escape} between "double quotes" stands '
            "for one. Write the path in 'single quotes', or with forward slashes."
        )
    return folder / Path(text.replace("\\", "/")).expanduser()
