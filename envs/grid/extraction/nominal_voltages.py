"""The nominal voltage on which each node is judged, where customers' ratings differ from the model's base.

OpenDSS's base is only the entry of ``VoltageBases`` nearest to a bus's no-load voltage, so a 120 V service
can get 127 V. A load's ``kV`` is usually its customer's nominal voltage, but it may be an appliance's
nameplate (460 V on a 480 V system), or line-to-line where it should be line-to-neutral.
"""

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.grid.extraction.conductors import Conductors
from feedergym.envs.grid.extraction.elements import LOW_VOLTAGE_V, SQRT3, Elements
from feedergym.envs.grid.network import GROUND, Ports
from feedergym.envs.grid.opendss.context import Context

_SAME = 0.01  # Ratings are rounded: 2.4 kV stands for 4.16 kV over the root of three.
_NAMEPLATE = 0.05  # Nameplates lie about 4% below the system's nominal voltage.
_PLAUSIBLE = 0.125  # 208 V for 240 V, at 13%, is a slip about the connection.
_OTHER_CONNECTION = 0.3  # Further off, a rating is for another connection or level, and needs no note.
_ANTIPHASE_DEG = 155


def leg_ratings_v(dss: Context) -> Floats:
    """(loads,) The rated voltage across each leg of the enabled loads."""
    return np.array(
        [1e3 * load.kV() / (1 if load.Phases() == 1 or load.IsDelta() else SQRT3) for load in dss.Loads]
    )


def nominal_voltages(
    elements: Elements, wiring: Conductors, loads: Ports, leg_v: Floats
) -> tuple[Floats, list[str]]:
    """(nodes,) Line-to-neutral nominal voltages, and notes on those that differ from a base or a rating.

    Args:
        loads: As they are wired.
        leg_v: From `leg_ratings_v`.
    """
    bus = elements.bus
    base_v, supply_v, zone = wiring.bus_base_v[bus], wiring.supply_v[bus], wiring.zone[bus]
    low = base_v <= LOW_VOLTAGE_V
    # Windings are rated at their system's nominal voltage or above it, so a base well above one is wrong.
    system_v = np.where(low & (supply_v < (1 - _NAMEPLATE) * base_v) & wiring.live, supply_v, base_v)

    node, rated_v = _customer_ratings(elements, wiring, loads, leg_v)
    plausible = _near(rated_v, supply_v[node], _PLAUSIBLE) | _near(rated_v, base_v[node], _NAMEPLATE)
    confirmed = _near(rated_v, supply_v[node], _SAME)
    stated = np.isin(bus[node], wiring.rebased, invert=True)
    nameplate = _near(rated_v, system_v[node], _NAMEPLATE) & stated & ~confirmed
    own_v = np.where(plausible & ~nameplate, rated_v, system_v[node])
    own_v = np.where(_near(own_v, base_v[node], _SAME), base_v[node], own_v)

    # Nodes without a customer follow their bus's, or else their zone's. One customer does not speak for a
    # medium-voltage zone, unless its supply has the same rating.
    nominal_v = system_v
    for group, voters in (
        (zone, plausible & (low[node] | confirmed)),
        (bus, plausible),
        (np.arange(len(bus)), plausible),
    ):
        nominal_v = _commonest(group, group[node[voters]], own_v[voters], nominal_v)

    notes = []
    if len(changed := np.flatnonzero(wiring.live & (nominal_v != base_v))):
        first = changed[np.argmax(np.isin(changed, node))]
        notes.append(
            f"Nodes whose nominal voltage is not the model's base ({len(changed):,}) are judged on the "
            f"rating of their customers or winding: {elements.node_names[first]} on "
            f"{nominal_v[first]:,.0f} V to neutral, not {base_v[first]:,.0f} V. `voltage_pu` in "
            "final_voltages.csv keeps the model's base."
        )
    differs = _near(rated_v, nominal_v[node], _OTHER_CONNECTION) & ~_near(rated_v, nominal_v[node], _SAME)
    if len(unused := np.flatnonzero(differs)):
        first = node[unused[0]]
        notes.append(
            f"Loads' kV is not taken for the nominal voltage at {len(set(node[unused])):,} nodes: "
            f"{elements.node_names[first]} is judged on its system's {nominal_v[first]:,.0f} V to neutral, "
            f"and a load there is rated for {rated_v[unused[0]]:,.0f} V."
        )
    return nominal_v, notes


def _customer_ratings(
    elements: Elements, wiring: Conductors, loads: Ports, leg_v: Floats
) -> tuple[Ints, Floats]:
    """Each live node that a load's leg touches, and the line-to-neutral voltage that its rating implies."""
    load, leg = np.nonzero(loads.positive != GROUND)
    start, end = loads.positive[load, leg], loads.negative[load, leg]
    live = np.append(wiring.live, False)
    start, end = np.where(live[start], [start, end], [end, start])
    between_phases = live[wiring.reference[start]]
    angle = np.angle(elements.phasor_v[start] * elements.phasor_v[end].conj(), deg=True)
    split = (np.abs(angle) > _ANTIPHASE_DEG) & ~between_phases
    rated_v = leg_v[load] / np.where(live[end], np.where(split, 2, SQRT3), 1)
    # A leg to ground says nothing of a system that is judged between phases.
    telling = np.tile(live[end] | ~between_phases, 2) & live[np.append(start, end)]
    return np.append(start, end)[telling], np.tile(rated_v, 2)[telling]


def _near(volts: Floats, other_v: Floats, share: float) -> Mask:
    return np.abs(volts - other_v) <= share * other_v


def _commonest(group: Ints, voter_group: Ints, votes: Floats, default: Floats) -> Floats:
    """For each member of a group, the group's commonest vote; its default where the group has none."""
    values, choice = np.unique(votes, return_inverse=True)
    ballots, counts = np.unique(voter_group.astype(np.int64) * len(values) + choice, return_counts=True)
    groups, choices = np.divmod(ballots[np.argsort(counts, kind="stable")], max(len(values), 1))
    winner = np.full(group.max() + 1, np.nan)
    winner[groups] = values[choices]
    return np.where(np.isnan(winner[group]), default, winner[group])
