"""Looking up names that a user typed."""

import difflib
from collections.abc import Iterable, Sequence

import numpy as np

from feedergym.envs.arrays import Ints
from feedergym.envs.errors import InputError


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else some of them."""
    names = list(known)
    close = difflib.get_close_matches(name, names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"


def indices_of(names: Sequence[str], known: Sequence[str], kind: str, setting: str) -> Ints:
    """Positions of `names` in `known`, in any letter case. An unknown one is an error in `setting`."""
    index = {name.lower(): position for position, name in enumerate(known)} if names else {}
    for name in names:
        if name.lower() not in index:
            raise InputError(f"{setting}: there is no {kind} {name!r}. {suggestion(name.lower(), index)}")
    return np.array([index[name.lower()] for name in names], dtype=np.int64)
