"""Setting published episodes beside a benchmark's own, where the two are the same episodes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import Scenario, load_scenario
from feedergym.experiments.benchmark.leaderboard import TIE
from feedergym.experiments.published import store, suite
from feedergym.experiments.published.store import Published
from feedergym.experiments.records import episode_record
from feedergym.experiments.records.episode_record import Record

_MOST_DIFFERENCES = 4
_INSTEAD = "leave out --published and name the baselines in --controllers"


class Beside(NamedTuple):
    """The published records of a benchmark's episodes, and what its reader must know of them."""

    records: list[Record]
    notes: list[str]


def require_published(
    scenario: Scenario, seeds: Iterable[int], checksums: Mapping[str, str] | None = None
) -> Published:
    """The published episodes that are these very ones, or an error that says how they differ.

    Args:
        checksums: Of the files that the scenario reads, once those are known.
    """
    published = _find(scenario)
    if unpublished := set(seeds) - published.seeds:
        raise InputError(
            f"Seed {min(unpublished)} of {scenario.name} is not published: seeds {min(published.seeds)} to "
            f"{max(published.seeds)} are. Give --seeds {len(published.seeds)} or fewer, or {_INSTEAD}."
        )
    if checksums is not None and checksums != published.checksums:
        file = min(name for name, _ in checksums.items() ^ published.checksums.items())
        raise InputError(
            f"The file {file} of {scenario.name} is not the one that the published episodes ran on. "
            f"Restore it, or {_INSTEAD}."
        )
    return published


def beside(cells: Sequence[Record], required: Iterable[str]) -> Beside:
    """What is published of the episodes in a benchmark's folder.

    Args:
        required: The scenarios that must be the published ones. Any other that is not only gets a note.
    """
    found, lacking = Beside([], []), {}
    for name in dict.fromkeys(cell.key[0] for cell in cells):
        own = [cell for cell in cells if cell.key[0] == name]
        try:
            first = max(own, key=lambda cell: cell.metrics is not None)
            scenario = load_scenario(first.folder / episode_record.SCENARIO)
            published = require_published(scenario, (), first.header["checksums"])
            records = [r for r in published.records(name) if r.key[2] in {cell.key[2] for cell in own}]
            _require_same_sun(own, records)
        except InputError:
            if name in required:
                raise
            found.notes.append(f"The episodes of {name} in this folder are not published ones.")
            continue
        entry = suite.entries()[published.scenario.name]
        order = [c for c in entry.board.controllers if c in published.controllers]
        found.records.extend(record for c in order for record in records if record.key[1] == c)
        present = {*order, *(cell.key[1] for cell in own)}
        if missing := [c for c in entry.board.controllers if c not in present]:
            lacking[f"the sweeps of {entry.base}" if entry.point else name] = missing
    ran = {cell.key for cell in cells}
    if shown := dict.fromkeys(record.key[1] for record in found.records if record.key not in ran):
        found.notes.insert(0, f"These are published results of the same episodes: {', '.join(shown)}.")
    for where, missing in lacking.items():
        found.notes.append(
            f"Not published for {where}: {', '.join(missing)}. --controllers can run what is missing."
        )
    if any(cell.header["engine"] != suite.ENGINE for cell in cells):
        found.notes.append(
            f"The published episodes ran with --engine {suite.ENGINE}, which agrees with yours to 1e-6 pu."
        )
    return found


def _find(scenario: Scenario) -> Published:
    """By content: a copy of a built-in scenario counts under any name, and an edited one under none."""
    entries = suite.entries()
    namesake = store.read(scenario.name) if scenario.name in entries else None
    if namesake and not namesake.differences(scenario):
        return namesake
    every = [published for name in entries if (published := store.read(name))]
    for published in every:
        if not published.differences(scenario):
            return published
    if namesake:
        lines = [line[:160] for line in namesake.differences(scenario)]
        more = [f"and {len(lines) - _MOST_DIFFERENCES} more"] * (len(lines) > _MOST_DIFFERENCES)
        raise InputError(
            f"These episodes of {scenario.name} are not the published ones:\n  "
            + "\n  ".join(lines[:_MOST_DIFFERENCES] + more)
            + f"\nRun the built-in scenario as it is, or {_INSTEAD}."
        )
    plain, swept = (
        dict.fromkeys(e.base for p in every if (e := entries[p.scenario.name]).board.swept == wanted)
        for wanted in (False, True)
    )
    raise InputError(
        f"No results are published for {scenario.name}. Choose another scenario, or {_INSTEAD}.\n"
        f"Published: {', '.join(plain) or 'nothing'}.\n"
        f"Published with --stress: {', '.join(swept) or 'nothing'}."
    )


def _require_same_sun(own: Sequence[Record], published: Sequence[Record]) -> None:
    """No controller changes the available energy, so it shows whether a seed still draws the same episode."""
    mine, theirs = (
        [(r.key, r.metrics["available_kwh"] or 0.0) for r in group if r.metrics and not r.header["failure"]]
        for group in (own, published)
    )
    published_kwh = {key[2]: kwh for key, kwh in theirs}
    for (name, _, seed), kwh in mine:
        if not math.isclose(kwh, published_kwh.get(seed, kwh), rel_tol=TIE):
            unlike = episode_record.differences(published[0].header, own[0].header, "versions")
            raise InputError(
                f"Seed {seed} of {name} has {kwh:,.2f} kWh of sun here, and {published_kwh[seed]:,.2f} kWh "
                "in the published episode, so the two are not the same.\n"
                + "".join(f"  {line}\n" for line in unlike)
                + f"Your episodes are kept. Use the published versions and another --out, or {_INSTEAD}."
            )
