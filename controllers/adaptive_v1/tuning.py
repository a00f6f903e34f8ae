"""The settings of ``adaptive-v1``. One set serves every feeder."""

from dataclasses import dataclass

from feedergym.envs.errors import InputError


@dataclass(frozen=True)
class Tuning:
    """The manual gives the meaning of each, beside the equations."""

    margin_pu: float = 0.001
    drift_pu: float = 0.0045
    gust_margin: float = 0.35
    shade_margin: float = 0.07
    zone_pu: float = 0.006
    gust_zone: float = 0.6
    lead: float = 0.5
    trend: float = 0.3
    q_trust_pu: float = 0.02
    p_trust_pu: float = 0.004

    q_gain: float = 0.55
    p_gain: float = 0.5
    release: float = 0.6
    leak: float = 0.12
    anticipation: float = 0.4
    spare: float = 0.75
    fairness: float = 0.02
    most_loading: float = 0.97
    loading_gain: float = 0.7

    relay_hold: float = 0.65
    relay_push: float = 0.13
    relay_return: float = 0.3

    battery_gain: float = 1.0
    battery_lead_pu: float = 0.0022
    battery_release: float = 0.35
    battery_relief: float = 1.8

    tap_wait_s: float = 300.0

    def __post_init__(self) -> None:
        if self.zone_pu <= 0:
            raise InputError("Controller 'adaptive-v1': zone_pu must be above 0.")
