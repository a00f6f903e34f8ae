"""Keeping a benchmark to one version of the files that its controllers read, such as their weights."""

from collections.abc import Iterator, Sequence

from feedergym.envs.errors import InputError
from feedergym.experiments.benchmark.workers import Failure, run_jobs
from feedergym.experiments.episodes.find_controller import Entrant
from feedergym.experiments.episodes.opened_files import Checksums, changes, current_checksums
from feedergym.experiments.records.episode_record import Record


def changed_files(cells: Sequence[Record], entrants: Sequence[Entrant], scheduler: str | None) -> list[str]:
    """Which files differ from those that the cells were made with, here or on the scheduler's workers."""
    lines: list[str] = []
    for name, root, recorded in _recorded(cells, entrants):
        files = sorted(set().union(*recorded))
        views = [current_checksums(files, root)]
        if scheduler is not None:
            [(_, remote)] = run_jobs(current_checksums, [(files, root)], scheduler=scheduler)
            if isinstance(remote, Failure):
                raise InputError(f"A worker could not check the files that {name} reads: {remote.message}")
            # A machine that lacks a file is no conflict: the cells may have run on the other.
            here, there = ({file: sha for file, sha in view.items() if sha} for view in (views[0], remote))
            views = [remote | here, there]
        lines += [f"{name}: {line}" for cell in recorded for view in views for line in changes(cell, view)]
    return list(dict.fromkeys(lines))


def require_same_files(cells: Sequence[Record], entrants: Sequence[Entrant]) -> None:
    """Refuse cells of one controller that have read different versions of a file."""
    for name, _, recorded in _recorded(cells, entrants):
        latest = {file: sha for cell in recorded for file, sha in cell.items()}
        if lines := [line for cell in recorded for line in changes(cell, latest)]:
            raise InputError(
                f"{name}: {lines[0]} between episodes, or differs between workers. Give the controller a "
                "copy that nothing writes to, delete its folders under cells/, and repeat the command."
            )


def _recorded(
    cells: Sequence[Record], entrants: Sequence[Entrant]
) -> Iterator[tuple[str, str, list[Checksums]]]:
    """The name, the folder and each cell's files, for every controller that has read any."""
    for entrant in entrants:
        recorded = [cell.opened_files for cell in cells if cell.key[1] == entrant.name and cell.opened_files]
        if entrant.code is not None and recorded:
            yield entrant.name, entrant.code.root, recorded
