"""The ratings of lines and transformers."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.grid.opendss.context import Context

_RATED = "line", "transformer", "autotrans"


class Ratings(NamedTuple):
    """The enabled lines and transformers whose ``NormAmps`` is above 0.

    As in OpenDSS, a branch's *loading* is the largest phase current at its first terminal over that rating,
    which for a transformer is by default 110% of its first winding's kVA.

    Attributes:
        elements: As OpenDSS names them, such as ``Line.l115``.
    """

    elements: tuple[str, ...]
    rating_a: Floats


def read_ratings(dss: Context) -> Ratings:
    """The ratings of the circuit in this context."""
    found = {}
    more = dss.PDElements.First()
    while more:
        element = dss.CktElement.Name()
        if element.partition(".")[0].lower() in _RATED and dss.CktElement.NormalAmps() > 0:
            found[element] = dss.CktElement.NormalAmps()
        more = dss.PDElements.Next()
    return Ratings(tuple(found), np.array(list(found.values()), float))
