"""A search for each controller in each draw, where a draw is one placement of PV with its own episodes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import NamedTuple

from feedergym.envs.errors import ProfileWarning
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.simulation import EngineName, EngineWarning
from feedergym.experiments.episodes.find_controller import Entrant, find_controller
from feedergym.experiments.hosting.episodes import ControllerError, runs_alone
from feedergym.experiments.hosting.folder import Folder
from feedergym.experiments.hosting.gauges import Gauges, equipment_of
from feedergym.experiments.hosting.growth import Growth
from feedergym.experiments.hosting.search import Bracket, rungs, search
from feedergym.experiments.hosting.trial import NO_POWER_FLOW, Criteria, Trial, run_trial
from feedergym.experiments.hosting.without_pv import Baseline, baseline

UNCONTROLLED = "none"
_USUAL_TRIALS = 9
_CLEARLY_ABOVE = 1.2


class Extent(NamedTuple):
    """Which trials are run. None of this changes a trial's result."""

    draws: int
    top: float
    precision: float


@dataclass(frozen=True)
class Search:
    """One controller in one draw: what was found, and the trials by their penetration."""

    draw: int
    bracket: Bracket
    trials: dict[float, Trial]

    @property
    def held(self) -> Trial | None:
        """The trial at the capacity, unless that is 0."""
        return self.trials.get(self.bracket.held)

    @property
    def failed(self) -> Trial | None:
        """The first trial past the capacity, unless the search reached its upper end."""
        return None if self.bracket.failed is None else self.trials[self.bracket.failed]


@dataclass
class Capacity:
    """One controller's searches, or the error that ended them."""

    controller: str
    searches: list[Search] = field(default_factory=list)
    error: ControllerError | None = None

    @property
    def ranked(self) -> list[Search]:
        """From the lowest capacity to the highest."""
        return sorted(self.searches, key=lambda search: search.bracket.held)

    @property
    def median(self) -> Search:
        """The middle draw, or the lower of two."""
        return self.ranked[(len(self.searches) - 1) // 2]


class Study:
    """Runs the trials that a folder lacks.

    Attributes:
        baselines: Each draw's episodes without PV, once they have been run.
        fallback: Why the batched engine cannot run this feeder, if it cannot.
        kept: How many trials were found in the folder.
    """

    def __init__(
        self,
        path: Path,
        growth: Growth,
        entrants: Sequence[Entrant],
        criteria: Criteria,
        episodes: int,
        extent: Extent,
    ) -> None:
        self.growth, self.criteria, self.episodes, self.extent = growth, criteria, episodes, extent
        settings = {"growth": growth.mode, "episodes": episodes, **criteria._asdict()}
        self.folder = Folder(path, growth.world, settings, entrants)
        self.equipment = equipment_of(growth.world)
        self.capacities = [Capacity(entrant.name) for entrant in entrants]
        self.baselines: list[Baseline] = []
        self.fallback: str | None = None
        self.kept = 0
        self._entrants = entrants

    @property
    def finished(self) -> list[Capacity]:
        """Those of the controllers that did not fail."""
        return [capacity for capacity in self.capacities if capacity.error is None]

    def run(self, progress: Callable[[float], object] = lambda done: None) -> None:
        """Search every draw for every controller. `progress` gets the searches done, with a fraction."""
        done = 0
        for draw in range(self.extent.draws):
            self.baselines.append(self._baseline(draw))
            for entrant, capacity in zip(self._entrants, self.capacities, strict=True):
                if capacity.error is None:
                    try:
                        capacity.searches.append(self._search(entrant, draw, done, progress))
                    except ControllerError as error:
                        capacity.error, capacity.searches = error, []
                progress(done := done + 1)

    def gauges(self, penetration: float, draw: int) -> Gauges:
        """Those of a draw's world at a penetration."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ProfileWarning)  # The scenario's own world has given them.
            return Gauges(build_world(self.growth.scenario(penetration, draw)), self.equipment)

    def where_control_matters(self) -> tuple[float, Trial]:
        """A penetration of draw 0, and how the feeder fares there without control.

        It is the highest capacity of any controller, if the feeder fails there without control. Otherwise it
        is the first rung well above that at which it does, or else the last at which it has a power flow.
        """
        best = max((capacity.searches[0].bracket.held for capacity in self.finished), default=0.0)
        above = [rung for rung in rungs(self.extent.top) if rung >= _CLEARLY_ABOVE * best]
        uncontrolled, found = find_controller(UNCONTROLLED), None
        for penetration in [best] * (best > 0) + (above or [self.extent.top]):
            trial = self._trial(uncontrolled, 0, penetration)
            if found is None or trial.limit is None or trial.limit.kind != NO_POWER_FLOW:
                found = penetration, trial
            if not trial.holds:
                break
        assert found is not None
        return found

    def _baseline(self, draw: int) -> Baseline:
        engine: EngineName = self.baselines[0].engine if self.baselines else "batched"
        seeds = range(draw * self.episodes, (draw + 1) * self.episodes)
        gauges = self.gauges(rungs(self.extent.top)[0], draw)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EngineWarning)
            found = baseline(gauges, seeds, engine)
        self.fallback = next((str(w.message) for w in caught if w.category is EngineWarning), self.fallback)
        return found

    def _search(self, entrant: Entrant, draw: int, done: int, progress: Callable[[float], object]) -> Search:
        trials: dict[float, Trial] = {}
        in_turn = self.episodes if runs_alone(entrant) else 1
        steps, usual = count(1), _USUAL_TRIALS * in_turn * self.growth.world.scenario.steps

        def on_step() -> None:
            if (step := next(steps)) % 20 == 0:
                progress(done + min(step / usual, 0.95))

        def holds(penetration: float) -> bool:
            trials[penetration] = self._trial(entrant, draw, penetration, on_step)
            return trials[penetration].holds

        bracket = search(holds, self.extent.top, self.extent.precision)
        return Search(draw, bracket, dict(sorted(trials.items())))

    def _trial(
        self, entrant: Entrant, draw: int, penetration: float, on_step: Callable[[], object] = lambda: None
    ) -> Trial:
        if trial := self.folder.trial(entrant.name, draw, penetration):
            self.kept += 1
            return trial
        gauges = self.gauges(penetration, draw)
        trial, extremes = run_trial(gauges, entrant, self.baselines[draw], self.criteria, on_step)
        self.folder.keep(entrant, draw, penetration, trial, extremes)
        return trial
