"""Whether a controller holds a feeder at one penetration, and if not, what gives way and where."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from feedergym.envs.arrays import Mask
from feedergym.envs.errors import InputError, PowerFlowError
from feedergym.envs.scenarios import Scenario
from feedergym.experiments.episodes.find_controller import Entrant
from feedergym.experiments.hosting.episodes import Counts, run_episodes
from feedergym.experiments.hosting.gauges import Extremes, Gauges, reading_text
from feedergym.experiments.hosting.without_pv import Baseline

CURTAILMENT, TRIP, NO_POWER_FLOW = "curtailment", "trip", "no power flow"
_SETTLING_S, _SETTLING_SHARE = 60.0, 0.2
_CRAMPED = 0.5
"""Room of less than this share of a gauge's margin is next to none."""


class Criteria(NamedTuple):
    """What holding means.

    Attributes:
        curtailment: The most that may be curtailed of the energy of all episodes together.
        time_outside: The greatest share of any episode's judged steps in which PV may break a limit.
        settling_s: The start of each episode that is not judged.
    """

    curtailment: float
    time_outside: float
    settling_s: float


def settling_s(scenario: Scenario) -> float:
    """Episodes start in full sun with no control applied, so a controller gets this long to take hold."""
    most_s = min(_SETTLING_S, _SETTLING_SHARE * scenario.steps * scenario.step_s)
    return int(most_s / scenario.step_s + 1e-9) * scenario.step_s


class Limit(BaseModel, frozen=True):
    """What gives way: its kind, the node, branch or inverter, that one's bus, and a sentence about it.

    Attributes:
        cramped: Whether it is only just within its limit without PV.
    """

    kind: str
    where: str = ""
    bus: str = ""
    detail: str
    cramped: bool = False


class Trial(BaseModel, frozen=True):
    """One controller's episodes at one penetration. After a failed power flow there are no measures.

    Attributes:
        limit: None if the controller holds.
        time_outside: In the worst episode.
        v_min_pu, v_max_pu, max_loading: The extremes of what is judged, whether PV causes them or not.
        reactive_kvar: The most that all agents together absorb or supply.
        default_overloads: The loading of each branch that passes a rating which is only OpenDSS's default.
    """

    pv_kw: float
    limit: Limit | None
    time_outside: float | None = None
    curtailed_fraction: float | None = None
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    max_loading: float | None = None
    reactive_kvar: float | None = None
    default_overloads: dict[str, float] = {}

    @property
    def holds(self) -> bool:
        return self.limit is None


def run_trial(
    gauges: Gauges,
    entrant: Entrant,
    base: Baseline,
    criteria: Criteria,
    on_step: Callable[[], object] = lambda: None,
) -> tuple[Trial, Extremes | None]:
    """Judge a controller in the gauges' world. Also gives the extremes over all of its episodes."""
    world, enforced = gauges.world, gauges.equipment.enforced
    pv_kw, unjudged = float(world.inverters.peak_kw.sum()), round(criteria.settling_s / world.scenario.step_s)
    try:
        counts = run_episodes(gauges, entrant, base, unjudged, on_step)
    except PowerFlowError as error:
        return Trial(pv_kw=pv_kw, limit=Limit(kind=NO_POWER_FLOW, detail=str(error))), None

    available = counts.available_kw.sum()
    curtailed = float(counts.curtailed_kw.sum() / available) if available else 0.0
    outside = int(counts.steps_outside.max()) / (world.scenario.steps - unjudged)
    tripped = counts.tripped & ~_trip_without_pv(gauges, base)
    limit = None
    if outside > criteria.time_outside:
        limit = _broken_limit(gauges, base, counts, outside)
    elif tripped.any():
        episode, system = np.argwhere(tripped)[0]
        limit = _at_inverter(gauges, TRIP, system, f"trips in {counts.names[episode]}")
    elif curtailed > criteria.curtailment + 1e-6:  # Actions have single precision.
        lost = counts.curtailed_kw.sum(axis=0)
        said = (
            f"bears {lost.max() / lost.sum():.0%} of the curtailment, which is {curtailed:.1%} of all energy"
        )
        limit = _at_inverter(gauges, CURTAILMENT, lost.argmax(), said)
    elif not available:
        raise InputError(
            f"The PV of {world.scenario.name} delivers nothing in the steps that are judged, so any amount "
            "would hold. Lengthen the episodes, or check [sun]."
        )

    extremes = gauges.extremes(peaks := counts.peaks.max(axis=0))
    trial = Trial(
        pv_kw=pv_kw,
        limit=limit,
        time_outside=outside,
        curtailed_fraction=max(curtailed, 0.0),
        v_min_pu=extremes.low_pu[world.monitored].min(),
        v_max_pu=extremes.high_pu[world.monitored].max(),
        max_loading=extremes.loading[enforced].max() if enforced.any() else None,
        reactive_kvar=counts.reactive_kvar,
        default_overloads=gauges.default_overloads(peaks),
    )
    return trial, extremes


def _broken_limit(gauges: Gauges, base: Baseline, counts: Counts, share: float) -> Limit:
    """In the worst episode, the gauge that is outside for longest, and of several the farthest out."""
    episode = counts.steps_outside.argmax()
    steps, peaks = counts.gauge_steps[episode], counts.peaks[episode]
    gauge = int(np.where(steps == steps.max(), (peaks - gauges.limits) / gauges.margins, -np.inf).argmax())
    kind, where, bus = gauges.describe(gauge)
    detail = (
        f"{where} reaches {reading_text(kind, peaks[gauge])}, against "
        f"{reading_text(kind, base.peaks[episode, gauge])} without PV, and limits are broken for "
        f"{share:.1%} of {counts.names[episode]}"
    )
    cramped = 0 <= gauges.limits[gauge] - base.peaks[episode, gauge] < _CRAMPED * gauges.margins[gauge]
    return Limit(kind=kind, where=where, bus=bus, detail=detail, cramped=bool(cramped))


def _at_inverter(gauges: Gauges, kind: str, system: int | np.integer, said: str) -> Limit:
    inverters = gauges.world.inverters
    name, bus = inverters.names[system], gauges.world.network.buses.names[inverters.ports.bus[system]]
    return Limit(kind=kind, where=name, bus=bus, detail=f"{name} at bus {bus} {said}")


def _trip_without_pv(gauges: Gauges, base: Baseline) -> Mask | np.bool_:
    """(episodes, PV systems) Whose terminals pass a relay's threshold even without PV."""
    world = gauges.world
    if (relays := world.scenario.inverters) is None:
        return np.False_
    extremes, terminals = (
        gauges.extremes(base.peaks),
        world.plan.stations.nodes[world.inverters.of_kind("pv")],
    )
    beyond = extremes.high_pu > min((pu for pu, _ in relays.overvoltage), default=np.inf)
    beyond |= extremes.low_pu < max((pu for pu, _ in relays.undervoltage), default=0.0)
    return (beyond[:, terminals] & (terminals >= 0)).any(axis=2)
