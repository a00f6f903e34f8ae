"""One score across scenarios: each episode's return, on a scale from no control to the oracle."""

import numpy as np

from feedergym.experiments.benchmark.columns import RETURN, TableColumn
from feedergym.experiments.benchmark.estimates import interquartile_mean
from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.benchmark.table import Cell, Table
from feedergym.experiments.records import atomic_files

SCORE = TableColumn("score", "Score", decimals=4, better=1)
"""No control is so far below that good controllers differ in the third and fourth decimal."""

_LEAST_GAIN, _LEAST_GAIN_SHARE = 1.0, 0.05
"""What the top of an episode's scale must gain over no control: in return, and as a share of that one's."""


class Scores:
    """The controllers' scores, in which ``none`` has 0 and ``oracle`` has 1 in every episode.

    If no episode has the oracle, 1 stands for a return of zero, which nothing can exceed. An episode is left
    out for all if it lacks either end of the scale, or if the two are too near to divide by their distance.

    Attributes:
        top: What scores 1, in words.
        episodes: How many are scored.
        values: Each controller's scores, scenario by scenario.
        estimates: Their interquartile means, best first. A controller that lacks episodes comes last.
    """

    def __init__(self, results: Results) -> None:
        self._results = results
        floors, tops = (
            {name: results.values(name, controller, RETURN.metric) for name in results.scenarios}
            for controller in ("none", "oracle")
        )
        self._has_floor = any(floors.values())
        self._to_oracle = any(floors[name].keys() & tops[name] for name in floors)
        self.top = "the oracle" if self._to_oracle else "a return of zero"
        self._scales: dict[str, dict[int, tuple[float, float]]] = {name: {} for name in floors}
        self._too_near, self._lacking = 0, dict.fromkeys(floors, 0)
        for name in floors:
            for seed in sorted({record.key[2] for record in results.records([name])}):
                floor, top = floors[name].get(seed), tops[name].get(seed) if self._to_oracle else 0.0
                if floor is None or top is None:
                    self._lacking[name] += 1
                elif top - floor < max(_LEAST_GAIN, _LEAST_GAIN_SHARE * abs(floor)):
                    self._too_near += 1
                else:
                    self._scales[name][seed] = floor, top - floor
        self.episodes = sum(map(len, self._scales.values()))
        self.values = {name: strata for name in results.controllers if (strata := self._strata(name))}
        estimates = {name: interquartile_mean(strata) for name, strata in self.values.items()}
        self.estimates = dict(
            sorted(estimates.items(), key=lambda item: (item[1].episodes < self.episodes, -item[1].mean))
        )

    def table(self) -> Table:
        """It has no rows if nothing can be scored, and then its caveat says why."""
        rows = []
        for name, estimate in self.estimates.items():
            pooled, count = np.concatenate(self.values[name]), f"{estimate.episodes:,}"
            cells = [
                SCORE.cell(estimate) if self._varies(name) else Cell(SCORE.text(estimate)),
                *(Cell(SCORE.number(float(value))) for value in (pooled.mean(), pooled.min())),
                Cell(count if estimate.episodes == self.episodes else f"{count} of {self.episodes:,}"),
            ]
            rows.append(self._results.row(name, cells))
        caption = (
            f"Returns on a scale on which no control is 0 and {self.top} is 1, in each episode. The score is "
            "their interquartile mean, with a 95% stratified bootstrap interval. It leaves out the best and "
            "the worst quarter, so a collapse on one scenario may show only in the columns beside it."
        )
        headings = ["Controller", SCORE.heading, "Mean", "Worst episode", "Episodes"]
        return Table("Score", headings, rows, caption, self._caveat())

    def csv(self) -> str:
        """A row for each controller."""
        rows = []
        for name, (score, low, high, episodes) in self.estimates.items():
            interval = (low, high) if self._varies(name) else (None, None)
            privilege = self._results.privileges[name]
            rows.append([name, score, *interval, episodes, self.top, privilege and privilege.kind])
        return atomic_files.csv_text(
            ["controller", "score", "low", "high", "episodes", "top", "privileged"], rows
        )

    def _strata(self, controller: str) -> list[list[float]]:
        strata = []
        for name, scales in self._scales.items():
            returns = self._results.values(name, controller, RETURN.metric)
            strata.append(
                [(returns[s] - floor) / gain for s, (floor, gain) in scales.items() if s in returns]
            )
        return [stratum for stratum in strata if stratum]

    def _varies(self, controller: str) -> bool:
        """Whether resampling within scenarios can tell anything."""
        return any(len(stratum) > 1 for stratum in self.values[controller])

    def _caveat(self) -> str:
        if not self._has_floor:
            return "There is no score, since its scale starts from no control. Add none to the controllers."
        notes = [] if self.episodes else ["There is no score."]
        if self.episodes and not self._to_oracle:
            notes.append(
                "The oracle has not run, so these scores do not compare with those scaled to it. A benchmark "
                "gets it with oracle among its --controllers, or with --published."
            )
        if lacking := [f"{count} of {name}" for name, count in self._lacking.items() if count]:
            ends = "none or oracle" if self._to_oracle else "none"
            notes.append(f"Episodes that lack {ends} are left out: {', '.join(lacking)}.")
        if self._too_near:
            notes.append(
                f"Episodes in which no control does nearly as well as {self.top} are left out: "
                f"{self._too_near:,} in all."
            )
        if any(estimate.episodes < self.episodes for estimate in self.estimates.values()):
            notes.append("A controller that lacks episodes comes last, and its score is not comparable.")
        return " ".join(notes)
