"""A BenchMARL run's folder, which has the record, curves and policy file of any other training run."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from benchmarl.experiment import Callback

from feedergym.baselines.benchmarl_policy import policy_of
from feedergym.baselines.benchmarl_task import FeederTask, make_experiment
from feedergym.baselines.learned import POLICY_FILE
from feedergym.baselines.recipe import episode_length
from feedergym.controllers import make_controller
from feedergym.envs.scenarios.world import World
from feedergym.experiments.episodes.batch_evaluation import evaluate
from feedergym.experiments.episodes.find_controller import REFERENCE
from feedergym.experiments.records.atomic_files import json_text, write_atomically
from feedergym.experiments.training import history


@dataclass(frozen=True)
class MarlRun:
    """One seed's training.

    Attributes:
        world, validation: The scenario in the train and the validation split.
        settings: As for `make_experiment`.
    """

    world: World
    validation: World
    algo: str
    frames: int
    seed: int
    rewards: str
    settings: dict[str, Any]
    command: str

    def identity(self) -> dict[str, Any]:
        """What a folder's record must share with this run."""
        recipe = {"algo": self.algo, "frames": self.frames, "seed": self.seed, "reward": self.rewards}
        return history.identity_of(recipe | self.settings, [self.world])


def train(run: MarlRun, folder: Path, progress: Callable[[int, int], object]) -> dict[str, Any]:
    """Train from the start, and return the record. `POLICY_FILE` is always the best policy so far.

    Args:
        progress: Gets the frames done, and their total.
    """
    torch.set_num_threads(1)  # Faster for networks this small, and sums come out the same everywhere.
    scenario = run.world.scenario
    task = FeederTask(scenario, rewards=run.rewards, max_episode_steps=episode_length(scenario))
    settings = {"evaluation": False} | run.settings  # TorchRL's takes several times as long as `_Keeper`'s.
    experiment = make_experiment(task, run.algo, run.frames, run.seed, folder / "benchmarl", settings)
    with contextlib.ExitStack() as stack:
        try:
            keeper = _Keeper(run, experiment, folder, stack, progress)
        except BaseException:
            experiment.close()
            raise
        experiment.callbacks.append(keeper)  # Only now, since BenchMARL pickles those that it starts with.
        experiment.run()
    write_atomically(folder / history.RECORD_FILE, json_text(keeper.record | {"finished": True}))
    return keeper.record


class _Keeper(Callback):
    """Validates the exported policy on the batched engine, and keeps the folder up to date."""

    def __init__(
        self,
        run: MarlRun,
        experiment: Any,
        folder: Path,
        stack: contextlib.ExitStack,
        progress: Callable[[int, int], object],
    ) -> None:
        super().__init__()
        self.experiment, self._run, self._folder, self._progress = experiment, run, folder, progress
        policy_of(experiment)  # What cannot be exported is refused before any work.
        self._began, self._validating_s = (time.monotonic(), time.process_time()), 0.0
        self._frames = experiment.config.get_max_n_frames(experiment.on_policy)
        scalars = history.validation_scalars(self._results(partial(make_controller, REFERENCE)))
        self.record = history.new_record(
            run.command,
            self._frames * len(run.world.inverters),
            ["benchmarl", "torchrl"],
            {"name": REFERENCE, "scalars": scalars},
            run.identity(),
        )
        config, learner = map(dataclasses.asdict, (experiment.config, experiment.algorithm_config))
        self.record["settings"] = config | learner
        self._log = history.open_events(folder, self.record, stack)
        self._validate()

    def on_train_end(self, training_td: Any, group: str) -> None:
        frames, last_group = self.experiment.total_frames, list(self.experiment.train_group_map)[-1]
        due = frames % self.experiment.config.evaluation_interval == 0 or frames >= self._frames
        if due and group == last_group:
            self._validate()
        self._progress(frames, self._frames)

    def _results(self, make_policy: Callable[[Any], Any]) -> dict[str, Any]:
        began, world = time.process_time(), self._run.validation
        episodes = evaluate(world, make_policy, self.experiment.config.evaluation_episodes)
        self._validating_s += time.process_time() - began
        return {world.scenario.name: episodes}

    def _validate(self) -> None:
        experiment, record, frames = self.experiment, self.record, self.experiment.total_frames
        policy = policy_of(experiment, command=self._run.command)
        results = self._results(policy.controller)
        entry = {
            "timesteps": frames * len(self._run.world.inverters),
            "frames": frames,
            "scalars": history.validation_scalars(results, record["reference"]["scalars"]),
        }
        if history.add_entry(record, entry):
            write_atomically(self._folder / POLICY_FILE, policy.to_bytes())
        record["wall_s"], record["cpu_s"] = (
            time.monotonic() - self._began[0],
            time.process_time() - self._began[1],
        )
        record["learning_s"] = record["cpu_s"] - self._validating_s
        write_atomically(self._folder / history.RECORD_FILE, json_text(record))
        self._log(entry)
        if for_marl_eval := experiment.logger.json_writer:
            returns = torch.tensor([episode["return"] for each in results.values() for episode in each])
            for_marl_eval.write(frames, {"return": returns}, len(record["history"]) - 1)
