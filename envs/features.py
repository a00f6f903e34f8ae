"""The features with which an agent's observation row begins, in every version of the environment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats32

OBSERVATION_VERSION = 0
"""The version that has these features and no others. A trained policy records the one that it learnt on."""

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


def _share(name: str, meaning: str) -> Feature:
    return Feature(name, "share", 0, 1, meaning)


def _age(name: str, meaning: str) -> Feature:
    return Feature(name, "10 steps", 0, 100, meaning)


FEATURES: tuple[Feature, ...] = (
    _voltage("voltage", "mean voltage at the inverter's terminals"),
    Feature("available_power", "rating", 0, 1, "real power that the sun allows"),
    Feature("available_change", "rating", -1, 1, "change of the available power in the last step"),
    Feature("real_power", "rating", 0, 1, "real power delivered"),
    Feature("reactive_power", "rating", -1, 1, "reactive power delivered; negative absorbs"),
    Feature("reactive_limit", "rating", 0, 1, "the most reactive power now, in the direction in use"),
    Feature("reactive_utilisation", "share", -1, 1, "the action's first number, as applied"),
    Feature("curtailment", "share", 0, 1, "the action's second number, as applied"),
    _voltage("neighbour_voltage", "mean terminal voltage that neighbours in the cluster last reported"),
    Feature(
        "neighbour_reactive_utilisation", "share", -1, 1, "mean utilisation of neighbours in the cluster"
    ),
    _share("neighbour_curtailment", "mean curtailment of neighbours; leaders relay that of other clusters"),
    _share("neighbours_heard", "share of the agent's links that have not timed out"),
    _age("neighbour_age", "age of the oldest report that the agent holds from a neighbour"),
    _voltage("local_max", "highest voltage at the agent's terminals and the nodes that it infers"),
    _voltage("local_min", "lowest voltage at the agent's terminals and the nodes that it infers"),
    _voltage("cluster_max", "estimate of the cluster's highest voltage"),
    _voltage("cluster_min", "estimate of the cluster's lowest voltage"),
    _voltage("network_max", "estimate of the highest voltage in the communication scope"),
    _voltage("network_min", "estimate of the lowest voltage in the communication scope"),
    _age("max_age", "age of `network_max`"),
    _age("min_age", "age of `network_min`"),
    Feature("meter_age", "meter periods", 0, 2, "age of the meter readings behind the inference"),
    _share("max_shared_r", "resistance shared with the highest node, over the most that any inverter shares"),
    _share("max_shared_x", "reactance shared with the highest node, over the most that any inverter shares"),
    _sensitivity("max_dv_dp", "the highest node's rise when all inverters deliver their rating in kW"),
    _sensitivity("max_dv_dq", "the highest node's rise when all inverters deliver their rating in kvar"),
    _share("min_shared_r", "resistance shared with the lowest node, over the most that any inverter shares"),
    _share("min_shared_x", "reactance shared with the lowest node, over the most that any inverter shares"),
    _sensitivity("min_dv_dp", "the lowest node's rise when all inverters deliver their rating in kW"),
    _sensitivity("min_dv_dq", "the lowest node's rise when all inverters deliver their rating in kvar"),
    _sensitivity("own_dv_dp", "rise at the agent's terminals when it alone delivers its rating in kW"),
    _sensitivity("own_dv_dq", "rise at the agent's terminals when it alone delivers its rating in kvar"),
    _sensitivity("fleet_dv_dp", "rise at its terminals when all inverters deliver their rating in kW"),
    _sensitivity("fleet_dv_dq", "rise at its terminals when all inverters deliver their rating in kvar"),
    _sensitivity("peak_dv_dp", "largest monitored rise in the scope when all deliver their rating in kW"),
    _sensitivity("peak_dv_dq", "largest monitored rise in the scope when all deliver their rating in kvar"),
    _age("network_delay", "longest delay from any station to any agent in the scope"),
)
"""The columns of an agent's row on version 0, in order. An environment's `features` lists its own.

The unit ``band`` puts the voltage limits at -1 and 1; ``half-bands`` are differences on that scale.
"""

COLUMN = {feature.name: column for column, feature in enumerate(FEATURES)}
"""The column of each feature."""


def bounds(features: Sequence[Feature]) -> tuple[Floats32, Floats32]:
    """The lowest and the highest row."""
    low, high = np.array([[one.low for one in features], [one.high for one in features]], dtype=np.float32)
    return low, high
