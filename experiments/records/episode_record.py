"""The record of an episode: a folder with its results, and all that is needed to repeat it.

``record.json`` is put in place first and ``metrics.json`` last, so a folder with both is complete.
"""

import functools
import hashlib
import io
import json
import platform
import shutil
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from feedergym import envs
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import Scenario, scenario_toml
from feedergym.envs.scenarios.world import World
from feedergym.experiments.episodes.find_controller import Entrant
from feedergym.experiments.episodes.metrics import Metrics
from feedergym.experiments.episodes.opened_files import Checksums, changes, current_checksums
from feedergym.experiments.episodes.trajectory import Trajectory
from feedergym.experiments.records import atomic_files
from feedergym.experiments.records.tensorboard import episode_events, flattened
from feedergym.experiments.runner import Episode

FORMAT_VERSION = 1
Files = dict[str, bytes | str]
"""Contents by relative path."""

RECORD, METRICS, SCENARIO, TRAJECTORY = "record.json", "metrics.json", "scenario.toml", "trajectory.npz"
VOLTAGES, CONTROLLER, TRACEBACK = "final_voltages.csv", "controller", "traceback.txt"
REPLAY = "replay.html"
_EVENTS = "events.out.tfevents.feedergym"
CONTENTS = (
    METRICS, SCENARIO, TRAJECTORY, VOLTAGES, CONTROLLER, TRACEBACK, _EVENTS,
    "final.dss", "timeline.png", "map.png", REPLAY, RECORD,
)  # fmt: skip
"""All that a record may hold."""

_PACKAGES = ("feedergym", "numpy", "scipy", "numba", "opendssdirect.py", "dss-python", "pvlib", "gymnasium")
_KEYS = {"scenario", "controller", "seed", "engine", "versions", "checksums", "status"}


@dataclass(frozen=True)
class Setup:
    """A world, with what its records say of it."""

    world: World
    engine: str

    @functools.cached_property
    def toml(self) -> bytes:
        """The resolved scenario."""
        return scenario_toml(self.world.scenario).encode(errors="backslashreplace")

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.toml).hexdigest()

    def header(self, entrant: Entrant, seed: int) -> dict[str, Any]:
        """What ``record.json`` says before the episode is run."""
        scenario = self.world.scenario
        header = {
            "format_version": FORMAT_VERSION,
            "scenario": {"name": scenario.name, "split": scenario.split, "sha256": self.digest},
            "controller": entrant.description(),
            "seed": seed,
            "engine": self.engine,
            "versions": package_versions(),
            "checksums": self.world.checksums,
            **provenance(),
        }
        return json.loads(json.dumps(header))

    def inputs(self, entrant: Entrant) -> Files:
        """The files from which an episode can be repeated."""
        return {SCENARIO: self.toml, **{f"{CONTROLLER}/{name}": data for name, data in entrant.files.items()}}


@dataclass(frozen=True)
class Record:
    """A record on disk. One without `metrics` failed or was interrupted."""

    folder: Path
    header: dict[str, Any]
    metrics: Metrics | None

    @property
    def key(self) -> tuple[str, str, int]:
        """Scenario, controller and seed."""
        return self.header["scenario"]["name"], self.header["controller"]["name"], self.header["seed"]

    @property
    def opened_files(self) -> Checksums:
        """The files that a user's controller read, besides its source."""
        return self.header.get("opened_files", {})

    def trajectory(self) -> Trajectory:
        from zipfile import BadZipFile

        try:
            with np.load(io.BytesIO((self.folder / TRAJECTORY).read_bytes()), allow_pickle=False) as arrays:
                return dict(arrays)
        except (ValueError, EOFError, BadZipFile):
            raise InputError(
                f"{self.folder / TRAJECTORY} is damaged. Delete its folder and run it again."
            ) from None


def episode_files(header: dict[str, Any], world: World, episode: Episode, points: int) -> Files:
    """An episode's results as files, with at most so many `points` for TensorBoard."""
    arrays: dict[str, Any] = episode.trajectory
    np.savez_compressed(trajectory := io.BytesIO(), **arrays)
    scenario = world.scenario.model_dump(
        exclude={
            "sun": {"values"},
            "demand": {"values"},
            "solar": {"sites"},
            "storage": {"sites"},
            "description": True,
        }
    )
    controller = header["controller"]
    settings = {"controller": controller["name"], "seed": header["seed"], "scenario": scenario.pop("name")}
    settings |= flattened(controller["settings"], "controller.") | scenario
    outcome = {"status": "diverged" if episode.failure else "ok", "failure": episode.failure}
    outcome["ran_on"] = episode.engine
    files: Files = {
        RECORD: atomic_files.json_text(header | outcome),
        TRAJECTORY: trajectory.getvalue(),
        _EVENTS: episode_events(episode.trajectory, episode.metrics, settings, points),
        METRICS: atomic_files.json_text(episode.metrics),
    }
    if episode.final_script is not None:
        files["final.dss"] = episode.final_script
        if episode.failure is None:
            files[VOLTAGES] = voltages_csv(world, episode)
    return files


def voltages_csv(world: World, episode: Episode) -> str:
    """Every node's last voltage."""
    columns = episode.to_ground_pu, world.monitored.astype(int), episode.judged_pu
    rows = zip(world.network.nodes.names, *(column.tolist() for column in columns), strict=True)
    return atomic_files.csv_text(("node", "voltage_pu", "monitored", "judged_pu"), rows)


def write_record(folder: Path, files: Files) -> None:
    """Write a record, in place of any that is there. Nothing changes until every file is on the disk."""
    staging = folder / ".partial"
    shutil.rmtree(staging, ignore_errors=True)
    try:
        for name, data in files.items():
            atomic_files.write_durably(staging / name, data)
        if (folder / RECORD).exists():
            for name in CONTENTS[:-1]:
                if (folder / name).is_dir():
                    shutil.rmtree(folder / name)
                (folder / name).unlink(missing_ok=True)
        for path in sorted(staging.iterdir(), key=lambda path: (path.name != RECORD, path.name == METRICS)):
            path.replace(folder / path.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def read_record(folder: Path) -> Record | None:
    """The record in a folder, if there is one."""
    if not (folder / RECORD).is_file():
        return None
    header = atomic_files.read_json(folder / RECORD)
    require_format(header, folder / RECORD)
    if missing := _KEYS - set(header):
        raise InputError(f"{folder / RECORD} is damaged: it has no {min(missing)!r}.")
    return Record(
        folder, header, atomic_files.read_json(folder / METRICS) if (folder / METRICS).exists() else None
    )


def require_format(values: dict[str, Any], path: Path) -> None:
    """Refuse a file of another format version."""
    if values.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {values.get('format_version')!r}, and this feedergym reads "
            f"{FORMAT_VERSION}. Use the feedergym that wrote it, or another folder."
        )


def differences(old: dict[str, Any], new: dict[str, Any], *keys: str) -> list[str]:
    """How two headers, or any nested values, differ under these keys; by default under all."""
    was, now = (flattened({key: side.get(key) for key in keys or side}) for side in (old, new))
    return [
        f"{key} was {was.get(key)!r}, now {now.get(key)!r}"
        for key in was | now
        if was.get(key) != now.get(key)
    ]


def differing_settings(old: Scenario, new: Scenario) -> list[str]:
    """Why a seed is not the same episode in two scenarios. Their names and descriptions do not count."""
    was, now = (
        {"environment_version": scenario.environment_version}
        | scenario.model_dump(mode="json", exclude={"name", "description"}, exclude_none=True)
        for scenario in (old, new)
    )
    return differences(was, now)


def scenario_differences(record: Record, setup: Setup) -> list[str]:
    """The settings in which a record's scenario differs from this one."""
    import tomllib

    if record.header["scenario"]["sha256"] == setup.digest:
        return []
    try:
        old = tomllib.loads((record.folder / SCENARIO).read_text(encoding="utf-8"))
        found = differences(old, tomllib.loads(setup.toml.decode()))
    except (OSError, ValueError):
        found = []
    return [line[:200] for line in found] or [f"{SCENARIO} has changed"]


def opened_file_differences(record: Record, entrant: Entrant) -> list[str]:
    """Which of the files that a record's controller read are not, on this machine, what they were."""
    if entrant.code is None:
        return []
    return changes(record.opened_files, current_checksums(record.opened_files, entrant.code.root))


@functools.cache
def package_versions() -> dict[str, str]:
    """The versions of the packages on which results depend."""
    return {name: metadata.version(name) for name in _PACKAGES}


def provenance() -> dict[str, str]:
    """Where, and with what code, this process runs episodes."""
    machine = f"Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    return {"platform": machine, "source_sha256": source_digest()}


@functools.cache
def source_digest() -> str:
    """A checksum of the code that results depend on, whatever its line ends. It tells apart two checkouts."""
    digest, root = hashlib.sha256(), Path(envs.__file__).parents[1]
    for package in "envs", "controllers", "baselines":
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
