"""Scenarios x controllers x seeds in a folder that can be resumed and added to.

Each cell is a record under ``cells/SCENARIO/CONTROLLER/seed-N``. The tables and the report are made afresh
from all the cells in the folder; ``benchmark.json`` only adds their order and the commands that made them.
"""

import pickle
import shutil
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.world import World, build_world
from feedergym.experiments.benchmark import episode_job
from feedergym.experiments.benchmark.controller_files import changed_files, require_same_files
from feedergym.experiments.benchmark.workers import Failure, run_jobs
from feedergym.experiments.episodes.find_controller import ORACLES, Entrant
from feedergym.experiments.records import atomic_files, episode_record
from feedergym.experiments.records.episode_record import Record, Setup

MANIFEST = "benchmark.json"
DELAY_FACTORS = (3, 10, 30)
PACKET_LOSSES = (0.2, 0.5, 0.8)
_MOST_SEEDS, _MOST_NODES = 64, 1_000_000  # In one batch.
_Cell = tuple[Setup, Entrant, int]
_OUTPUTS = (
    "cells",
    "results.csv",
    "degradation.csv",
    "differences.csv",
    "score.csv",
    "leaderboard.md",
    "leaderboard.tex",
    "report.html",
    "figures",
    episode_record.RECORD,
)


class Stress(NamedTuple):
    """A point of a sweep: its scenario, ``delay`` or ``loss``, and the factor or the share lost."""

    base: str
    kind: str
    level: float


@dataclass
class Schedule:
    """What a command asks for.

    Attributes:
        setups: By scenario name, the points of sweeps included.
        stresses: Which of them are points of sweeps. Oracles skip these, for they use no messages.
        command: As typed, for the report.
        keep_final: Whether cells store ``final.dss`` and ``final_voltages.csv``.
    """

    entrants: Sequence[Entrant]
    seeds: Sequence[int]
    command: str
    keep_final: bool = False
    setups: dict[str, Setup] = field(default_factory=dict)
    stresses: dict[str, Stress] = field(default_factory=dict)

    def add(self, scenario: Scenario, engine: str = "opendss", stress: bool = False) -> World:
        """Build a scenario's world, and with `stress` those of its sweeps of delay and loss."""
        if scenario.name in self.setups:
            raise InputError(
                f"Two scenarios are called {scenario.name!r}. Set another `name` in the file of one."
            )
        world = build_world(scenario)
        self.setups[scenario.name] = Setup(world, engine)
        for point, stressed in sweeps(scenario) if stress else ():
            self.add(stressed, engine)
            self.stresses[stressed.name] = point
        return world

    def cells(self) -> Iterator[_Cell]:
        for name, setup in self.setups.items():
            for entrant in self.entrants:
                if name not in self.stresses or entrant.name not in ORACLES:
                    yield from ((setup, entrant, seed) for seed in self.seeds)


def sweeps(scenario: Scenario) -> Iterator[tuple[Stress, Scenario]]:
    """The points of a scenario's sweeps of delay and loss."""
    name, links = scenario.name, scenario.communication
    for factor in DELAY_FACTORS:
        delays = {
            "node_delay_s": factor * links.node_delay_s,
            "cluster_delay_s": factor * links.cluster_delay_s,
        }
        yield (
            Stress(name, "delay", factor),
            scenario.updated(name=f"{name}+delay-x{factor}", communication=delays),
        )
    for loss in PACKET_LOSSES:
        if loss > links.packet_loss:
            lossy = scenario.updated(
                name=f"{name}+loss-{100 * loss:.0f}", communication={"packet_loss": loss}
            )
            yield Stress(name, "loss", loss), lossy


def read_manifest(folder: Path) -> dict[str, Any]:
    """A benchmark's manifest, or an empty one for a folder in which a benchmark would overwrite nothing."""
    if (folder / MANIFEST).exists():
        manifest = atomic_files.read_json(folder / MANIFEST)
        episode_record.require_format(manifest, folder / MANIFEST)
        return manifest
    if taken := [name for name in _OUTPUTS if (folder / name).exists()]:
        raise InputError(
            f"{folder} is not a benchmark's folder, and already has {taken[0]}. Choose another --out."
        )
    return empty_manifest()


def empty_manifest() -> dict[str, Any]:
    """That of a benchmark in which nothing has run."""
    lists: dict[str, Any] = {"commands": [], "scenarios": [], "controllers": [], "stresses": {}}
    return {"format_version": episode_record.FORMAT_VERSION} | lists


def read_cells(folder: Path) -> list[Record]:
    """The cells of a benchmark that finished or failed."""
    found = (episode_record.read_record(path) for path in sorted(folder.glob("cells/*/*/seed-*")))
    return [r for r in found if r is not None and (r.metrics is not None or r.header["status"] == "error")]


def conflicts(folder: Path, plan: Schedule) -> list[str]:
    """The settings in which the folder's finished cells differ from the plan's."""
    entrants = {entrant.name: entrant for entrant in plan.entrants}
    first = next(iter(plan.setups.values()))
    found: dict[str, None] = {}
    compared = set()
    for record in read_cells(folder):
        scenario, controller, seed = record.key
        if record.metrics is None or (scenario, controller) in compared:
            continue
        compared.add((scenario, controller))
        setup, old = plan.setups.get(scenario, first), record.header
        new = setup.header(entrants.get(controller, plan.entrants[0]), seed)
        lines = episode_record.differences(old, new, "engine", "versions")
        lines += episode_record.differences(old["scenario"], new["scenario"], "split")
        if scenario in plan.setups:
            changed = episode_record.scenario_differences(record, setup) + episode_record.differences(
                old, new, "checksums"
            )
            lines += [f"{scenario}: {line}" for line in changed if line not in lines]
        if controller in entrants:
            changed = episode_record.differences(
                old["controller"], new["controller"], "settings", "checksums"
            )
            lines += [f"{controller}: {line}" for line in changed]
        found |= dict.fromkeys(lines)
    return list(found)


def is_outdated(folder: Path, plan: Schedule) -> bool:
    """Whether other settings than the plan's, or other code than today's, made any of the folder's cells."""
    sources = {record.header["source_sha256"] for record in read_cells(folder)}
    return bool(conflicts(folder, plan) or sources - {episode_record.source_digest()})


def clear(folder: Path) -> None:
    """Delete a benchmark's results, and nothing else in its folder."""
    for name in (*_OUTPUTS, MANIFEST):
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
        (folder / name).unlink(missing_ok=True)


def run_benchmark(
    folder: Path,
    plan: Schedule,
    processes: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> int:
    """Run the plan's cells that the folder lacks, failed ones included. The caller holds the folder's lock.

    Args:
        processes, scheduler: As for `run_jobs`.

    Returns:
        How many cells were run.
    """
    manifest = read_manifest(folder)
    if unlike := conflicts(folder, plan) or changed_files(read_cells(folder), plan.entrants, scheduler):
        raise InputError(
            f"{folder} holds results from other settings, which are not mixed with new ones:\n  "
            + "\n  ".join(unlike[:8])
            + "\nChoose another --out, or delete the outdated folders under its cells/."
        )
    named = {
        "commands": [plan.command],
        "scenarios": plan.setups,
        "controllers": [e.name for e in plan.entrants],
    }
    manifest |= {key: list(dict.fromkeys([*manifest[key], *names])) for key, names in named.items()}
    manifest["stresses"] |= plan.stresses
    atomic_files.write_atomically(folder / MANIFEST, atomic_files.json_text(manifest))

    wanted = list(plan.cells())
    missing = [cell for cell in wanted if not (_cell_folder(folder, *cell) / episode_record.METRICS).exists()]
    progress(done := len(wanted) - len(missing), len(wanted))
    try:
        with closing(_results(_batches(missing), plan.keep_final, processes, scheduler)) as results:
            for (setup, entrant, seed), files in results:
                episode_record.write_record(
                    _cell_folder(folder, setup, entrant, seed), setup.inputs(entrant) | files
                )
                progress(done := done + 1, len(wanted))
    finally:
        episode_job.release()
    require_same_files(read_cells(folder), plan.entrants)
    return len(missing)


def _batches(cells: list[_Cell]) -> list[list[_Cell]]:
    """The cells in jobs: on the batched engine, a built-in controller's seeds together."""
    jobs = []
    for _, same in groupby(cells, lambda cell: (cell[0].digest, cell[1].name)):
        group = list(same)
        setup, entrant, _ = group[0]
        fitting = min(_MOST_SEEDS, max(_MOST_NODES // len(setup.world.network.nodes), 1))
        size = fitting if setup.engine == "batched" and entrant.takes_batches else 1
        jobs += [group[first : first + size] for first in range(0, len(group), size)]
    return jobs


def _results(
    batches: list[list[_Cell]], keep_final: bool, processes: int | None, scheduler: str | None
) -> Generator[tuple[_Cell, episode_record.Files], None, None]:
    """Each cell's files as it ends. A batch that fails is run again seed by seed, to keep the rest."""
    needed = {batch[0][0].digest: batch[0][0] for batch in batches}
    worlds = {digest: pickle.dumps((setup.world, setup.engine)) for digest, setup in needed.items()}
    jobs, again = [], []
    for batch in batches:
        setup, entrant, _ = batch[0]
        headers = [setup.header(entrant, seed) for _, _, seed in batch]
        jobs.append((worlds[setup.digest], pickle.dumps((entrant, headers)), keep_final))
    with closing(run_jobs(episode_job.run_cells, jobs, processes, scheduler)) as results:
        for index, result in results:
            batch = batches[index]
            if not isinstance(result, Failure):
                yield from zip(batch, result, strict=True)
            elif len(batch) > 1:
                again += [[cell] for cell in batch]
            else:
                setup, entrant, seed = batch[0]
                header = setup.header(entrant, seed) | {"status": "error", "failure": result.message}
                record = atomic_files.json_text(header)
                yield batch[0], {episode_record.RECORD: record, episode_record.TRACEBACK: result.traceback}
    if again:
        yield from _results(again, keep_final, processes, scheduler)


def _cell_folder(folder: Path, setup: Setup, entrant: Entrant, seed: int) -> Path:
    names = map(atomic_files.file_name, (setup.world.scenario.name, entrant.name))
    return folder.joinpath("cells", *names, f"seed-{seed}")
