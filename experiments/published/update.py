"""Running what the suite declares and the package lacks, and merging it into the package's data."""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from feedergym.envs.errors import InputError
from feedergym.envs.suggestions import suggestion
from feedergym.experiments.benchmark import schedule
from feedergym.experiments.episodes.find_controller import Entrant, find_controller
from feedergym.experiments.published import store, suite
from feedergym.experiments.published.store import Published
from feedergym.experiments.published.suite import Entry
from feedergym.experiments.records import atomic_files, episode_record


def outstanding(
    scenarios: Collection[str] = (), controllers: Collection[str] = (), refresh: bool = False
) -> Iterator[tuple[Entry, list[Entrant]]]:
    """Each scenario with its controllers whose rows are missing, or from other settings or weights.

    Args:
        scenarios, controllers: Only these, if any. A scenario brings the points of its sweeps.
        refresh: Rows that other code than today's made count as missing.
    """
    entries = suite.entries()
    declared = dict.fromkeys(name for board in suite.BOARDS for name in board.controllers)
    for kind, asked, known in ("scenario", scenarios, entries), ("controller", controllers, declared):
        if unknown := [name for name in asked if name not in known]:
            raise InputError(f"The suite has no {kind} {unknown[0]!r}. {suggestion(unknown[0], known)}")
    entrants = {name: find_controller(name) for name in controllers or declared}
    for name, entry in entries.items():
        if not scenarios or name in scenarios or entry.base in scenarios:
            wanted = [entrants[c] for c in entry.board.controllers if c in entrants]
            published = _still_valid(entry)
            if wanted := [e for e in wanted if not (published and _has(published, e, refresh))]:
                yield entry, wanted


def publish(
    entry: Entry, entrants: list[Entrant], work: Path, processes: int | None, progress: Callable[..., None]
) -> None:
    """Run controllers on a scenario, and merge their rows. Until then the episodes are kept under `work`."""
    plan, folder = schedule.Schedule(entrants, suite.SEEDS, __package__), work / entry.scenario.name
    with atomic_files.exclusive(folder):
        world = plan.add(entry.scenario, suite.ENGINE)
        schedule.read_manifest(folder)  # It refuses a folder that holds anything else.
        if schedule.is_outdated(folder, plan):
            schedule.clear(folder)
        schedule.run_benchmark(folder, plan, processes, progress=progress)
        cells = schedule.read_cells(folder)
        published = _still_valid(entry)
        if published is None or published.checksums != world.checksums:
            published = Published(entry.scenario, world.checksums)
        for entrant in entrants:
            own = [cell for cell in cells if cell.key[1] == entrant.name]
            if failed := [cell for cell in own if cell.metrics is None]:
                raise InputError(
                    f"{entrant.name} failed on {entry.scenario.name}: {failed[0].header['failure']}\n"
                    f"The traceback is in {failed[0].folder}. Mend it, and repeat the command."
                )
            published.add(entrant, own)
            published.write()
        if {cell.key[1] for cell in cells} <= published.controllers.keys():
            schedule.clear(folder)


def _still_valid(entry: Entry) -> Published | None:
    """What is published of a scenario, unless its settings have changed since."""
    published = store.read(entry.scenario.name)
    return None if published is None or published.differences(entry.scenario) else published


def _has(published: Published, entrant: Entrant, refresh: bool) -> bool:
    if not published.is_current(entrant, suite.SEEDS):
        return False
    made_by = published.controllers[entrant.name]["source_sha256"]
    return not refresh or made_by == episode_record.source_digest()
