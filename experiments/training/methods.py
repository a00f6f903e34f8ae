"""Methods as the command line names them: a controller for each training seed."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from feedergym.baselines.learned import POLICY_FILE
from feedergym.envs.errors import InputError
from feedergym.experiments.episodes.find_controller import Entrant, find_controller


class Method(NamedTuple):
    """A row of a table."""

    name: str
    seeds: list[Entrant]

    @property
    def privileged(self) -> str | None:
        """What its training is known to have used that no agent could know."""
        return next((seed.trained.privileged for seed in self.seeds if seed.trained), None)


def find_methods(texts: Sequence[str]) -> list[Method]:
    """Each text is ``[NAME=]CONTROLLER[,CONTROLLER...]``, as `find_controller` takes them.

    A folder of ``seed-N`` folders stands for all their policies, and a path with ``*`` for all that match.
    """
    methods = []
    for text, name in zip(texts, _short_names(texts), strict=True):
        parts = [text]
        if not os.path.exists(text):  # noqa: PTH110  It never raises.
            if named := re.fullmatch(r"([^=/\\]+)=(.*)", text):
                name, text = named.groups()
            parts = [part.strip() for part in text.split(",")]
        seeds = [seed for part in parts for seed in _expanded(part)]
        if repeated := [seed for seed, count in Counter(seeds).items() if count > 1]:
            raise InputError(
                f"{name} has {repeated[0]} twice, which would narrow its interval. Name it once."
            )
        methods.append(Method(name, [find_controller(seed) for seed in seeds]))
    return methods


def _short_names(texts: Sequence[str]) -> list[str]:
    """The last part of each path, unless two would then be alike; any other text as it is."""
    names = [Path(text).name or text if os.path.exists(text) else text for text in texts]  # noqa: PTH110
    return [name if names.count(name) == 1 else text for name, text in zip(names, texts, strict=True)]


def _expanded(text: str) -> list[str]:
    if os.path.exists(text):  # noqa: PTH110
        return [str(path) for path in sorted(Path(text).glob(f"seed-*/{POLICY_FILE}"))] or [text]
    if "*" not in text:
        return [text]
    pattern, attribute = code.groups() if (code := re.fullmatch(r"(.*\.py)(:.*)", text)) else (text, "")
    if not (paths := sorted(glob.glob(os.path.expanduser(pattern)))):  # noqa: PTH111, PTH207
        raise InputError(f"Nothing matches {pattern}. Give a pattern that finds one policy for each seed.")
    return [path + attribute for path in paths]
