"""The ``[inverters]`` section of a scenario."""

from typing import Literal, Self

from pydantic import Field, model_validator

from feedergym.envs.settings import Settings

_CURVE = "reactive_pu", "no_vars_below_pu", "full_vars_from_pu"


class InverterStandard(Settings):
    """What IEEE 1547-2018 asks of every inverter. The defaults are those of its categories B and III."""

    capability: Literal["standard", "circle"] = "standard"
    """The next three keys, with priority for Q; or the paper's: all of the rating that P leaves."""
    reactive_pu: float = Field(default=0.44, ge=0, le=1)
    """The most reactive power, either way, as a share of the kVA rating."""
    no_vars_below_pu: float = Field(default=0.05, ge=0, le=1)
    """Below this share of its rated real power, a PV system has no reactive power."""
    full_vars_from_pu: float = Field(default=0.2, ge=0, le=1)
    """Below this share, its reactive capability shrinks in proportion to its real power."""
    reactive_response_s: float = Field(default=5.0, ge=0, le=3600)
    """The time in which reactive power covers 90% of a change."""
    real_response_s: float = Field(default=10.0, ge=0, le=3600)
    """The time in which curtailment, or a battery's power, covers 90% of a change."""
    trips: bool = True
    """Whether inverters trip."""
    overvoltage: tuple[tuple[float, float], ...] = ((1.10, 13.0), (1.20, 0.16))
    """Pairs of pu and seconds: it trips once any terminal has been above the voltage for that long."""
    undervoltage: tuple[tuple[float, float], ...] = ((0.88, 21.0), (0.50, 2.0))
    """Pairs of pu and seconds: it trips once any terminal has been below the voltage for that long."""
    return_pu: tuple[float, float] = (0.917, 1.05)
    """It returns to service once all its terminals have been in this range for `return_delay_s`."""
    return_delay_s: float = Field(default=300.0, ge=0, le=86_400)
    return_ramp_s: float = Field(default=300.0, ge=0, le=86_400)
    """The time in which its limit on real power then rises from nothing to the rated power."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        changed = [key for key in _CURVE if getattr(self, key) != type(self).model_fields[key].default]
        if changed and self.capability == "circle":
            raise ValueError(f'`{changed[0]}` has no effect with capability = "circle". Leave one out')
        low, high = self.return_pu
        if not low < high:
            raise ValueError(f"return_pu is [{low:g}, {high:g}]. Give the lower voltage first")
        for key, sign, edge in ("overvoltage", 1, high), ("undervoltage", -1, low):
            for voltage, time_s in getattr(self, key):
                if sign * (voltage - edge) < 0 or not 0 <= time_s <= 86_400:
                    raise ValueError(
                        f"{key} has [{voltage:g}, {time_s:g}]. Give a voltage in pu at or "
                        f"{'above' if sign > 0 else 'below'} return_pu's {edge:g}, then 0 to 86,400 seconds"
                    )
        return self
