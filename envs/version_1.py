"""What version 1 adds to the core: the feeder as a utility runs it."""

from functools import partial

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.devices import battery, protection, standard_pv, switching
from feedergym.envs.features import Feature
from feedergym.envs.grid.network import KINDS
from feedergym.envs.instruments import forecast, loading, loading_news, regulator_news, whereabouts
from feedergym.envs.observation.observer import FeatureWriter, Sources
from feedergym.envs.reward import GREATEST_DEPTH, RewardTerm, Truth


def _is_kind(kind: str, sources: Sources) -> Floats:
    return sources.world.inverters.are(kind)


def _reactive(truth: Truth) -> Floats:
    return np.abs(truth.fleet.q_kvar).sum(axis=1) / truth.world.inverters.peak_kw.sum()


DEVICES = (
    protection.Protection,
    standard_pv.StandardPV,
    battery.Battery,
    switching.Switching,
    loading.Loading,
    loading_news.LoadingNews,
    regulator_news.RegulatorNews,
    whereabouts.Whereabouts,
    forecast.Forecast,
)

FEATURES: dict[Feature, FeatureWriter] = {
    **{
        Feature(f"is_{kind}", "flag", 0, 1, f"1 for an agent of the kind `{kind}`"): partial(_is_kind, kind)
        for kind in KINDS
    },
    **standard_pv.FEATURES,
    **protection.FEATURES,
    **battery.FEATURES,
    **switching.FEATURES,
    **forecast.FEATURES,
    **loading_news.FEATURES,
    **regulator_news.FEATURES,
    **whereabouts.FEATURES,
}

TERMS = (
    *loading.TERMS,
    RewardTerm("reactive", None, 20.0, _reactive),
    RewardTerm("operations", None, 1000.0, switching.operations, lasting=False),
    *battery.TERMS,
)

INFO = {**loading.INFO, **protection.INFO, **battery.INFO}

FAILED_INFO = {
    "cost": GREATEST_DEPTH,
    "cost_voltage": GREATEST_DEPTH,
    "cost_loading": 0,
    "trips": 0,
    "battery_kw": 0,
}
"""A failure has the greatest cost, or it would be a way to have none."""
