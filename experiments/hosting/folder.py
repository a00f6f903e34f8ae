"""A study's folder: the settings that it was begun with, and every trial that has finished."""

import hashlib
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.world import World
from feedergym.experiments.episodes.find_controller import Entrant
from feedergym.experiments.episodes.opened_files import changes, current_checksums
from feedergym.experiments.hosting.gauges import Extremes
from feedergym.experiments.hosting.trial import Trial
from feedergym.experiments.records import atomic_files, episode_record

MANIFEST, SCENARIO, REPORT = "hosting.json", "scenario.toml", "report.html"
_OUTPUTS = (
    "trials", "hosting.csv", "draws.csv", "trials.csv", "base_violations.csv", "curve.png", "map.png",
    SCENARIO, REPORT,
)  # fmt: skip
_LONGEST_LIST = 20


class Folder:
    """Opens or begins a study. The caller holds the folder's lock.

    Args:
        settings: All that a trial depends on besides the world and the controller, as JSON values.

    Attributes:
        source_changed: Whether feedergym has been edited since the study was begun.

    Raises:
        InputError: If the folder holds something else, or trials that other settings gave.
    """

    def __init__(
        self, path: Path, world: World, settings: dict[str, Any], entrants: Sequence[Entrant]
    ) -> None:
        self.path = path
        now = {
            **settings,
            "scenario": _shortened(world.scenario.model_dump(mode="json", exclude_none=True)),
            "checksums": world.checksums,
            "versions": episode_record.package_versions(),
        }
        self._manifest: dict[str, Any] = {
            "format_version": episode_record.FORMAT_VERSION,
            "settings": json.loads(json.dumps(now)),
            "source_sha256": episode_record.source_digest(),
            "controllers": {},
        }
        if (path / MANIFEST).exists():
            self._resume(atomic_files.read_json(path / MANIFEST), entrants)
        elif taken := [name for name in _OUTPUTS if (path / name).exists()]:
            raise InputError(
                f"{path} is not a hosting study's folder, and already has {taken[0]}. Choose another --out."
            )
        self.source_changed = self._manifest["source_sha256"] != episode_record.source_digest()

    def trial(self, controller: str, draw: int, penetration: float) -> Trial | None:
        """A finished trial, if there is one."""
        path = self._file(controller, draw, penetration, "json")
        try:
            return Trial.model_validate_json(path.read_bytes()) if path.exists() else None
        except ValueError:
            raise InputError(f"{path} is damaged. Delete it, and repeat the command.") from None

    def extremes(self, controller: str, draw: int, penetration: float) -> Extremes:
        """Those of a finished trial whose power flows all converged."""
        path = self._file(controller, draw, penetration, "npz")
        try:
            with np.load(io.BytesIO(path.read_bytes())) as arrays:
                return Extremes(*(arrays[name] for name in Extremes._fields))
        except (FileNotFoundError, ValueError, KeyError, EOFError, BadZipFile):
            raise InputError(f"{path} is damaged. Delete its folder, and repeat the command.") from None

    def keep(
        self, entrant: Entrant, draw: int, penetration: float, trial: Trial, extremes: Extremes | None
    ) -> None:
        """Store a trial. Its JSON file comes last, and marks it as finished."""
        known = self._manifest["controllers"].setdefault(entrant.name, {"opened_files": {}})
        read = entrant.files_read().get("opened_files", {})
        if changed := changes(known["opened_files"], read):
            raise InputError(
                f"{entrant.name}: {changed[0]} during the study. Give the controller a copy that nothing "
                f"writes to, delete {self._trials(entrant.name)}, and repeat the command."
            )
        known |= _identity(entrant) | {"opened_files": known["opened_files"] | read}
        atomic_files.write_atomically(self.path / MANIFEST, atomic_files.json_text(self._manifest))
        if extremes is not None:
            arrays: dict[str, Any] = extremes._asdict()
            np.savez_compressed(stream := io.BytesIO(), **arrays)
            atomic_files.write_atomically(
                self._file(entrant.name, draw, penetration, "npz"), stream.getvalue()
            )
        text = atomic_files.json_text(trial.model_dump())
        atomic_files.write_atomically(self._file(entrant.name, draw, penetration, "json"), text)

    def write(self, name: str, data: bytes | str) -> None:
        """Write one of the study's results."""
        if not (self.path / MANIFEST).exists():
            atomic_files.write_atomically(self.path / MANIFEST, atomic_files.json_text(self._manifest))
        atomic_files.write_atomically(self.path / name, data)

    def _resume(self, old: dict[str, Any], entrants: Sequence[Entrant]) -> None:
        episode_record.require_format(old, self.path / MANIFEST)
        if missing := self._manifest.keys() - old.keys():
            raise InputError(f"{self.path / MANIFEST} is damaged: it has no {min(missing)!r}.")
        kept = {name: known for name, known in old["controllers"].items() if self._trials(name).exists()}
        if not kept:
            return
        unlike = episode_record.differences(old["settings"], self._manifest["settings"])
        for entrant in (entrant for entrant in entrants if entrant.name in kept):
            known = kept[entrant.name]
            lines = episode_record.differences(known, _identity(entrant), "settings", "checksums")
            if entrant.code is not None:
                read = known["opened_files"]
                lines += changes(read, current_checksums(read, entrant.code.root))
            unlike += [f"{entrant.name}: {line}" for line in lines]
        if unlike:
            raise InputError(
                f"{self.path} holds trials from other settings, which are not mixed with new ones:\n  "
                + "\n  ".join(line[:200] for line in unlike[:8])
                + "\nChoose another --out, or delete the outdated folders under its trials/."
            )
        self._manifest = old | {"controllers": kept}

    def _trials(self, controller: str) -> Path:
        return self.path / "trials" / atomic_files.file_name(controller)

    def _file(self, controller: str, draw: int, penetration: float, suffix: str) -> Path:
        return self._trials(controller) / f"draw-{draw}-at-{penetration!r}.{suffix}"


def _identity(entrant: Entrant) -> dict[str, Any]:
    described = json.loads(json.dumps(entrant.description()))
    return {key: described[key] for key in ("settings", "checksums")}


def _shortened(value: Any) -> Any:
    """With a checksum in the place of each long list, such as a user's series."""
    if isinstance(value, dict):
        return {key: _shortened(item) for key, item in value.items()}
    if isinstance(value, list) and len(value) > _LONGEST_LIST:
        return hashlib.sha256(json.dumps(value).encode()).hexdigest()
    return value
