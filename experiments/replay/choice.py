"""Which of a folder's records a replay shows."""

from collections.abc import Sequence
from math import inf
from pathlib import Path

from feedergym.envs.errors import InputError
from feedergym.experiments.benchmark.schedule import read_cells, read_manifest
from feedergym.experiments.episodes.find_controller import ORACLES
from feedergym.experiments.records.episode_record import Record, read_record

_SCENARIO, _CONTROLLER, _SEED = range(3)
_MOST_LISTED = 20


def chosen_records(
    folder: Path,
    scenario: str | None,
    seed: int | None,
    controllers: Sequence[str] | None,
    beside: Path | None,
) -> list[Record]:
    """One or two finished records. What is None is chosen for the user."""
    room = 1 if beside else 2
    if controllers is not None and not 1 <= len(set(controllers)) <= room:
        raise InputError(
            "A replay shows one controller or two. Name them as in --controllers none,adaptive, "
            "or only one with --beside."
        )
    records = _records(folder)
    if scenario is None:
        scenario = next((r for r in records if r.key[_CONTROLLER] in (controllers or ())), records[0]).key[0]
    records = _having(records, _SCENARIO, scenario, f"{folder} has no scenario")
    if seed is not None:
        records = _having(records, _SEED, seed, f"{scenario} in {folder} has no seed")
    if controllers is None:
        chosen = _pair(
            _of_one_seed([[record for record in records if record.metrics is not None] or records])
        )
    else:
        missing = f"{scenario}{'' if seed is None else f', seed {seed},'} in {folder} has no controller"
        chosen = _of_one_seed([_having(records, _CONTROLLER, n, missing) for n in dict.fromkeys(controllers)])
    if beside is not None:
        if (other := read_record(beside)) is None:
            raise InputError(
                f"--beside {beside} holds no record. Name a run's folder, or a benchmark's cell."
            )
        chosen = [chosen[-1], other]
    for record in chosen:
        if record.metrics is None:
            cause = record.header.get("failure") or "it was interrupted"
            raise InputError(f"The episode in {record.folder} did not finish, and has no replay: {cause}")
    return chosen


def _records(folder: Path) -> list[Record]:
    """A run's, or a benchmark's in the order in which its scenarios and controllers were named."""
    if single := read_record(folder):
        return [single]
    if not (cells := read_cells(folder)):
        raise InputError(f"{folder} holds no episode. Name the --out of `run`, `benchmark` or `demo`.")
    manifest = read_manifest(folder)
    scenarios, controllers = (
        {name: at for at, name in enumerate(manifest[key])} for key in ("scenarios", "controllers")
    )
    return sorted(
        cells, key=lambda r: (scenarios.get(r.key[0], inf), controllers.get(r.key[1], inf), r.key[2])
    )


def _having(records: list[Record], part: int, wanted: object, complaint: str) -> list[Record]:
    """Those with this scenario, controller or seed."""
    if found := [record for record in records if record.key[part] == wanted]:
        return found
    there = [str(value) for value in dict.fromkeys(record.key[part] for record in records)]
    more = f" and {len(there) - _MOST_LISTED} more" if len(there) > _MOST_LISTED else ""
    raise InputError(f"{complaint} {wanted!r}. It has {', '.join(there[:_MOST_LISTED])}{more}.")


def _of_one_seed(groups: list[list[Record]]) -> list[Record]:
    """The records of the lowest seed that every group has."""
    shared = set.intersection(*({record.key[_SEED] for record in group} for group in groups))
    if not shared:
        raise InputError("These controllers have no seed in common. Run the benchmark again, with both.")
    return [record for group in groups for record in group if record.key[_SEED] == min(shared)]


def _pair(records: list[Record]) -> list[Record]:
    """No control, or else the first controller, and the best of the others. An oracle is the last resort."""
    first, *others = sorted(records, key=lambda record: record.key[_CONTROLLER] != "none")
    if not others:
        return [first]
    return [
        first,
        max(others, key=lambda r: (r.key[_CONTROLLER] not in ORACLES, (r.metrics or {}).get("return", 0))),
    ]
