"""A training run's folder: evaluations, TensorBoard events, checkpoints and the chosen policy."""

import contextlib
import json
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from feedergym.baselines.extra import require_training_extra
from feedergym.baselines.learned import FORMAT_VERSION, POLICY_FILE
from feedergym.baselines.recipe import Recipe
from feedergym.controllers import make_controller
from feedergym.envs.errors import InputError
from feedergym.envs.features import OBSERVATION_VERSION
from feedergym.envs.scenarios.scenario import Scenario
from feedergym.envs.scenarios.world import World
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of
from feedergym.experiments.episodes.find_controller import REFERENCE
from feedergym.experiments.records.atomic_files import json_text, read_json, write_atomically
from feedergym.experiments.records.tensorboard import EventWriter, flattened

RECORD_FILE = "training.json"
CHECKPOINT_FILE = "checkpoints/state.pt"
WATCHED = (
    "return", "controllable_ratio", "violation_pu_s", "curtailed_fraction", "fairness", "losses_kwh",
    "worst_v_min", "worst_v_max", "max_loading", "time_overloaded_s", "trips", "max_device_operations",
)  # fmt: skip
_TIMESTEPS_PER_VALIDATION_EPISODE = 2000
_DAYLIGHT_H = 7.0, 16.0


@dataclass(frozen=True)
class Run:
    """One seed's training, ready to be pickled.

    Attributes:
        worlds, validation: The same scenarios, in the train and the validation split.
    """

    worlds: list[World]
    validation: list[World]
    recipe: Recipe
    command: str

    @property
    def reference(self) -> str:
        """The controller to beat."""
        return self.recipe.reference or REFERENCE

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this run."""
        described = {
            "recipe": self.recipe.model_dump(mode="json"),
            "scenarios": [world.scenario.model_dump(mode="json") for world in self.worlds],
            "checksums": [sorted(world.checksums.values()) for world in self.worlds],
            "reference_settings": make_controller(self.reference, self.worlds[0].scenario).settings,
            "versions": [FORMAT_VERSION, OBSERVATION_VERSION],
        }
        return json.loads(json.dumps(described).replace("Infinity", "1e308"))

    def record_in(self, folder: Path) -> dict[str, Any]:
        """What the folder holds of this run, if anything. Another run there is an error."""
        if not (folder / RECORD_FILE).exists():
            return {}
        record = read_json(folder / RECORD_FILE)
        ours, theirs = (flattened(_stated(each)) for each in (self.identity(), record.get("identity", {})))
        if differing := [
            key.removeprefix("recipe.") for key in ours | theirs if ours.get(key) != theirs.get(key)
        ]:
            raise InputError(
                f"{folder} holds a run that differs in {', '.join(differing[:5])}. Choose another --out, or "
                f"resume that run with: {record.get('command')}"
            )
        return record


def in_daylight(scenario: Scenario, steps: int) -> Scenario:
    """A day scenario with episodes of at most so many steps that start in daylight; any other as it is.

    Whole days would keep a batch at one time of day, and a short run in the first night. Only ``sky`` keeps
    its splits when the hours change, and timed events need the whole episode.
    """
    timed = scenario.communication.outages or any(fault.start_s for fault in scenario.faults)
    if timed or scenario.sun.source != "sky" or any(scenario.sun.hours):
        return scenario
    return scenario.updated(steps=min(steps, scenario.steps), sun={"hours": _DAYLIGHT_H})


def _stated(values: Any) -> Any:
    """Without the keys that are not set, which a run from before they existed lacks."""
    if isinstance(values, dict):
        return {key: _stated(value) for key, value in values.items() if value is not None}
    return [_stated(value) for value in values] if isinstance(values, list) else values


def train(run: Run, folder: Path, on_progress: Callable[[int], object] = lambda _: None) -> dict[str, Any]:
    """Train, or carry on from the folder's checkpoint, and return the content of `RECORD_FILE`.

    `POLICY_FILE` is always the best policy so far: the one whose validation return, over the reference's,
    is highest on average over the scenarios.
    """
    require_training_extra()
    from feedergym.baselines.training.trainer import Trainer

    record = run.record_in(folder)
    if record.get("finished") and (folder / POLICY_FILE).exists():
        return record
    began, began_cpu = time.monotonic(), time.process_time()
    with contextlib.closing(Trainer(run.worlds, run.recipe)) as trainer, contextlib.ExitStack() as stack:
        if record and (folder / CHECKPOINT_FILE).exists():
            try:
                saved = trainer.restore((folder / CHECKPOINT_FILE).read_bytes())
            except InputError as error:
                raise InputError(f"{folder / CHECKPOINT_FILE}: {error}") from None
            record, best = json.loads(saved["record"]), saved["best"].encode("latin-1")
        else:
            (folder / CHECKPOINT_FILE).unlink(missing_ok=True)
            record = _new_record(run, trainer.total_timesteps)
            best = trainer.policy(command=run.command).to_bytes()
            untrained = _validate(run, trainer.policy().controller, record["reference"]["scalars"])
            record["chosen"] = {"timesteps": 0, "scalars": untrained}
            record["history"].append(record["chosen"])
            write_atomically(folder / RECORD_FILE, json_text(record))
        began, began_cpu = began - record["wall_s"], began_cpu - record["cpu_s"]
        log = _open_events(run, folder, record, stack)

        while True:
            if trainer.round:
                write_atomically(folder / POLICY_FILE, best)
                write_atomically(folder / RECORD_FILE, json_text(record))
            if trainer.round == trainer.rounds:
                return record
            scalars = _finite(trainer.train_round(on_progress))
            policy, timesteps = trainer.policy(command=run.command), trainer.model.num_timesteps
            scalars |= _validate(run, policy.controller, record["reference"]["scalars"])
            scalars["time/environment_share"] = trainer.simulation_s / max(trainer.learning_s, 1e-9)
            entry = {"timesteps": timesteps, "scalars": scalars}
            record["history"].append(entry)
            if scalars["validation/gain"] >= record["chosen"]["scalars"]["validation/gain"]:
                record["chosen"], best = entry, policy.to_bytes()
            record |= {
                "finished": trainer.round == trainer.rounds,
                "wall_s": time.monotonic() - began,
                "cpu_s": time.process_time() - began_cpu,
                "learning_s": trainer.learning_s,
                "simulation_s": trainer.simulation_s,
            }
            write_atomically(folder / f"checkpoints/policy-{timesteps}.npz", policy.to_bytes())
            checkpoint = trainer.checkpoint(record=json.dumps(record), best=best.decode("latin-1"))
            write_atomically(folder / CHECKPOINT_FILE, checkpoint)
            log(entry)


def train_elsewhere(run: Run, files: dict[str, bytes]) -> dict[str, bytes]:
    """`train` on a machine that cannot see the folder: its files go in and come back, by relative path."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for path, data in files.items():
            write_atomically(folder / path, data)
        train(run, folder)
        found = (path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def _new_record(run: Run, timesteps: int) -> dict[str, Any]:
    return {
        "command": run.command,
        "timesteps": timesteps,
        "finished": False,
        "wall_s": 0.0,
        "cpu_s": 0.0,
        "versions": {name: version(name) for name in ("feedergym", "stable-baselines3", "torch", "numpy")},
        "reference": {
            "name": run.reference,
            "scalars": _validate(run, partial(make_controller, run.reference)),
        },
        "history": [],
        "identity": run.identity(),
    }


def _validate(
    run: Run, make_policy: Callable[[Any], Any], reference: dict[str, float] | None = None
) -> dict[str, float]:
    """Each scenario's mean metrics, and the mean share of the reference's cost that is saved."""
    affordable = max(run.recipe.timesteps // _TIMESTEPS_PER_VALIDATION_EPISODE, 2)
    scalars: dict[str, float] = {}
    gains = []
    for world in run.validation:
        episodes = evaluate(world, make_policy, min(run.recipe.validation_episodes, affordable))
        prefix = f"validation/{world.scenario.name}/"
        scalars |= {prefix + metric: mean_of(episodes, metric) for metric in WATCHED}
        theirs = (reference or scalars)[prefix + "return"]
        gains.append((scalars[prefix + "return"] - theirs) / max(abs(theirs), 1.0))
    return _finite(scalars) | {"validation/gain": float(np.mean(gains))}


def _finite(scalars: dict[str, float]) -> dict[str, float]:
    return {tag: value for tag, value in scalars.items() if np.isfinite(value)}


def _open_events(
    run: Run, folder: Path, record: dict[str, Any], stack: contextlib.ExitStack
) -> Callable[[dict[str, Any]], None]:
    """Write the history afresh, so that a resumed run's curves have no gap or repeat."""
    writers = []
    for name in "policy", run.reference:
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
