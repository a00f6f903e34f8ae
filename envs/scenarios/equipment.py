"""The equipment that version 1 adds to a world: ratings, and regulators and banks as agents."""

from dataclasses import dataclass

import numpy as np

from feedergym.envs.arrays import Mask
from feedergym.envs.grid.engines.ratings import Ratings, read_ratings
from feedergym.envs.grid.engines.switchgear import NO_SWITCHGEAR, Switchgear, read_switchgear
from feedergym.envs.grid.network import Network
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.script import Script
from feedergym.envs.scenarios.scenario import Scenario


@dataclass(frozen=True)
class Equipment:
    """A feeder's rated branches and its live regulators and banks, in the order that both engines use.

    Attributes:
        enforced: (branches,) Whether overloading the branch costs.
    """

    switchgear: Switchgear
    ratings: Ratings
    enforced: Mask
    notes: tuple[str, ...] = ()


def read_equipment(scenario: Scenario, script: Script, network: Network, live: bool) -> Equipment:
    """Those of a settled script."""
    dss = context.acquire()
    try:
        context.run(dss, script)
        ratings = read_ratings(dss)
        switchgear = read_switchgear(dss) if live else NO_SWITCHGEAR
    finally:
        context.release(dss)
    return Equipment(switchgear, ratings, np.ones(len(ratings.elements), bool))
