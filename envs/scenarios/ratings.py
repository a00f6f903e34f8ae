"""A scenario's ampacities, and which ratings someone has stated."""

import json
from collections.abc import Mapping

import numpy as np

from feedergym.envs.arrays import Mask
from feedergym.envs.grid.engines.ratings import Ratings
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import quoted
from feedergym.envs.suggestions import indices_of

_DEFAULT_A = 400.0
_FROM_A_CODE = "linecode ratings normamps emergamps"
"""OpenDSS lists these as set, in this order, on a line that only names its code."""


def line_ampacities(dss: Context, ampacities: Mapping[str, float]) -> dict[str, float]:
    """The ampacity that these give each line, by its element's name. A line's own comes before its code's."""
    if not ampacities:
        return {}
    codes = {f"Line.{line.Name()}": (line.LineCode() or line.Geometry()).lower() for line in dss.Lines}
    known = [*sorted(set(codes.values()) - {""}), *codes]
    indices_of(list(ampacities), known, "line code, geometry or line", "ratings.ampacities")
    given = {name.lower(): amperes for name, amperes in ampacities.items()}
    found = {line: given.get(line.lower(), given.get(code)) for line, code in codes.items()}
    return {line: amperes for line, amperes in found.items() if amperes is not None}


def rating_commands(lines: Mapping[str, float]) -> list[str]:
    """OpenDSS commands that rate these lines."""
    return [f"Edit {quoted(line)} normamps={amperes:.15g}" for line, amperes in lines.items()]


def stated(dss: Context, ratings: Ratings) -> Mask:
    """(branches,) Whether each rating is more than OpenDSS's default: 400 A, or 1,000 kVA."""
    return np.array([_is_stated(dss, *branch) for branch in zip(*ratings, strict=True)], bool)


def _is_stated(dss: Context, element: str, rating_a: float) -> bool:
    is_line = element.lower().startswith("line.")
    if is_line and rating_a != _DEFAULT_A:
        return True
    given = _properties(dss, element)
    code_class, wanted = ("linecode", {"normamps"}) if is_line else ("xfmrcode", {"kva", "normhkva"})
    if wanted & set(given) and _FROM_A_CODE not in " ".join(given):
        return True
    return code_class in given and bool(wanted & set(_properties(dss, f"{code_class}.{given[code_class]}")))


def _properties(dss: Context, element: str) -> dict[str, object]:
    """Those that have been set, in that order."""
    kind, _, name = element.partition(".")
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(name)
    return {key.lower(): value for key, value in json.loads(dss.Element.ToJSON()).items()}
