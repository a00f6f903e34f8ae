"""The features of an agent's observation row."""

from typing import NamedTuple

OBSERVATION_VERSION = 0
"""Changes with the environment's version; a trained policy records the one that it expects."""

STEPS_PER_UNIT = 10.0


class Feature(NamedTuple):
    """One column of an observation. Values beyond `low` and `high` are clipped."""

    name: str
    unit: str
    low: float
    high: float
    meaning: str


def _voltage(name: str, meaning: str) -> Feature:
    return Feature(name, "band", -20, 20, meaning)


def _sensitivity(name: str, meaning: str) -> Feature:
    return Feature(name, "half-bands", -50, 50, meaning)


def _age(name: str, meaning: str) -> Feature:
    return Feature(name, "10 steps", 0, 100, meaning)


FEATURES = (
    _voltage("voltage", "mean voltage at the inverter's terminals"),
    Feature("available_power", "rating", 0, 1, "real power that the sun allows"),
    Feature("available_change", "rating", -1, 1, "its change in the last step"),
    Feature("real_power", "rating", 0, 1, "real power delivered"),
    Feature("reactive_power", "rating", -1, 1, "reactive power delivered; negative absorbs"),
    Feature("reactive_limit", "rating", 0, 1, "the most reactive power at this real power"),
    Feature("reactive_utilisation", "share", -1, 1, "the first action, as applied"),
    Feature("curtailment", "share", 0, 1, "the second action, as applied"),
    _voltage("neighbour_voltage", "mean terminal voltage that neighbours in the cluster last reported"),
    Feature("neighbour_reactive_utilisation", "share", -1, 1, "mean over neighbouring agents in the cluster"),
    Feature("neighbour_curtailment", "share", 0, 1, "mean over neighbours; leaders relay other clusters'"),
    Feature("neighbours_heard", "share", 0, 1, "links that have not timed out"),
    _age("neighbour_age", "age of the oldest of those reports"),
    _voltage("local_max", "highest of its terminals and the nodes that it infers"),
    _voltage("local_min", "lowest of them"),
    _voltage("cluster_max", "estimate of the cluster's highest voltage"),
    _voltage("cluster_min", "and of its lowest"),
    _voltage("network_max", "estimate of the highest voltage in the communication scope"),
    _voltage("network_min", "and of the lowest"),
    _age("max_age", "age of `network_max`"),
    _age("min_age", "age of `network_min`"),
    Feature("meter_age", "meter periods", 0, 2, "age of the meter readings behind the inference"),
    Feature(
        "max_shared_r",
        "share",
        0,
        1,
        "resistance that it shares with the highest node, over the most that any inverter does",
    ),
    Feature("max_shared_x", "share", 0, 1, "the same for reactance"),
    _sensitivity("max_dv_dp", "the highest node's rise when all inverters deliver their rating in kW"),
    _sensitivity("max_dv_dq", "and in kvar"),
    Feature(
        "min_shared_r",
        "share",
        0,
        1,
        "resistance that it shares with the lowest node, over the most that any inverter does",
    ),
    Feature("min_shared_x", "share", 0, 1, "the same for reactance"),
    _sensitivity("min_dv_dp", "the lowest node's rise when all inverters deliver their rating in kW"),
    _sensitivity("min_dv_dq", "and in kvar"),
    _sensitivity("own_dv_dp", "its own rise when it alone delivers its rating in kW"),
    _sensitivity("own_dv_dq", "and in kvar"),
    _sensitivity("fleet_dv_dp", "its own rise when all inverters deliver their rating in kW"),
    _sensitivity("fleet_dv_dq", "and in kvar"),
    _sensitivity("peak_dv_dp", "the largest such rise of any monitored node in the scope, in kW"),
    _sensitivity("peak_dv_dq", "and in kvar"),
    _age("network_delay", "longest delay from any station to any agent in the scope"),
)
"""The unit ``band`` puts the voltage limits at -1 and 1; ``half-bands`` are differences on that scale."""

COLUMN = {feature.name: column for column, feature in enumerate(FEATURES)}
"""The column of each feature."""
