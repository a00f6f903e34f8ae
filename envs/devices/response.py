"""How an inverter's powers follow its set-points under IEEE 1547-2018."""

import math
from typing import TYPE_CHECKING, NamedTuple

from feedergym.envs.compiled.kernels import inlined

if TYPE_CHECKING:  # Controllers import this module, and may not import scenarios.
    from feedergym.envs.scenarios.sections.inverters import InverterStandard

_ARRIVED = 1e-12


def response_share(step_s: float, response_s: float) -> float:
    """The share of the way that a first-order lag goes in a step, if it goes 90% in `response_s`."""
    return 1 - 0.1 ** (step_s / response_s) if response_s else 1.0


class Response(NamedTuple):
    """What all the inverters of a scenario have in common.

    Attributes:
        reactive, real: The share of the way to its set-point that each power goes in a step.
        reactive_first: Whether P yields to Q at the rating, as in the standard. Else Q yields to P.
        reactive_pu: The most reactive power, over the rating.
    """

    reactive: float
    real: float
    reactive_first: bool
    reactive_pu: float

    @classmethod
    def of(cls, settings: "InverterStandard | None", step_s: float) -> "Response":
        """That of a scenario's ``[inverters]``, which version 0 does not have."""
        if settings is None:
            return IDEAL
        standard = settings.capability == "standard"
        return cls(
            response_share(step_s, settings.reactive_response_s),
            response_share(step_s, settings.real_response_s),
            standard,
            settings.reactive_pu if standard else 1.0,
        )


IDEAL = Response(1.0, 1.0, False, 1.0)
"""The paper's inverter."""


@inlined
def lagged(value: float, target: float, share: float) -> float:
    """The value a step later. It arrives in the end, since subnormal numbers would slow every later step."""
    gap = (1.0 - share) * (value - target)
    return target + gap if abs(gap) > _ARRIVED else target


@inlined
def room(rating_kva: float, power: float) -> float:
    """What the rating leaves for one of P and Q, given the other."""
    return math.sqrt(max(rating_kva * rating_kva - power * power, 0.0))
