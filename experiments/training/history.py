"""What every training run keeps, whichever library learns: its record, validation scores and curves."""

import contextlib
import json
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from feedergym.baselines.learned import POLICY_FILE
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.world import World
from feedergym.experiments.episodes.batch_evaluation import mean_of
from feedergym.experiments.episodes.metrics import Metrics
from feedergym.experiments.records.atomic_files import read_json
from feedergym.experiments.records.tensorboard import EventWriter, flattened

RECORD_FILE = "training.json"
WATCHED = (
    "return", "controllable_ratio", "violation_pu_s", "curtailed_fraction", "fairness", "losses_kwh",
    "worst_v_min", "worst_v_max", "max_loading", "time_overloaded_s", "trips", "max_device_operations",
)  # fmt: skip
_FORMAT_VERSION = 1


def identity_of(recipe: dict[str, Any], worlds: Sequence[World], **more: Any) -> dict[str, Any]:
    """What tells a run from another, as JSON values."""
    described = {
        "recipe": recipe,
        "scenarios": [world.scenario.model_dump(mode="json") for world in worlds],
        "checksums": [sorted(world.checksums.values()) for world in worlds],
    }
    return json.loads(json.dumps(described | more).replace("Infinity", "1e308"))


def new_record(
    command: str,
    timesteps: int,
    libraries: Sequence[str],
    reference: dict[str, Any],
    identity: dict[str, Any],
) -> dict[str, Any]:
    """The content of `RECORD_FILE` before any learning. The `reference` has a name and `scalars`."""
    return {
        "format_version": _FORMAT_VERSION,
        "command": command,
        "timesteps": timesteps,
        "finished": False,
        "wall_s": 0.0,
        "cpu_s": 0.0,
        "versions": {name: version(name) for name in ("feedergym", *libraries, "torch", "numpy")},
        "reference": reference,
        "history": [],
        "identity": identity,
    }


def is_trained(folder: Path, record: dict[str, Any]) -> bool:
    """Whether the run that this record of the folder describes has ended, and its policy is there."""
    return bool(record.get("finished")) and (folder / POLICY_FILE).exists()


def record_in(folder: Path, identity: dict[str, Any]) -> dict[str, Any]:
    """What the folder holds of this run, if anything. Another run there is an error."""
    if not (folder / RECORD_FILE).exists():
        return {}
    record = read_json(folder / RECORD_FILE)
    ours, theirs = (flattened(_stated(each)) for each in (identity, record.get("identity", {})))
    if differing := [
        key.removeprefix("recipe.") for key in ours | theirs if ours.get(key) != theirs.get(key)
    ]:
        raise InputError(
            f"{folder} holds a run that differs in {', '.join(differing[:5])}. Choose another --out, or "
            f"resume that run with: {record.get('command')}"
        )
    return record


def _stated(values: Any) -> Any:
    """Without the keys that are not set, which a run from before they existed lacks."""
    if isinstance(values, dict):
        return {key: _stated(value) for key, value in values.items() if value is not None}
    return [_stated(value) for value in values] if isinstance(values, list) else values


def validation_scalars(
    results: dict[str, list[Metrics]], reference: dict[str, float] | None = None
) -> dict[str, float]:
    """Each scenario's mean metrics, and the mean share of the reference's cost that is saved."""
    scalars: dict[str, float] = {}
    gains = []
    for scenario, episodes in results.items():
        prefix = f"validation/{scenario}/"
        scalars |= {prefix + metric: mean_of(episodes, metric) for metric in WATCHED}
        theirs = (reference or scalars)[prefix + "return"]
        gains.append((scalars[prefix + "return"] - theirs) / max(abs(theirs), 1.0))
    return finite(scalars) | {"validation/gain": float(np.mean(gains))}


def finite(scalars: dict[str, float]) -> dict[str, float]:
    """Those that JSON can hold."""
    return {tag: value for tag, value in scalars.items() if np.isfinite(value)}


def add_entry(record: dict[str, Any], entry: dict[str, Any]) -> bool:
    """Add a validation to the history, and tell whether it is now the `chosen` one: the best so far."""
    record["history"].append(entry)
    best = entry["scalars"]["validation/gain"] >= record.get("chosen", entry)["scalars"]["validation/gain"]
    if best:
        record["chosen"] = entry
    return best


def open_events(
    folder: Path, record: dict[str, Any], stack: contextlib.ExitStack
) -> Callable[[dict[str, Any]], None]:
    """Write the history afresh, so that a resumed run's curves have no gap or repeat."""
    writers = []
    for name in "policy", record["reference"]["name"]:
        for old in (folder / "tensorboard" / name).glob("events.out.tfevents.*"):
            old.unlink()
        writers.append(stack.enter_context(EventWriter(folder / "tensorboard" / name)))
    writers[0].hyperparameters(record["identity"]["recipe"])

    def log(entry: dict[str, Any]) -> None:
        writers[0].scalars(entry["scalars"], entry["timesteps"])
        writers[1].scalars(record["reference"]["scalars"], entry["timesteps"])

    for entry in record["history"]:
        log(entry)
    return log
