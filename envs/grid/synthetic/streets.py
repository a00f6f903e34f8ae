"""The streets of a generated feeder and the customers along them.

Streets grow on a square lattice and never enter a cell twice, so none cross; a gentle warp then bends them.
Every draw is `random.Random.random`, whose sequence Python keeps the same on all platforms and versions.
"""

import math
from dataclasses import dataclass, field
from random import Random

from feedergym.envs.errors import InputError
from feedergym.envs.grid.synthetic.design import FeederDesign

Cell = tuple[int, int]

TRUNK = 0
LATERAL = -1
_TOWN = 1
_LATERAL_POLES = 5
_LATERAL_LOAD_SHARE = 0.08
_BALANCED_STRETCH_POLES = 12


@dataclass
class Pole:
    """A bus on the primary.

    Attributes:
        parent: Index of the pole that feeds this one, always an earlier one; -1 at the substation.
        street: `TRUNK`, a branch's number from 1, or `LATERAL`.
        heading: The lattice step by which the street arrives.
        phase: 1 to 3: the phase of a lateral, or of the service transformer on a three-phase pole.
        homes_kw: Peak demand of each home on the pole's service transformer.
        commercial_kw: Peak demand of each three-phase customer.
    """

    name: str
    parent: int
    street: int
    cell: Cell
    heading: Cell
    span_m: float
    phase: int = 1
    homes_kw: list[float] = field(default_factory=list)
    commercial_kw: list[float] = field(default_factory=list)


class Streets:
    """The poles of a design, each after its parent; the first is the substation's bus."""

    def __init__(self, design: FeederDesign) -> None:
        self.poles = [Pole("sub", -1, TRUNK, (0, 0), (1, 0), 0.0)]
        self._design = design
        self._random = Random(design.seed).random
        self._stride = round(design.span_m / design.lateral_span_m)
        self._pitch_m = design.span_m / self._stride
        self._taken = {(x, y) for x in (-2, -1, 0) for y in (-1, 0, 1)}
        self._laterals = 0
        # A lateral that carries much of the feeder's load could not be balanced by the other phases.
        transformers = design.customers / design.customers_per_transformer
        self._lateral_poles = min(_LATERAL_POLES, max(1, round(_LATERAL_LOAD_SHARE * transformers)))
        self._bend_m = 160 * design.trunk_km * (0.8 + 0.4 * self._random())
        self._bend_angles = (math.tau * self._random(), math.tau * self._random())
        self._lay_three_phase_streets()
        self._mains = list(range(1, len(self.poles)))
        town = [i for i in self._mains if self.poles[i].street == _TOWN]
        self._town = town[len(town) // 2 :] if design.town_share else []
        self._country = [i for i in self._mains if not (self._town and self.poles[i].street == _TOWN)]
        self._place_homes()
        self._place_commerce()
        self._balance_phases()

    def position_m(self, pole: Pole, along: float = 0.0, across: float = 0.0) -> tuple[float, float]:
        """Map position of a pole, or of a point that lies some share of a cell along and across from it."""
        (x, y), (dx, dy) = pole.cell, pole.heading
        x_m = (x + along * dx - across * dy) * self._pitch_m
        y_m = (y + along * dy + across * dx) * self._pitch_m
        bend_m, (first, second) = self._bend_m, self._bend_angles
        return (
            round(x_m + 0.22 * bend_m * (math.sin(y_m / bend_m + first) - math.sin(first)), 1),
            round(y_m + 0.22 * bend_m * (math.sin(x_m / bend_m + second) - math.sin(second)), 1),
        )

    def _between(self, low: float, high: float) -> float:
        return low + (high - low) * self._random()

    def _shuffled(self, items: list[int]) -> list[int]:
        return sorted(items, key=lambda _: self._random())

    def _demands_kw(self, count: int, mean_kw: float) -> list[float]:
        """Right-skewed demands with exactly this mean."""
        weights = [0.5 + self._between(0.3, 1.0) * self._random() for _ in range(count)]
        total = math.fsum(weights)
        return [mean_kw * count * weight / total for weight in weights]

    def _add_pole(self, name: str, parent: int, street: int, heading: Cell, cells: int) -> int:
        x, y = self.poles[parent].cell
        passed = [(x + heading[0] * step, y + heading[1] * step) for step in range(1, cells + 1)]
        self._taken.update(passed)
        self.poles.append(Pole(name, parent, street, passed[-1], heading, cells * self._pitch_m))
        return len(self.poles) - 1

    def _lay_three_phase_streets(self) -> None:
        design = self._design
        spans = design.spans(design.trunk_km)
        for span in range(spans):
            self._add_pole(f"t{span + 1}", span, TRUNK, (1, 0), self._stride)
        side = 1 if self._random() < 0.5 else -1
        for branch in range(1, design.branches + 1):
            at = 1 + int((branch - 1 + self._between(0.2, 0.5)) * (spans - 1) / design.branches)
            ratio = 1.0 if branch == _TOWN else design.branch_ratio * self._between(0.6, 1.4)
            for span in range(design.spans(ratio * design.branch_km)):
                at = self._add_pole(f"b{branch}_{span + 1}", at, branch, (0, side), self._stride)
            side = -side

    def _grow_lateral(self, at: int, most: int) -> list[int]:
        """The poles of a new side street off this pole: none if there is no room."""
        side = 1 if self._random() < 0.5 else -1
        dx, dy = self.poles[at].heading
        grown: list[int] = []
        for _ in range(min(most, round(self._lateral_poles * self._between(0.5, 1.3)))):
            left, right = (-dy * side, dx * side), (dy * side, -dx * side)
            turns = not grown or (len(grown) > 1 and self._random() < 0.25)
            x, y = self.poles[at].cell
            for dx, dy in (left, right) if turns else ((dx, dy),):  # noqa: B020
                if (x + dx, y + dy) not in self._taken:
                    break
            else:
                break
            self._laterals += not grown
            at = self._add_pole(f"l{self._laterals}_{len(grown) + 1}", at, LATERAL, (dx, dy), 1)
            grown.append(at)
        return grown

    def _transformer_sites(self, mains: list[int], count: int) -> list[int]:
        """Poles for this many service transformers: on these three-phase poles and on new laterals."""
        sites = self._shuffled(mains)[: round(count * (1 - self._design.lateral_share))]
        roots = list(mains)
        while len(sites) < count:
            before = len(sites)
            for root in self._shuffled(roots):
                sites += self._grow_lateral(root, count - len(sites))
            if len(sites) == before:
                if len(roots) > len(mains):
                    raise InputError(
                        f"The streets have no room for {self._design.customers} customers: raise trunk_km, "
                        "branch_km or customers_per_transformer, or lower lateral_span_m or town_share."
                    )
                # Every corner is taken, so laterals fork; a repeated root marks that even if none exist.
                roots += sites or mains
        return sites

    def _place_homes(self) -> None:
        design = self._design
        count = max(1, round(design.customers / design.customers_per_transformer))
        in_town = round(count * design.town_share)
        sites = self._transformer_sites(self._town, in_town)
        sites = self._shuffled(sites + self._transformer_sites(self._country, count - in_town))
        for home, kw in enumerate(self._demands_kw(design.customers, design.customer_kw)):
            # Most homes are dealt out evenly, so that no transformer is idle; the rest fall anywhere.
            even = home < max(count, 0.8 * design.customers)
            self.poles[sites[home % count if even else int(self._between(0, count))]].homes_kw.append(kw)

    def _place_commerce(self) -> None:
        design = self._design
        in_town = round(design.commercial_customers * design.town_share)
        town, country = self._shuffled(self._town), self._shuffled(self._country)
        for i, kw in enumerate(self._demands_kw(design.commercial_customers, design.commercial_kw)):
            sites = town if i < in_town else country
            self.poles[sites[i % len(sites)]].commercial_kw.append(kw)

    def _balance_phases(self) -> None:
        """Along each stretch of street, put the single-phase taps, largest first, on the lightest phase."""
        poles = self.poles
        tap_kw = [math.fsum(pole.homes_kw) for pole in poles]
        taps = [(i, i) for i in self._mains if tap_kw[i]]
        for i in range(len(poles) - 1, len(self._mains), -1):
            if poles[poles[i].parent].street == LATERAL:
                tap_kw[poles[i].parent] += tap_kw[i]
            else:
                taps.append((poles[i].parent, i))
        phase_kw = {1: 0.0, 2: 0.0, 3: 0.0}
        order = [(poles[root].street, root // _BALANCED_STRETCH_POLES, tap_kw[i], i) for root, i in taps]
        for *_, i in sorted(order, reverse=True):
            poles[i].phase = min(phase_kw, key=phase_kw.__getitem__)
            phase_kw[poles[i].phase] += tap_kw[i]
        for pole in poles[1:]:
            if poles[pole.parent].street == LATERAL:
                pole.phase = poles[pole.parent].phase
