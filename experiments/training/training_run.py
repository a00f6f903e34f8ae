"""A Stable-Baselines3 run's folder: evaluations, TensorBoard events, checkpoints and the chosen policy."""

import contextlib
import json
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from feedergym.baselines.extra import require_training_extra
from feedergym.baselines.family.recipe import FamilyRecipe
from feedergym.baselines.learned import FORMAT_VERSION, POLICY_FILE
from feedergym.baselines.recipe import Recipe
from feedergym.controllers import make_controller
from feedergym.envs.errors import InputError
from feedergym.envs.features import OBSERVATION_VERSION
from feedergym.envs.scenarios.scenario import Scenario
from feedergym.envs.scenarios.world import World
from feedergym.experiments.episodes.batch_evaluation import evaluate
from feedergym.experiments.episodes.find_controller import REFERENCE
from feedergym.experiments.records.atomic_files import json_text, write_atomically
from feedergym.experiments.training import history
from feedergym.experiments.training.history import RECORD_FILE

if TYPE_CHECKING:
    from feedergym.baselines.family.trainer import FamilyTrainer
    from feedergym.baselines.training.trainer import Trainer

CHECKPOINT_FILE = "checkpoints/state.pt"
_TIMESTEPS_PER_VALIDATION_EPISODE = 2000
_DAYLIGHT_H, _ANY_HOUR = (7.0, 16.0), (0.0, 24.0)
_LONG_EPISODE_S = 6 * 3600


@dataclass(frozen=True)
class Run:
    """One seed's training, ready to be pickled.

    Attributes:
        worlds, validation: Scenarios in the train and in the validation split.
    """

    worlds: list[World]
    validation: list[World]
    recipe: Recipe | FamilyRecipe
    command: str

    @property
    def reference(self) -> str:
        """The controller to beat."""
        return self.recipe.reference or REFERENCE

    def trainer(self) -> "Trainer | FamilyTrainer":
        if isinstance(self.recipe, FamilyRecipe):
            from feedergym.baselines.family.trainer import FamilyTrainer

            return FamilyTrainer(self.worlds, self.recipe)
        from feedergym.baselines.training.trainer import Trainer

        return Trainer(self.worlds, self.recipe)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this run."""
        return history.identity_of(
            self.recipe.model_dump(mode="json"),
            self.worlds,
            reference_settings=make_controller(self.reference, self.worlds[0].scenario).settings,
            versions=[FORMAT_VERSION, OBSERVATION_VERSION],
        )

    def record_in(self, folder: Path) -> dict[str, Any]:
        """What the folder holds of this run, if anything. Another run there is an error."""
        return history.record_in(folder, self.identity())


def in_daylight(scenario: Scenario, steps: int) -> Scenario:
    """A day scenario with episodes of at most so many steps that start in daylight; any other as it is.

    Whole days would keep a batch at one time of day, and a short run in the first night. Episodes of six
    hours or more start at any hour. Only ``sky`` keeps its splits when the hours change, and timed events
    need the whole episode.
    """
    timed = scenario.communication.outages or any(fault.start_s for fault in scenario.faults)
    if timed or scenario.sun.source != "sky" or any(scenario.sun.hours):
        return scenario
    steps = min(steps, scenario.steps)
    long = steps * scenario.step_s >= _LONG_EPISODE_S
    return scenario.updated(steps=steps, sun={"hours": _ANY_HOUR if long else _DAYLIGHT_H})


def train(run: Run, folder: Path, on_progress: Callable[[int], object] = lambda _: None) -> dict[str, Any]:
    """Train, or carry on from the folder's checkpoint, and return the content of `RECORD_FILE`.

    `POLICY_FILE` is always the best policy so far: the one whose validation return, over the reference's,
    is highest on average over the scenarios.
    """
    require_training_extra()
    record = run.record_in(folder)
    if history.is_trained(folder, record):
        return record
    began, began_cpu = time.monotonic(), time.process_time()
    with contextlib.closing(run.trainer()) as trainer, contextlib.ExitStack() as stack:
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
            history.add_entry(record, {"timesteps": 0, "scalars": untrained})
            write_atomically(folder / RECORD_FILE, json_text(record))
        began, began_cpu = began - record["wall_s"], began_cpu - record["cpu_s"]
        log = history.open_events(folder, record, stack)

        while True:
            if trainer.round:
                write_atomically(folder / POLICY_FILE, best)
                write_atomically(folder / RECORD_FILE, json_text(record))
            if trainer.round == trainer.rounds:
                return record
            scalars = history.finite(trainer.train_round(on_progress))
            policy, timesteps = trainer.policy(command=run.command), trainer.timesteps
            scalars |= _validate(run, policy.controller, record["reference"]["scalars"])
            scalars["time/environment_share"] = trainer.simulation_s / max(trainer.learning_s, 1e-9)
            entry = {"timesteps": timesteps, "scalars": scalars}
            if history.add_entry(record, entry):
                best = policy.to_bytes()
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
    reference = {"name": run.reference, "scalars": _validate(run, partial(make_controller, run.reference))}
    return history.new_record(run.command, timesteps, ["stable-baselines3"], reference, run.identity())


def _validate(
    run: Run, make_policy: Callable[[Any], Any], reference: dict[str, float] | None = None
) -> dict[str, float]:
    affordable = max(run.recipe.timesteps // _TIMESTEPS_PER_VALIDATION_EPISODE, 2)
    episodes = min(run.recipe.validation_episodes, affordable)
    results = {world.scenario.name: evaluate(world, make_policy, episodes) for world in run.validation}
    return history.validation_scalars(results, reference)
