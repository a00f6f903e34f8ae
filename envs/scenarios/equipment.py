"""The equipment that version 1 adds to a world: ratings, regulators and banks."""

from dataclasses import dataclass

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.grid.engines.ratings import Ratings, read_ratings
from feedergym.envs.grid.engines.reference.relays import Relays
from feedergym.envs.grid.engines.switchgear import NO_SWITCHGEAR, Switchgear, read_switchgear
from feedergym.envs.grid.network import Network
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.script import Script
from feedergym.envs.grid.sensitivity import Probe
from feedergym.envs.scenarios.ratings import line_ampacities, rating_commands, stated
from feedergym.envs.scenarios.scenario import Scenario


@dataclass(frozen=True)
class Equipment:
    """A feeder's rated branches and its live regulators and banks, in the order that both engines use.

    Attributes:
        relays: What each regulator's control measures, in half-bands.
        enforced: (branches,) Whether overloading the branch costs.
        buses: (branches, 2) Those of each branch's first two terminals.
        fed: (branches,) The one of them that the branch feeds, or -1 if it closes a loop.
        rating_kva: (branches,) What all its phases carry at the rating, at nominal voltage.
    """

    switchgear: Switchgear
    relays: tuple[Probe, ...]
    ratings: Ratings
    enforced: Mask
    buses: Ints
    fed: Ints
    rating_kva: Floats

    @property
    def notes(self) -> tuple[str, ...]:
        """For the user."""
        if self.enforced.all():
            return ()
        free = np.flatnonzero(~self.enforced)
        return (
            f"The ratings of {len(free):,} of {len(self.enforced):,} lines and transformers, such as "
            f"{self.ratings.elements[free[0]]}, are only OpenDSS's defaults, and are not enforced. "
            "State them in the model, or in ratings.ampacities.",
        )


def equip(scenario: Scenario, script: Script, network: Network, live: bool) -> tuple[Script, Equipment]:
    """A settled script with the scenario's ampacities, and its equipment."""
    dss = context.acquire()
    try:
        context.run(dss, script)
        lines = line_ampacities(dss, scenario.ratings.ampacities if scenario.ratings else {})
        commands = rating_commands(lines)
        for command in commands:
            dss.Text.Command(command)
        dss.Solution.BuildYMatrix(2, True)  # Only then do elements have their nodes and admittances.
        ratings = read_ratings(dss)
        enforced = stated(dss, ratings) | np.isin(ratings.elements, list(lines))
        gear = read_switchgear(dss) if live else NO_SWITCHGEAR
        relays = Relays(dss, gear).probes(network.nodes) if live else ()
        equipment = Equipment(gear, relays, ratings, enforced, *_places(dss, ratings, network))
    finally:
        context.release(dss)
    return script.extended(*commands), equipment


def _places(dss: context.Context, ratings: Ratings, network: Network) -> tuple[Ints, Ints, Floats]:
    index = {name: bus for bus, name in enumerate(network.buses.names)}
    buses, phases = np.zeros((len(ratings.elements), 2), np.int64), np.zeros(len(ratings.elements))
    for branch, element in enumerate(ratings.elements):
        dss.Circuit.SetActiveElement(element)
        buses[branch] = [index[name.partition(".")[0].lower()] for name in dss.CktElement.BusNames()[:2]]
        phases[branch] = dss.CktElement.NumPhases()
    base_v = np.zeros(len(network.buses))
    base_v[network.nodes.bus] = network.nodes.base_v
    parent, (first, second) = network.buses.parent, buses.T
    fed = np.select([parent[second] == first, parent[first] == second], [second, first], -1)
    return buses, fed, phases * base_v[first] * ratings.rating_a / 1000
